"""The ECU as it runs on a small computer."""

import os
import re
import signal
import subprocess
from pathlib import Path

import pytest

import coldloop
from tests.support import ROOT, assert_same_columns, free_address, summary_in


def test_an_ecu_that_stays_serves_run_after_run_each_from_a_fresh_start(processes, tmp_path, default_run):
    address = free_address()
    ecu = processes.start("ecu", "--plant", address, "--stay")
    for out, more in (("coarse", ["--set", "adc.bits=12"]), ("default", [])):
        plant = processes.start("plant", "--bind", address, "--mode", "lockstep", "--wait-for-monitor", *more)
        processes.run("monitor", "--plant", address, "--out", out)
        processes.finish(plant)
    assert_same_columns(coldloop.load(tmp_path / "default"), default_run)
    ecu.terminate()
    assert processes.finish(ecu).count("The run is complete") == 2


def test_the_ecu_needs_no_privilege_and_no_writable_folder_and_stays_under_250_mb(processes, tmp_path):
    home = tmp_path / "home"
    home.mkdir(0o555)
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "NUMBA_"))} | {"HOME": str(home)}
    # Root keeps its number, to reach this Python, but loses every capability: the home is read-only to it too.
    prefix = ["prlimit", "--rtprio=0", "--memlock=0"]
    if os.geteuid() == 0:
        prefix += ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"]
    if subprocess.run([*prefix, "true"]).returncode:
        pytest.skip("privileges cannot be dropped here")
    address = free_address()
    ecu = processes.start("ecu", "--plant", address, "--stay", prefix=prefix, env=environment)
    processes.start("plant", "--bind", address, "--set", "run.duration_s=2")
    processes.run("monitor", "--plant", address, "--out", "run")
    peak_kb = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{ecu.pid}/status").read_text())[1])
    assert peak_kb * 1024 < 250e6
    summary = summary_in(tmp_path / "run")
    assert summary["ticks"]["recorded"] == 100
    assert "refused" in summary["hosts"]["ecu"]["priority"]
    assert not list(home.iterdir())


def test_an_ecu_that_stays_outlives_a_plant_that_it_refuses_and_one_that_is_busy(processes, tmp_path):
    address, motor = free_address(), ROOT / "examples/dc_motor/motor.toml"
    plant = processes.start("plant", motor, "--bind", address)
    ecu = processes.start("ecu", "--plant", address, "--stay")
    processes.await_output(ecu, "has no built-in controller")
    plant.terminate()
    processes.finish(plant, status=3)

    ecu.send_signal(signal.SIGSTOP)
    plant = processes.start("plant", "--bind", address, "--set", "run.duration_s=600")
    other = processes.start("ecu", "--plant", address)
    processes.await_output(plant, "Running")
    ecu.send_signal(signal.SIGCONT)
    processes.await_output(ecu, "already has an ECU")
    for process in (plant, other):
        process.kill()
        process.wait()

    processes.start("plant", "--bind", address, "--mode", "lockstep", "--wait-for-monitor", "--set", "run.duration_s=1")
    processes.run("monitor", "--plant", address, "--out", "run")
    ecu.terminate()
    assert processes.finish(ecu).count("has no built-in controller") == 1
