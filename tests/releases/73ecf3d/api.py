import math
from pathlib import Path

import coldloop

overrides = {"adc.bits": 12, "run.duration_s": 2, "controller.kind": "dsmc2-net", "network.delay_s": 0.02}
run = coldloop.run(mode="offline", out="engine", overrides=overrides)
assert isinstance(run, coldloop.Recording)
assert (run.summary["status"], run.summary["ticks"]["recorded"]) == ("passed", 100)
assert 0 < run.summary["emissions"]["tailpipe_hc_g"] == run["tailpipe_hc_g"][-1]
assert abs(run["speed_rad_s"] - run["speed_ref_rad_s"])[-1] < 5
assert (run.units["speed_rad_s"], run.scenario["adc"]["bits"]) == ("rad/s", 12)
assert {"recording.mcap", "summary.json", "report.html", "junit.xml"} <= {file.name for file in run.folder.iterdir()}
assert coldloop.load("engine").summary == run.summary

try:
    coldloop.run(mode="offline", out="engine")
except coldloop.InputError:
    pass
else:
    raise AssertionError("A run was replaced without overwrite.")

strict = {"requirements.tracking.speed.mean_abs_error": 1e-9}
run = coldloop.run(
    Path("motor.toml"), mode="offline", out="engine", controller="law.py", overrides=strict, overwrite=True
)
assert run.summary["status"] == "failed"
assert sorted(requirement["met"] for requirement in run.summary["requirements"]) == [False, True]
assert {"time_s", "speed", "speed_ref", "amps", "voltage", "integral", "kp", "fault_brake", "missed"} <= set(run)
assert math.isclose(run.summary["final"]["speed"], 104.7, abs_tol=0.5)

assert math.isclose(coldloop.control_model("column.toml", pade_order=2).dcgain()[0][1], 1)
assert isinstance(coldloop.__version__, str)
