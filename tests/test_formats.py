"""What users stored in each format version must open in every later release. Never change a sample."""

import platform

import pytest
import zmq

import coldloop
from coldloop._analysis.model_files import read_model
from coldloop._analysis.rga import analyse
from coldloop._sweep.file import read_sweep
from coldloop.bench.limits import read_saved
from coldloop.protocol.keys import PeerKey, PlantKey, read_key
from tests.support import ROOT, job_of, summary_in

FORMAT_1 = ROOT / "tests/samples/format1"
ED8CAE6 = ROOT / "tests/samples/ed8cae6"


def holds_all_of(now, then):
    """A later release may add figures."""
    return all(holds_all_of(now[key], item) for key, item in then.items()) if isinstance(then, dict) else now == then


def test_a_recording_of_format_1_opens_whole_and_can_be_reported_and_replayed(cli):
    run = coldloop.load(FORMAT_1)
    assert (len(run), run.summary["ticks"]["recorded"], run.summary["status"]) == (114, 30, "passed")
    assert (run["speed_rad_s"][-1], run.units["speed_rad_s"]) == (107.05470622058472, "rad/s")
    cli("report", FORMAT_1, "--out", "report.html")
    assert "SAME" in cli("replay", FORMAT_1)


def test_a_scenario_and_a_sweep_of_format_1_keep_their_meaning():
    plan = job_of(path=FORMAT_1 / "scenario.toml").plan
    assert (plan.setup.ticks, len(plan.faults), plan.faults[6].first_tick) == (600, 13, 150)
    assert read_sweep(FORMAT_1 / "sweep.toml").values(3) == {"adc.bits": 16, "plant.phi.air": 0.8296548989217611}


def test_a_model_and_a_benchmark_of_format_1_open():
    assert analyse(read_model(FORMAT_1 / "model.json"))["rga"][0][1] == pytest.approx(1.001, abs=0.001)
    assert read_saved(FORMAT_1 / "bench.json")["total"]["samples"] == 25


def test_keys_of_format_1_open(tmp_path):
    """The repository holds no key, so these two files are filled in here."""
    public, secret = (key.decode() for key in zmq.curve_keypair())
    (tmp_path / "a").write_text(f"format = 1\nsecret = '{secret}'\nplant = '{public}'\n")
    (tmp_path / "b").write_text(f"format = 1\nsecret = '{secret}'\n\n[allowed]\n'ecu' = '{public}'\n")
    assert read_key(tmp_path / "a") == PeerKey(secret=secret, plant=public)
    assert read_key(tmp_path / "b") == PlantKey(secret=secret, allowed={"ecu": public})


def test_a_recording_of_format_1_with_own_models_keeps_its_figures_and_replays(processes):
    folder = FORMAT_1 / "own_models"
    stored, now = summary_in(folder), coldloop.load(folder).summary
    for key in stored.keys() - {"status", "reason", "requirements"}:
        assert holds_all_of(now[key], stored[key])
    assert now["requirements"][0] == stored["requirements"][0]
    assert now["requirements"][2]["value"] == stored["requirements"][2]["value"]
    # It was said to pass, though its window has five blank ticks.
    assert (stored["status"], now["status"], now["reason"]) == ("passed", "failed", "not met: gentle")
    code = folder / "cart.py"
    assert "SAME" in processes.run("replay", folder, "--model", code, "--controller", code)


@pytest.mark.parametrize("name", ["scripted", "udp", "pickled"])
def test_a_run_of_ed8cae6_opens_with_its_stored_figures(name):
    stored, now = summary_in(ED8CAE6 / name), coldloop.load(ED8CAE6 / name).summary
    for key in ("status", "mode", "transport", "ticks", "tracking", "final", "activity", "saturation"):
        assert holds_all_of(now.get(key), stored.get(key))
    for judged, then in zip(now["requirements"], stored["requirements"], strict=True):
        assert judged.items() >= then.items()


def test_a_scripted_run_of_ed8cae6_keeps_its_changes():
    run = coldloop.load(ED8CAE6 / "scripted")
    assert (list(run["load"]), list(run["kp"])) == ([0, 0, 4, 4, 4, 4], [0.5, 0.5, 0.5, 0.5, 1, 1])


@pytest.mark.parametrize("name", ["scripted", "udp", "pickled"])
def test_a_run_of_ed8cae6_replays_on_its_source(compiled, cli, name):
    code = ED8CAE6 / "proportional_motor.py"
    assert "SAME" in cli("replay", ED8CAE6 / name, "--model", code, "--controller", code)


@pytest.mark.parametrize("name", ["pickled", "pickled_recording"])
def test_a_run_of_ed8cae6_replays_on_its_pickles(processes, name):
    """The second's controller plays a `Recording` back, and may raise `InputError`. Both have moved since."""
    folder = ED8CAE6 / name
    saved_by = summary_in(folder)["hosts"]["plant"]["python"]
    if saved_by.split(".")[:2] != list(platform.python_version_tuple()[:2]):
        pytest.skip(f"these pickles hold the bytecode of Python {saved_by}")
    models = ("--model", folder / "plant.pickle", "--controller", folder / "controller.pickle")
    assert "SAME" in processes.run("replay", folder, *models)


def test_a_window_in_an_older_recording_says_that_it_was_judged_at_the_ticks(cli, tmp_path):
    verdicts = coldloop.load(ED8CAE6 / "udp").summary["requirements"]
    assert [v["checked_at"] for v in verdicts if "checked_at" in v] == ["ticks"]
    cli("export", ED8CAE6 / "udp", "--to", "junit.xml")
    assert "only at the ticks" in (tmp_path / "junit.xml").read_text()


def test_a_recording_of_format_2_opens_with_its_stored_figures_and_replays(compiled, cli):
    folder = ROOT / "tests/samples/format2"
    run, code = coldloop.load(folder), folder / "shaft.py"
    assert holds_all_of(run.summary, summary_in(folder))
    assert (run["count"][0], run["mode"].tolist()) == (2**32 - 2, [0, 0, 3, 3, 5, 5])
    assert "SAME" in cli("replay", folder, "--model", code, "--controller", code)
