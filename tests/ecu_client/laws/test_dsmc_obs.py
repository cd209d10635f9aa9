"""The controller for production signals."""

from itertools import product

import numpy as np
import pytest

import coldloop
from coldloop._engine.signals import LOOPS
from coldloop._run.offline import run_in_memory
from tests.support import ROOT, assert_same_columns, job_of, mean_errors, simulate

PRODUCTION = ROOT / "examples/production.toml"
LIMITS = (0.06, 0.5, 1)
BAD_LINK = {"network": {"delay_s": 0.1, "jitter_s": 0.02, "loss": 0.1}}
LAGS_S = {
    "throttle_lag.time_constant_s": 0.04,
    "air_lag.time_constant_s": 0.01,
    "afr_lag.time_constant_s": 0.08,
    "afr_dead_time.delay_s": 0.1,
    "exhaust_lag.time_constant_s": 1.5,
}


def production(overrides):
    run = run_in_memory(job_of(overrides, path=PRODUCTION))
    assert run.ending.completed
    return run.data


def lags_times(factor):
    return {f"faults.{key}": factor * lag_s for key, lag_s in LAGS_S.items()}


def wrong_for(signal, value, start_s, ticks):
    fault = {"kind": "stuck", "signal": signal, "value": value, "start_s": start_s}
    return {"faults.wrong": fault | {"end_s": start_s + 0.02 * ticks - 0.001}}


@pytest.mark.parametrize("factor", [0.7, 1.3])
def test_it_holds_in_every_corner_of_the_plant_with_lags_that_it_does_not_expect(factor):
    for corner in product((0.8, 1.2), repeat=4):
        data = production(lags_times(factor) | {"plant.phi": dict(zip(LOOPS, corner, strict=True))})
        air = data["air_cmd_kg_s"][250:]
        assert (mean_errors(data) < LIMITS).all(), corner
        assert data["tailpipe_hc_g"][-1] < 2.5, corner
        assert np.abs(np.diff(air)).mean() < 0.03 * air.mean(), corner


def test_it_holds_on_a_bad_link_too():
    for seed in range(20):
        data = production(BAD_LINK | {"run.seed": seed})
        assert (mean_errors(data) < (0.15, 1.5, 3)).all(), seed
        assert data["tailpipe_hc_g"][-1] < 2.5, seed
        assert np.nanmedian(data["learnt_delay_s"]) == 0.12


@pytest.mark.parametrize("tick_ms", range(10, 90, 10))
def test_the_exhaust_is_held_at_every_tick_length_with_or_without_the_lags(tick_ms):
    tick = {"controller.kind": "dsmc2-obs", "run.tick_s": tick_ms / 1000}
    assert mean_errors(production(tick))[2] < 5
    assert mean_errors(simulate(tick)[0])[2] < 5


@pytest.mark.parametrize("loop", LOOPS)
@pytest.mark.parametrize("bound", [0.1, 3])
def test_an_estimate_comes_back_from_its_bound(loop, bound):
    data = production({f"controller.phi0.{loop}": bound, "faults.air_gain.value": 1})
    assert data[f"phi_hat_{loop}"][1000:].mean() == pytest.approx(1, abs=0.03)


def test_its_estimates_are_nearer_the_truth_than_its_sensors_are():
    data = production({})
    for name, low, span in (("speed_rad_s", 0, 400), ("afr", 5, 25), ("exhaust_temp_c", -50, 1150)):
        seen, true = low + data[f"{name}_word"] / 4095 * span, data[name]
        assert np.abs(data[f"estimated_{name}"] - true)[250:].mean() < 0.75 * np.abs(seen - true)[250:].mean()


def test_it_does_not_read_the_fuel_flow_sensor():
    stuck, wild = (production({"run.duration_s": 3, "faults.no_fuel_sensor.value": flow}) for flow in (0, 0.004))
    assert (stuck.pop("fuel_flow_kg_s_word") != wild.pop("fuel_flow_kg_s_word")).all()
    assert_same_columns(stuck, wild)


def test_it_is_told_its_own_lags_and_never_the_scenarios():
    assert job_of(lags_times(3), path=PRODUCTION).plan.setup == job_of(path=PRODUCTION).plan.setup
    settings = ("air_cmd_lag_s", "air_mass_lag_s", "afr_lag_s", "afr_dead_time_s", "exhaust_temp_lag_s")
    told = {"controller.observer": {name: 3 * lag_s for name, lag_s in zip(settings, LAGS_S.values(), strict=True)}}
    assert mean_errors(production(lags_times(3) | told))[2] < 0.5 * mean_errors(production(lags_times(3)))[2]


@pytest.mark.parametrize(
    ("signal", "value"),
    [
        ("speed_rad_s", 0),
        ("speed_rad_s", 170),
        ("afr", 5),
        ("afr", 16),
        ("air_mass_kg", 0.007),
        ("exhaust_temp_c", 700),
    ],
)
def test_it_passes_over_a_single_implausible_sample(signal, value):
    short = {"run.duration_s": 12}
    clean, spiked = production(short), production(short | wrong_for(signal, value, 10, 1))
    assert np.flatnonzero(spiked["samples_passed_over"][250:]).tolist() == [250]
    for name, most in (("afr", 0.05), ("speed_rad_s", 0.2), ("exhaust_temp_c", 0.5)):
        assert np.abs(spiked[name] - clean[name]).max() < most


@pytest.mark.parametrize(
    "trouble",
    [
        wrong_for("speed_rad_s", 0, 0, 1),
        wrong_for("speed_rad_s", 0, 1, 25),
        wrong_for("afr", 25, 1, 15),
        wrong_for("exhaust_temp_c", 1000, 1, 15),
        {"faults.cut": {"kind": "outage", "start_s": 2.5, "end_s": 4}},
        {"faults.load": {"kind": "step", "parameter": "load_nm", "value": 60, "start_s": 3}},
    ],
    ids=["first speed", "dead speed", "lean", "hot", "outage", "load"],
)
def test_it_recovers_from_trouble_that_lasts(trouble):
    assert (mean_errors(production(trouble)) < LIMITS).all()


def test_without_adaptation_its_estimates_of_phi_stand_still():
    data = production(
        {"run.duration_s": 2, "controller.adaptive": False, "controller.phi0": dict.fromkeys(LOOPS, 1.01)}
    )
    assert {value for loop in LOOPS for value in data[f"phi_hat_{loop}"]} == {1.01}


def test_the_example_passes_and_is_alike_in_lockstep_and_in_replay(compiled, cli, tmp_path):
    assert coldloop.run(PRODUCTION, mode="offline", out=tmp_path / "whole").summary["status"] == "passed"
    short = BAD_LINK | {"run.duration_s": 2}
    runs = [coldloop.run(PRODUCTION, mode=m, out=tmp_path / m, overrides=short) for m in ("offline", "lockstep")]
    assert_same_columns(*runs)
    assert "SAME" in cli("replay", runs[1].folder)


def test_the_papers_law_fails_the_example(tmp_path):
    run = coldloop.run(PRODUCTION, mode="offline", out=tmp_path, overrides={"controller.kind": "dsmc2"})
    assert run.summary["status"] != "passed"
