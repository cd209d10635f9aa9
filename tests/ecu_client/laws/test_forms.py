"""The two forms of the sliding mode laws, and what the second mends."""

from itertools import product

import numpy as np
import pytest

import coldloop
from coldloop._base.stop import Stop
from coldloop._engine.signals import LOOPS
from coldloop._results.recorder import Recorder
from coldloop._run.offline_loop import OfflineLoop
from coldloop.ecu_client.laws.builtin import builtin_controller
from coldloop.protocol.messages import ControllerSettings, EcuInfo
from tests.support import ROOT, job_of, mean_errors, simulate

KINDS = ("dsmc2", "dsmc1", "dsmc2-net")
TICKS_MS = range(10, 90, 10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("sensor", "gain"), [("fuel_flow_kg_s", 0.9), ("fuel_flow_kg_s", 1.1), ("air_mass_kg", 0.95), ("air_mass_kg", 1.05)]
)
def test_a_wrong_gain_on_another_sensor_leaves_the_afr_right(kind, sensor, gain):
    wrong = {"controller.kind": kind, "faults.wrong": {"kind": "gain", "signal": sensor, "value": gain}}
    assert (mean_errors(simulate(wrong)[0]) < (0.01, 0.05, 0.1)).all()
    assert mean_errors(simulate(wrong | {"controller.form": 1})[0])[0] > 0.5


@pytest.mark.parametrize("kind", KINDS)
def test_the_afr_follows_its_own_sensor(kind):
    data, _ = simulate({"controller.kind": kind, "faults.rich": {"kind": "offset", "signal": "afr", "value": 0.3}})
    assert (data["afr"] - data["afr_ref"])[250:].mean() == pytest.approx(-0.3, abs=0.005)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("tick_ms", TICKS_MS)
def test_the_exhaust_is_held_at_every_tick_length(kind, tick_ms):
    data, ending = simulate({"controller.kind": kind, "run.tick_s": tick_ms / 1000})
    assert ending.completed
    assert mean_errors(data)[2] < 5


@pytest.mark.parametrize("kind", KINDS)
def test_no_estimate_latches_at_a_long_tick_from_any_corner(kind):
    for corner in product((0.5, 1.5), repeat=4):
        first = dict(zip(LOOPS, corner, strict=True))
        data, _ = simulate({"controller.kind": kind, "run.tick_s": 0.08, "controller.phi0": first})
        assert mean_errors(data)[2] < 5, corner
        assert [data[f"phi_hat_{loop}"][-1] for loop in LOOPS] == pytest.approx([1] * 4, abs=0.1), corner


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bound", [0.1, 3])
@pytest.mark.parametrize("loop", ["fuel", "exhaust"])
def test_an_estimate_comes_back_from_its_bound(kind, loop, bound):
    data, _ = simulate({"controller.kind": kind, "run.tick_s": 0.04, f"controller.phi0.{loop}": bound})
    assert data[f"phi_hat_{loop}"][-1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("kind", KINDS)
def test_a_recording_of_the_first_release_replays_bit_for_bit(cli, kind):
    assert "SAME  In all 40 ticks" in cli("replay", ROOT / "tests/samples/form1" / kind)


def test_a_plant_that_knows_of_no_forms_gets_the_first_and_a_later_one_the_latest():
    setup = job_of().plan.setup
    settings = setup.controller.model_dump(exclude={"form"})
    for asked, form in (({}, 1), ({"form": 2}, 2), ({"form": 9}, 2)):
        given = setup.model_copy(update={"controller": ControllerSettings(**settings, **asked)})
        assert builtin_controller(given).info.form == form


def test_the_recording_has_the_form_that_the_ecu_ran_whatever_was_asked(cli, tmp_path):
    short = {"run.duration_s": 1}
    job, first = job_of(short), job_of(short | {"controller.form": 1}).build_controller()
    loop = OfflineLoop(job, (job.build_plant(), first))
    recorder = Recorder(tmp_path, loop.header, False)
    recorder.close(loop.run(recorder.add, Stop()))
    run = coldloop.load(tmp_path)
    assert run.scenario["controller"]["form"] == 1
    assert "ran form 1 of dsmc2, though the scenario asked for form 2" in run.summary["notes"][0]
    assert np.any(run["fuel_cmd_kg_s"] != simulate(short)[0]["fuel_cmd_kg_s"])
    assert "SAME" in cli("replay", tmp_path)


def test_an_ecu_of_another_form_cannot_take_over_a_run():
    assert not EcuInfo(name="dsmc2", form=2).is_like(EcuInfo(name="dsmc2"))


def test_a_mixture_beyond_the_afr_sensors_range_does_not_mislead_the_fuel_loop():
    data, _ = simulate({"controller.kind": "dsmc2-net", "network": {"delay_s": 0.05, "loss": 0.5}})
    assert data["afr"].min() < 5
    assert mean_errors(data)[2] < 0.5
    assert data["tailpipe_hc_g"][-1] < 2.5
