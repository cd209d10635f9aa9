"""A signal's own type, bits, resolution and period; short ticks; and the figures of tracking."""

import re

import numpy as np
import pytest

import coldloop
from coldloop._results.wording import verdict_in_words
from tests.support import ROOT, assert_same_columns, job_of, run_in_memory
from tests.user_models import tank, write

PMSM = ROOT / "examples/pmsm"


def run_tank(folder, overrides, **lines):
    scenario, law = tank(folder, **lines)
    return run_in_memory(job_of(overrides, path=scenario, controller=str(law)))


def test_with_a_resolution_zero_is_zero_and_the_range_moves_in_to_its_multiples(tmp_path):
    pump = {"low": -1.05, "high": 0.3, "resolution": 0.1}
    lines = {"plant": "self.got = pump", "law": "return [0, 0.26, -0.04, 7, -7][self.ticks % 5]"}
    overrides = {"plant.actuators.pump": pump, "plant.outputs.got": {"variable": "level"}}
    run = run_tank(tmp_path, overrides, **lines)
    assert run.data["pump"][:5].tolist() == [0.3, 0, 0.3, -1, 0]
    assert run.data["actuators_saturated"][:5].tolist() == [0, 0, 1, 1, 0]


def test_a_signals_own_bits_outrank_the_scenarios(tmp_path):
    run = run_tank(tmp_path, {"adc.bits": 8, "plant.sensors.level.bits": 2})
    assert run.data["level_word"].tolist() == np.floor(run.data["level"] / 2 * 3 + 0.5).tolist()
    assert run.data["pump"].tolist() == (run.data["pump_word"] / 255 * 9).tolist()
    notes = run_tank(tmp_path, {"adc.bits": 8, "plant.sensors.level.bits": 9, "plant.actuators.pump.type": "float"})
    assert notes.header.brief.notes == (
        "adc.bits has no effect where every signal has a type, bits or a resolution of its own.",
    )


def test_a_signal_with_a_period_holds_its_sample_with_its_noise(tmp_path):
    noise = {"faults.hiss": {"kind": "noise", "signal": "level", "sigma": 0.01}, "plant.sensors.level.type": "float"}
    periods = {"plant.sensors.level.period_s": 0.1, "plant.actuators.pump.period_s": 0.06}
    run = run_tank(tmp_path, noise | periods, law="return self.ticks / 100")
    assert run.data["level_word"].tolist() == np.repeat(run.data["level_word"][::5], 5).tolist()
    assert 0 < np.abs(run.data["level_word"] - run.data["level"])[::5].max() < 0.04
    assert run.data["pump"] == pytest.approx((run.data["tick"] // 3 * 3 + 1) / 100, abs=1e-4)


def test_an_actuator_whose_first_frame_of_a_period_is_lost_takes_the_next(tmp_path):
    cut = {"kind": "outage", "direction": "sensors", "start_s": 0.06, "end_s": 0.08}
    overrides = {"plant.actuators.pump": {"type": "float", "period_s": 0.06}, "faults.cut": cut}
    run = run_tank(tmp_path, overrides, law="return time_s")
    np.testing.assert_array_equal(run.data["pump"][:7], [0, 0, 0, np.nan, 0.08, 0.08, 0.12])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"type": "integer", "low": -1, "high": 2**32 - 1}, r"4,294,967,297 values, over the 4,294,967,296 of a word"),
        ({"low": 0, "high": 2, "resolution": 1e-10}, r"values, over the"),
        ({"low": 1e12, "high": 1e12 + 1, "resolution": 1e-5}, "too fine"),
        ({"low": 0.1, "high": 0.2, "resolution": 0.15}, "under two multiples"),
        ({"low": 0, "high": 2, "resolution": 0.1, "bits": 8}, "both bits and a resolution"),
        ({"type": "float", "bits": 8}, "bits: does not go with the type float"),
        ({"low": 0, "high": 2, "bits": 33}, "bits: should be less than or equal to 32"),
        ({"type": "float", "period_s": 0.05}, r"period_s: must be a whole number of ticks of 0.02 s\. Try 0.04"),
        ({"type": "float", "period_s": 1e-12}, r"Try 0.02"),
        ({"type": "float", "low": 1, "high": 1}, "low must be less"),
        ({}, r'low: is missing\. Add it, or type = "float"'),
    ],
)
def test_an_impossible_signal_is_refused_with_its_key(tmp_path, table, message):
    with pytest.raises(coldloop.InputError, match=f"plant.sensors.level.*{message}"):
        run_tank(tmp_path, {"plant.sensors.level": table})


def test_a_tolerance_in_words_does_not_cover_a_float_unless_it_is_named(compiled, cli, tmp_path):
    scenario, law = tank(tmp_path)
    exact = {"plant.actuators.pump.type": "float"}
    coldloop.run(scenario, controller=law, mode="offline", out=tmp_path / "run", overrides=exact)
    write(law, law.read_text().replace("return 0.5", "return 0.5001"))
    replay = ("replay", "run", "--model", "tank.py", "--controller", law, "--tolerance")
    assert "only if you name it" in cli(*replay, "5", status=1)
    assert "DIFFERENT" in cli(*replay, "pump=5e-5", status=1)
    assert "pump to within 0.0002" in cli(*replay, "pump=0.0002")


def test_a_tick_under_the_limit_of_its_mode_is_refused(cli):
    assert "too short for real time" in cli("check", "--set", "run.tick_s=1e-5", "--set", "run.duration_s=6")
    with pytest.raises(coldloop.InputError, match=r"at least 0\.0002 s in real time, so use --mode offline"):
        job_of({"run.tick_s": 1e-4}, "realtime")
    with pytest.raises(coldloop.InputError, match=r"run\.tick_s: should be greater than or equal to 0\.00001"):
        job_of({"run.tick_s": 9e-6})
    with pytest.raises(coldloop.InputError, match=r"on its way for 50,002 ticks, over this run's limit of 26,624"):
        job_of({"run.tick_s": 1e-5, "network.delay_s": 0.5})


def test_a_long_delay_at_a_short_tick_loses_no_command(tmp_path):
    short = {"run.tick_s": 1e-5, "plant.step_s": 1e-5, "run.duration_s": 0.7, "network.delay_s": 0.01}
    run = run_tank(tmp_path, short)
    assert set(run.data["cmd_delay_s"][:-1001]) == {0.01001}


def test_rms_and_peak_error_stand_beside_the_mean_and_can_be_limits(compiled, cli, tmp_path):
    scenario, law = tank(tmp_path)
    options = ("run", scenario, "--controller", law, "--mode", "offline", "--overwrite", "--out", "run")
    assert "level, RMS / peak error" in cli(*options)
    run = coldloop.load(tmp_path / "run")
    errors, figures = np.abs(run["level"] - 1)[50:], run.summary["tracking"]["level"]
    assert (figures["rms_error"], figures["peak_error"]) == (pytest.approx(np.sqrt(np.mean(errors**2))), errors.max())
    run.require({"level.peak_error": errors.max(), "rms_error": figures["rms_error"]})
    shown = cli(*options, "--set", f"requirements.level.peak_error={errors.max() * 0.99}", status=1)
    assert "not met: tracking.level.peak_error" in shown
    assert "first broken at 1 s" in shown


def test_the_pmsm_has_the_same_bits_in_lockstep_and_the_steady_state_of_its_equations(compiled, cli, tmp_path):
    run, lockstep = (
        coldloop.run(PMSM / "pmsm.toml", controller=PMSM / "foc.py", mode=mode, out=tmp_path / mode)
        for mode in ("offline", "lockstep")
    )
    run.require()
    assert_same_columns(run, lockstep)
    assert (np.diff(run["count"]) < -(2**31)).sum() == 1
    assert run["count_word"].tolist() == run["count"].tolist()
    assert set(run["duty_a"][run["mode"] == 0]) == {0}

    steady = run["time_s"] >= 0.36
    i_q = (0.3 + 2e-5 * 200) / (1.5 * 4 * 0.015)
    volts = np.hypot(4 * 200 * 0.0012 * i_q, 0.35 * i_q + 4 * 200 * 0.015)
    amplitude = 48 / 2 * np.hypot(run["duty_a"], (run["duty_b"] - run["duty_c"]) / np.sqrt(3))
    means = [values[steady].mean() for values in (run["speed"], run["i_q"], amplitude, run["load"])]
    assert means == pytest.approx([200, i_q, volts, 0.3], rel=1e-3)
    assert abs(run["i_d"][steady].mean()) < 0.01
    assert "SAME" in cli("replay", "lockstep", "--model", PMSM / "pmsm.py", "--controller", PMSM / "foc.py")


def test_a_count_and_its_limit_are_printed_with_all_their_digits():
    place = {"time_s": 1, "value": 4000000999.0, "signal": "n", "unit": ""}
    verdict = {"path": "w", "max": 4000000998.0, "start_s": 0, "met": False, "first_violation": place} | place
    assert re.findall("4[0-9e+]+", verdict_in_words(verdict)) == ["4000000999", "4000000998", "4000000999"]
