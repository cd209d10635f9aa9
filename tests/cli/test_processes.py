"""`plant`, `ecu` and `monitor`, started one by one."""

import os
import signal
from itertools import permutations
from pathlib import Path

import pytest

import coldloop
from tests.support import assert_same_columns, free_address, is_recording, summary_in, wait_until


def start(processes, role, address, *more, **options):
    where = {"plant": ["--bind", address], "ecu": ["--plant", address], "monitor": ["--plant", address, "--out", "run"]}
    process = processes.start(role, *where[role], *more, **options)
    processes.await_output(process, address)
    return process


@pytest.mark.parametrize("order", list(permutations(("plant", "ecu", "monitor"))), ids="-".join)
def test_the_processes_may_start_in_any_order(processes, tmp_path, default_run, order):
    address, more = free_address(), {"plant": ["--mode", "lockstep", "--set", "link.timeout_s=60"]}
    for process in [start(processes, role, address, *more.get(role, [])) for role in order]:
        processes.finish(process)
    assert_same_columns(coldloop.load(tmp_path / "run"), default_run)


@pytest.mark.parametrize(
    ("victim", "reason"), [("ecu", "the ECU was silent for 1 s"), ("plant", "the plant was silent for 1 s")]
)
def test_a_silent_peer_ends_the_run_for_the_others(processes, tmp_path, victim, reason):
    address, more = free_address(), {"plant": ["--set", "link.timeout_s=1"]}
    running = {role: start(processes, role, address, *more.get(role, [])) for role in ("monitor", "plant", "ecu")}
    wait_until(lambda: is_recording(tmp_path / "run"))
    running.pop(victim).kill()
    for process in running.values():
        assert reason in processes.finish(process, status=3)
    assert summary_in(tmp_path / "run")["status"] == "aborted"


@pytest.mark.parametrize("role", ["plant", "ecu", "monitor"])
def test_a_process_that_nobody_joins_gives_up(processes, role):
    assert "within 0.3 s" in processes.finish(start(processes, role, free_address(), "--wait", "0.3"), status=3)


def test_a_busy_port_and_a_bad_address_are_bad_input(processes):
    address = free_address()
    start(processes, "plant", address)
    assert "Cannot listen" in processes.run("plant", "--bind", address, status=2)
    assert "tcp://HOST:PORT" in processes.run("ecu", "--plant", "tcp://127.0.0.1", status=2)


def test_plant_and_ecu_load_no_recording_or_plotting_library(processes):
    address = free_address()
    started = [start(processes, role, address, env=os.environ) for role in ("plant", "ecu")]
    processes.await_output(started[0], "Running")
    for process in started:
        loaded = Path(f"/proc/{process.pid}/maps").read_text()
        assert "libzmq" in loaded
        assert not any(name in loaded for name in ("uvloop", "zstandard", "scipy/linalg", "matplotlib", "pandas"))


def test_a_run_needs_no_writable_cache(processes, tmp_path):
    (tmp_path / "file").touch()
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file"), "NUMBA_CACHE_DIR": ""}
    assert "PASSED" in processes.run("run", "--mode", "offline", env=environment)


def test_lockstep_does_not_wait_for_ever_on_a_silent_ecu(processes):
    address = free_address()
    plant = start(
        processes, "plant", address, "--mode", "lockstep", "--set", "run.duration_s=86400", "--set", "link.timeout_s=1"
    )
    ecu = start(processes, "ecu", address)
    processes.await_output(plant, "Running")
    ecu.send_signal(signal.SIGSTOP)
    assert "the ECU was silent for 1 s" in processes.finish(plant, status=3)
