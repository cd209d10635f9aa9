"""`coldloop run` and the Python API, with real processes."""

import os
import signal

import pytest

import coldloop
from tests.support import (
    assert_same_columns,
    await_workers,
    children_of,
    is_alive,
    is_recording,
    summary_in,
    wait_until,
)


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"adc.bits": 10, "plant.integrator": "euler", "run.command_delay_steps": 0, "run.duration_s": 10},
        {"network": {"delay_s": 0.003, "jitter_s": 0.03, "loss": 0.1}, "run.seed": 5, "run.duration_s": 10},
        {"controller.adaptive": False, "controller.phi0.speed": 0.1, "reference.speed.points": [[0, 40]]},
    ],
    ids=["default", "coarse", "lossy", "stalling"],
)
def test_lockstep_and_offline_agree_bit_for_bit(compiled, tmp_path, overrides):
    lockstep, offline = (coldloop.run(mode=m, out=tmp_path / m, overrides=overrides) for m in ("lockstep", "offline"))
    assert_same_columns(lockstep, offline)
    for key in ("status", "reason", "ticks", "tracking", "emissions", "adaptation", "saturation"):
        assert lockstep.summary[key] == offline.summary[key]


def test_a_run_longer_than_the_plants_ring_is_recorded_whole(compiled, tmp_path):
    long = {"run.duration_s": 700}
    run = coldloop.run(mode="lockstep", out=tmp_path / "lockstep", overrides=long)
    assert run.summary["ticks"] == {"expected": 35000, "recorded": 35000, "missed": 0, "unrecorded": []}
    assert_same_columns(run, coldloop.start(mode="offline", out=tmp_path / "forked", overrides=long).finish())


def test_a_real_time_run_uses_three_processes_and_records_every_tick(processes, tmp_path):
    run = processes.start("run", "--set", "run.duration_s=3", "--out", "run")
    wait_until(lambda: (tmp_path / "run/recording.mcap").exists())
    children = children_of(run)
    output = processes.finish(run)
    assert len(children) == 3
    assert not any(map(is_alive, children))
    assert "PASSED" in output
    summary = summary_in(tmp_path / "run")
    assert (summary["ticks"]["expected"], summary["ticks"]["recorded"]) == (150, 150)
    for figures in summary["timing"].values():
        assert 0 <= figures["p50"] <= figures["p99"] <= figures["max"]
    assert 0 <= summary["stolen_share"] <= 1
    assert summary["tracking"]["afr"]["mean_abs_error"] is None
    assert {"priority", "cpu", "memory", "numba"} <= summary["hosts"]["ecu"].keys()


def test_ctrl_c_keeps_the_recording_and_leaves_no_process(processes, tmp_path):
    run = processes.start("run", "--out", "run", start_new_session=True)
    wait_until(lambda: is_recording(tmp_path / "run"))
    children = children_of(run)
    os.killpg(run.pid, signal.SIGINT)
    assert "interrupted" in processes.finish(run, status=3)
    assert not any(map(is_alive, children))
    summary = summary_in(tmp_path / "run")
    assert summary["status"] == "aborted"
    assert 0 < summary["ticks"]["recorded"] < 2000


def test_ctrl_c_while_starting_leaves_nothing(processes, tmp_path):
    run = processes.start("run")
    children = await_workers(run)
    run.send_signal(signal.SIGINT)
    processes.finish(run, status=3)
    assert not any(map(is_alive, children))


def test_the_processes_end_by_themselves_if_the_launcher_is_killed(processes, tmp_path):
    run = processes.start("run", "--out", "run", "--set", "run.duration_s=600")
    wait_until(lambda: is_recording(tmp_path / "run"))
    children = children_of(run)
    run.kill()
    wait_until(lambda: not any(map(is_alive, children)))
    assert summary_in(tmp_path / "run")["status"] == "aborted"


@pytest.mark.parametrize(
    ("assignment", "status", "text"),
    [
        ("requirements.light_off_s=30", 0, "PASSED"),
        ("requirements.tailpipe_hc_g=0.5", 1, "NOT MET"),
        ("run.durtion_s=4", 2, "--set run.durtion_s: unknown key. Did you mean 'duration_s'?"),
        ("nonsense", 2, "KEY=VALUE"),
        ("plant={step_s=0.02, phi={speed=3}, integrator='euler'}", 3, "ABORTED"),
    ],
)
def test_the_exit_status_is_the_verdict(cli, tmp_path, assignment, status, text):
    assert text in cli("run", "--mode", "offline", "--set", assignment, status=status)
    assert (tmp_path / "runs").exists() == (status != 2)


def test_an_existing_run_is_replaced_only_when_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    coldloop.run(mode="offline", out=tmp_path, overrides={"run.duration_s": 1})
    with pytest.raises(coldloop.InputError, match="already holds a run"):
        coldloop.run(mode="offline", out=tmp_path)
    assert len(coldloop.load(tmp_path)["time_s"]) == 50
    assert len(coldloop.run(mode="offline", out=tmp_path, overwrite=True)["time_s"]) == 2000
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_name_is_shown_as_text(cli):
    output = cli("run", "--mode", "offline", "--set", r'run.name="[/bold] \u001b[2J"')
    assert "[/bold] ?[2J" in output


def test_the_public_api_is_small():
    assert {name for name in dir(coldloop) if not name.startswith("_")} == {
        "InputError",
        "Recording",
        "RunAborted",
        "ScriptedRun",
        "WaitTimeout",
        "control_model",
        "load",
        "run",
        "start",
        "tune",
    }
