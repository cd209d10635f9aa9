"""Real processes that are killed, stopped, cut off or out of disk."""

import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest

import coldloop
from coldloop.bench.namespaces import CABLE
from tests.support import await_workers, call, free_address, is_alive, summary_in, wait_until

PATIENT = ("--set", "link.timeout_s=60", "--set", "run.duration_s=600", "--set", "controller.kind=dsmc2-net")


def recorded(folder):
    try:
        return coldloop.load(folder)
    except coldloop.InputError:
        return None


def await_commands(folder, after=0, count=25, ecu=1):
    """Wait until so many commands from an ECU are on disk, past a tick. Return the last tick on disk."""

    def check():
        run = recorded(folder)
        return run and (run["ecu"][run["tick"] >= after] == ecu).sum() >= count and int(run["tick"][-1])

    return wait_until(check)


@pytest.fixture
def rig(processes):
    address = free_address()
    started = {
        "plant": processes.start("plant", "--bind", address, *PATIENT),
        "ecu": processes.start("ecu", "--plant", address),
        "monitor": processes.start("monitor", "--plant", address, "--out", "run"),
    }
    await_commands(processes.folder / "run")
    return address, started


def finish(processes, started):
    started["plant"].terminate()
    for process in started.values():
        assert "interrupted" in processes.finish(process, status=3)
    run = coldloop.load(processes.folder / "run")
    assert run.summary["ticks"]["unrecorded"] == []
    assert "SAME" in call(processes.folder, "replay", "run")
    return run


def test_a_killed_ecu_rejoins_and_a_second_one_is_refused(processes, rig, tmp_path):
    address, started = rig
    assert "already has an ECU" in processes.run("ecu", "--plant", address, status=3)
    started["ecu"].kill()
    started["ecu"] = processes.start("ecu", "--plant", address)
    await_commands(tmp_path / "run", ecu=2)
    assert np.nanmax(finish(processes, started)["ecu"]) == 2


def test_an_ecu_that_was_suspended_skips_the_frames_that_queued_up(processes, rig, tmp_path):
    _, started = rig
    started["ecu"].send_signal(signal.SIGSTOP)
    tick = await_commands(tmp_path / "run")
    wait_until(lambda: recorded(tmp_path / "run")["tick"][-1] > tick + 100)  # Long enough to lose the connection.
    started["ecu"].send_signal(signal.SIGCONT)
    await_commands(tmp_path / "run", after=tick + 100)
    run = finish(processes, started)
    assert np.nanmax(run["cmd_step"] - 20 * run["tick"]) <= 251
    assert np.isnan(run["cmd_step"]).sum() >= 10


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGTERM, signal.SIGSTOP], ids=lambda how: how.name)
def test_a_monitor_that_pauses_or_restarts_fills_its_gap(processes, rig, tmp_path, how):
    address, started = rig
    assert "Another monitor" in processes.run("monitor", "--plant", address, "--out", "run", status=2)
    started["monitor"].send_signal(how)
    if how == signal.SIGSTOP:
        time.sleep(3)
        started["monitor"].send_signal(signal.SIGCONT)
    else:
        started["monitor"].wait()
        started["monitor"] = processes.start("monitor", "--plant", address, "--out", "run")
    await_commands(tmp_path / "run", after=await_commands(tmp_path / "run") + 25)
    finish(processes, started)


def test_a_monitor_later_than_the_ring_records_exactly_what_is_missing(processes, tmp_path):
    address = free_address()
    processes.start(
        "plant", "--bind", address, "--mode", "lockstep", "--set", "run.duration_s=660", "--set", "link.timeout_s=60"
    )
    processes.run("ecu", "--plant", address)
    assert "Ticks not recorded: 0 to 231." in processes.run("monitor", "--plant", address, "--out", "run", status=1)
    assert summary_in(tmp_path / "run")["ticks"]["recorded"] == 32768


def test_a_monitor_does_not_take_over_another_runs_unfinished_recording(processes, rig, default_run, tmp_path):
    (tmp_path / "other").mkdir()
    data = (default_run.folder / "recording.mcap").read_bytes()[:-9000]
    (tmp_path / "other/recording.mcap").write_bytes(data)
    assert "already holds a run" in processes.run("monitor", "--plant", rig[0], "--out", "other", status=2)
    assert (tmp_path / "other/recording.mcap").read_bytes() == data


def test_after_a_full_disk_the_recording_opens_and_can_be_exported_and_reported(processes, cli, tmp_path):
    output = processes.run("run", "--out", "run", prefix=("prlimit", "--fsize=60000"), status=3)
    assert "cannot be written" in output
    assert len(coldloop.load(tmp_path / "run")["tick"]) > 20
    assert "aborted" in cli("export", "run", "--to", "run.csv")
    cli("report", "run")


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGSTOP], ids=lambda how: how.name)
@pytest.mark.parametrize("victim", range(3), ids=["plant", "ecu", "monitor"])
@pytest.mark.parametrize("phase", ["starting", "running"])
def test_losing_any_one_process_leaves_no_other_hanging(processes, tmp_path, phase, victim, how):
    run = processes.start("run", "--out", "run", "--set", "link.timeout_s=1", "--set", "run.duration_s=4")
    children = await_workers(run)
    if phase == "running":
        await_commands(tmp_path / "run", count=1)
    os.kill(children[victim], how)
    processes.finish(run, status=3)
    assert not any(map(is_alive, children))
    if phase == "running":
        assert coldloop.load(tmp_path / "run").summary["status"] == "aborted"


def test_a_run_goes_through_real_loss_and_a_real_cut(hosts, processes, tmp_path):
    if not shutil.which("nft"):
        pytest.skip("needs nftables")
    here, there = hosts
    address, folder = f"tcp://{here.address}:5555", tmp_path / "run"

    def at_the_ecu(*command, rules=None):
        return subprocess.run([*there.prefix, *command], input=rules, text=True, check=True, capture_output=True).stdout

    processes.run("keygen", "--out", "keys")
    started = {
        "plant": processes.start("plant", "--bind", address, "--key", "keys/plant.key", *PATIENT, prefix=here.prefix),
        "ecu": processes.start("ecu", "--plant", address, "--key", "keys/ecu.key", prefix=there.prefix),
        "monitor": processes.start(
            "monitor", "--plant", address, "--key", "keys/monitor.key", "--out", "run", prefix=here.prefix
        ),
    }
    tick = await_commands(folder, count=150)
    rules = "table inet t { chain c { type filter hook input priority 0; numgen inc mod 20 0 counter drop; }; }"
    at_the_ecu("nft", "-f", "-", rules=rules)
    tick = await_commands(folder, after=tick + 150)
    assert "counter packets 0 " not in at_the_ecu("nft", "list", "ruleset")
    at_the_ecu("nft", "flush", "ruleset")

    at_the_ecu("ip", "link", "set", CABLE, "down")
    wait_until(lambda: np.isnan(recorded(folder)["cmd_step"][-130:]).all())
    at_the_ecu("ip", "link", "set", CABLE, "up")
    await_commands(folder, after=recorded(folder)["tick"][-1], count=200)

    run = finish(processes, started)
    assert np.nanmax(run["cmd_step"] - 20 * run["tick"]) <= 251
    assert np.median(np.abs(run["speed_rad_s"] - run["speed_ref_rad_s"])[-100:]) < 0.5
