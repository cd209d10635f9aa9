coldloop --version
coldloop check motor.toml --set adc.bits=12
coldloop run motor.toml --controller law.py --mode offline --out python
coldloop run motor.toml --controller law.py:Controller --mode offline --set plant.model=motor.py:Compiled --out numba
coldloop run motor.toml --controller law.py --mode offline --set plant.model=motor.fmu --out fmu --overwrite --no-page
coldloop compare python numba
coldloop compare python fmu --signal speed --tolerance speed=8 --relative 0.01
coldloop replay python --model motor.py --controller law.py --tolerance 0
coldloop report python fmu --out both.html
coldloop export python --to python.csv
coldloop export python --to junit.xml
coldloop sweep gains.toml --out gains --jobs 1
coldloop sweep gains.toml --case 1 --mode offline --out case
coldloop identify python.csv --time time_s --input voltage --output speed --json fitted.json
coldloop rga column.toml --json rga.json --html rga.html
coldloop keygen --out keys
coldloop keygen --out keys --add second
