coldloop init motor.fmu --out first.toml
coldloop check first.toml
coldloop run motor.toml --controller law.py --mode offline --set controller.settings.Kp=0.15 --out python
coldloop check motor.toml --controller generated.so --set controller.outputs.voltage=u
coldloop run motor.toml --controller generated.so --mode offline --set controller.settings.Kp=0.15 --set controller.outputs.voltage=u --set controller.model_step_s=0.02 --out generated
coldloop compare python generated --signal speed --signal voltage --tolerance 0.001 --time-tolerance 0.02
coldloop replay python --model motor.py --controller law.py --ignore integral
coldloop export python --to python.csv
coldloop inspect python.csv --time time_s --time-unit s --json channels.json
