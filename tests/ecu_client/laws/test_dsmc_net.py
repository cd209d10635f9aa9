from itertools import product

import numpy as np
import pytest

import coldloop
from coldloop._engine.signals import LOOPS
from tests.support import ROOT, job_of, mean_errors, simulate

BAD_LINK = {"controller.kind": "dsmc2-net", "network": {"delay_s": 0.1, "jitter_s": 0.02, "loss": 0.1}}


def assert_tolerable(overrides):
    data, ending = simulate(BAD_LINK | overrides)
    assert ending.completed
    assert data["tailpipe_hc_g"][-1] < 2.5
    assert (mean_errors(data) < (0.05, 0.5, 1)).all()


@pytest.mark.parametrize("seed", range(20))
def test_it_holds_on_a_bad_link_from_half_a_models_error(seed):
    assert_tolerable({"run.seed": seed})


@pytest.mark.parametrize("corner", list(product((0.5, 1.5), repeat=4)), ids=str)
def test_it_holds_on_a_bad_link_from_every_corner_of_its_own_error(corner):
    assert_tolerable({"controller.phi0": dict(zip(LOOPS, corner, strict=True))})


@pytest.mark.parametrize("kind", ["dsmc2-net", "dsmc1"])
def test_on_a_clean_link_it_meets_the_limits_of_the_papers_law(tmp_path, kind):
    run = coldloop.run(
        ROOT / "examples/cold_start.toml", mode="offline", out=tmp_path, overrides={"controller.kind": kind}
    )
    assert (run.summary["status"], run.summary["controller"], run.summary["notes"]) == ("passed", kind, [])


def test_it_learns_the_delay_as_it_comes_and_goes_and_is_not_told_it():
    overrides = {
        "controller.kind": "dsmc2-net",
        "faults.slow": {"kind": "delay", "delay_s": 0.07, "start_s": 10, "end_s": 20},
    }
    data, _ = simulate(overrides)
    assert data["learnt_delay_s"][[499, 510, 999, 1300]] == pytest.approx([0.02, 0.08, 0.08, 0.02])
    assert job_of(overrides).plan.setup == job_of({"controller.kind": "dsmc2-net"}).plan.setup


def test_its_stamped_commands_take_effect_on_time_whatever_the_jitter():
    data, _ = simulate(BAD_LINK)
    delays_s = data["cmd_delay_s"][100:]
    assert set(delays_s[np.isfinite(delays_s)]) == {0.12}


def test_the_first_order_law_halves_its_error_where_the_second_order_one_reverses_it():
    euler = {"plant": {"integrator": "euler", "step_s": 0.02}, "run.command_delay_steps": 0}
    exact = euler | {"controller.adaptive": False, "controller.phi0": dict.fromkeys(LOOPS, 1)}
    for kind, pole in (("dsmc1", 0.5), ("dsmc2", -0.05)):
        error = simulate(exact | {"controller.kind": kind})[0]["exhaust_temp_c"] - 650
        assert error[1] / error[0] == pytest.approx(pole, abs=0.002)


@pytest.mark.parametrize("link", [{"delay_s": 0.02}, {"delay_s": 0.1}, {"loss": 0.3}])
def test_when_the_papers_law_fails_on_a_slow_link_the_summary_says_why(tmp_path, link):
    summary = coldloop.run(mode="offline", out=tmp_path, overrides={"network": link}).summary
    assert summary["status"] != "passed"
    assert "The link was slow" in summary["notes"][-1]
    assert "dsmc2-net" in summary["notes"][-1]
