"""Run with `pytest`, in this folder or in a copy of it."""


def test_the_idle_recovers_when_the_air_conditioning_comes_on(start_run):
    run = start_run("idle.toml")
    run.wait(2.5)
    loaded_s = run.set({"load_nm": 15})
    run.wait_until(lambda now: now["speed_rad_s"] < 124, timeout_s=0.5)
    assert run.wait_settled("speed_rad_s", within=0.5, for_s=0.5, timeout_s=2) - loaded_s < 0.8


def test_the_mixture_follows_an_injector_that_drifts(start_run):
    mixture = {"signal": "afr", "minus": "afr_ref", "min": -0.2, "max": 0.2, "start_s": 2.5}
    run = start_run("idle.toml", overrides={"requirements.mixture": mixture})
    run.ramp({"phi.fuel": 1.05}, over_s=1, at_s=2.5)
    run.wait(until_s=4)


def test_a_noisy_probe_does_not_shake_the_idle(start_run):
    run = start_run("idle.toml")
    run.wait(2.5)
    run.set({"fault_noisy_probe": "on"})
    run.wait_settled("speed_rad_s", within=0.5, for_s=1, timeout_s=1.5)


def test_a_higher_idle_is_reached_quickly(start_run):
    run = start_run("idle.toml")
    run.set({"speed_ref_rad_s_offset": 10}, at_s=2.5)
    run.wait(until_s=5)
    limits = {"rise_time_s": 0.1, "settling_time_s": 1, "steady_error": 0.1}
    run.stop().require({"fast_idle": {"signal": "speed_rad_s", "start_s": 2.5, **limits}})
