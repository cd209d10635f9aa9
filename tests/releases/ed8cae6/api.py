import math

import control
from law import Controller

import coldloop

with coldloop.start("motor.toml", controller=Controller, mode="offline", overrides={"run.duration_s": 9}) as run:
    assert isinstance(run, coldloop.ScriptedRun)
    assert run.set({"Kp": 0.15}) == run.time_s == 0
    assert 0.3 < run.wait_until(lambda now: now["speed"] > 90 and now.turning, timeout_s=1) < 0.6
    run.wait(until_s=2)
    run.set({"speed_ref_offset": 10}, at_s=2.5)
    assert run.ramp({"plant.load": 0.02}, over_s=0.2, at_s=4) == 4
    run.wait(2.2)
    assert run.wait_settled("speed", within=0.5, for_s=0.3, at=110, timeout_s=2) < 5
    assert math.isclose(run["speed"], 110, abs_tol=0.5)
    try:
        run.wait_until(lambda now: now["speed"] < 0, timeout_s=0.1)
    except coldloop.WaitTimeout:
        pass
    else:
        raise AssertionError("The wait did not time out.")
recording = run.recording
assert recording.summary["ended_early_by_script"]
assert (recording["load"][0], recording["load"][-1]) == (0, 0.02)
recording.require()
recording.require({"slow": {"signal": "speed", "max": 120}})
assert 0 < recording.step_response("speed", start_s=2.5, end_s=4, band=1).rise_time_s < 0.3

scenario = {
    "run": {"duration_s": 5, "settle_s": 3},
    "plant": {"sensors": {"level": {"low": 0, "high": 2, "unit": "m"}}, "actuators": {"pump": {"low": 0, "high": 9}}},
    "reference": {"level": {"points": [[0, 1]]}},
    "requirements": {"tracking.level.mean_abs_error": 0.01},
}
s = control.tf("s")
recording = coldloop.run(scenario, plant=1 / (s + 0.5), controller=4 + 3 / s, mode="offline")
assert recording.summary["status"] == "passed"
table = recording.to_dataframe()
assert (len(table), table.attrs["units"]["level"]) == (250, "m")
