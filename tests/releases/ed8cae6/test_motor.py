GAINS = {"controller.settings.Kp": 0.15}


def test_it_takes_a_load(start_run):
    run = start_run("motor.toml", overrides=GAINS)
    run.set({"load": 0.05}, at_s=0.5)
    run.finish()
    assert run["voltage"] > 5.9


def test_it_fails_without_its_link(start_run):
    run = start_run("motor.toml", controller="law.py", overrides=GAINS, expect="failed", match="mean_abs_error")
    run.set({"fault_cut": "on"}, at_s=0.2)
    run.finish()
