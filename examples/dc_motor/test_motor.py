"""Run with `pytest`, in this folder or in a copy of it. pytest.ini names the controller."""


def test_the_motor_takes_a_load(start_run):
    run = start_run("motor.toml")
    run.wait(2)
    loaded_s = run.set({"load": 0.05})
    run.wait_until(lambda now: now["speed"] < 155, timeout_s=0.5)
    settled_s = run.wait_settled("speed", within=1, for_s=0.5, timeout_s=2)
    assert settled_s - loaded_s < 0.6
    assert run["current"] > 1


def test_it_keeps_up_with_a_load_that_grows(start_run):
    close = {"signal": "speed", "minus": "speed_ref", "min": -3, "max": 3, "start_s": 2}
    run = start_run("motor.toml", overrides={"requirements.close": close})
    run.ramp({"load": 0.1}, over_s=1, at_s=2)
    run.wait(until_s=3.5)


def test_it_recovers_when_the_link_comes_back(start_run):
    run = start_run("motor.toml", overrides={"faults.cut": {"kind": "outage", "enabled": False}})
    run.set({"fault_cut": "on", "load": 0.02}, at_s=2)
    run.set({"fault_cut": "off"}, at_s=2.2)
    run.wait(until_s=2.2)
    assert run["speed"] < 155
    run.wait_settled("speed", within=1, for_s=0.5, timeout_s=1.5)


def test_a_step_is_quick_and_overshoots_little(start_run):
    run = start_run("motor.toml")
    run.set({"speed_ref_offset": 10}, at_s=2)
    run.wait(until_s=3.9)
    step = run.stop().step_response("speed", start_s=2)
    assert step.rise_time_s < 0.15
    assert step.overshoot_percent < 5
    assert step.steady_error < 0.1
