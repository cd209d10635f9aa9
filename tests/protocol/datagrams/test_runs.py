"""Whole runs over UDP, with real processes."""

import subprocess
import sys

import numpy as np
import pytest

import coldloop
from tests.datagrams import drop, run_between
from tests.support import PATIENCE_S, assert_same_columns, call, simulate

UDP = ("--set", "link.transport=udp", "--set", "run.duration_s=2", "--set", "run.settle_s=1")


def test_lockstep_agrees_with_offline_though_packets_are_really_lost(hosts, processes):
    faults = {"network.loss": 0.1, "controller.kind": "dsmc2-net", "run.duration_s": 4}
    for host in hosts:
        drop(host, "meta l4proto udp numgen inc mod 10 < 3")
    settings = (word for key, value in faults.items() for word in ("--set", f"{key}={value}"))
    said, run = run_between(hosts, processes, "--mode", "lockstep", *UDP, *settings)
    assert "lockstep over UDP" in said["plant"]
    assert "The ticks went over UDP." in said["monitor"]
    assert (run.header.setup.transport, run.header.brief.notes) == ("udp", ())
    offline = simulate(faults)[0]
    assert_same_columns(offline, {name: run.data[name] for name in offline})


def test_a_link_that_blocks_udp_gets_a_fallback_that_everyone_states(hosts, processes):
    drop(hosts[1], "meta l4proto udp")
    said, run = run_between(hosts, processes, "--mode", "lockstep", *UDP)
    assert run.header.setup.transport == "zeromq"
    for output in said.values():
        assert "over ZeroMQ, not UDP" in output
        assert "no answer from UDP port 5555" in " ".join(output.split())


def test_a_script_steers_a_real_time_run_over_udp_which_then_replays(compiled, tmp_path):
    overrides = {"link.transport": "UDP", "run.duration_s": 60, "run.settle_s": 0}
    with coldloop.start(mode="realtime", out=tmp_path / "run", overrides=overrides) as run:
        run.wait(0.3)
        changed_s = run.set({"beta_air": 0.45})
        run.wait(0.3)
    recording = run.recording
    assert recording.summary["transport"] == "udp"
    assert recording["time_s"][recording["beta_air"] == 0.45][0] == pytest.approx(changed_s)
    assert np.isfinite(recording["cmd_step"]).any()
    assert "SAME" in call(tmp_path, "replay", "run")


def test_a_script_holds_a_lockstep_run_over_udp_and_then_finishes_it(compiled, tmp_path, default_run):
    script = """
import time, coldloop
run = coldloop.start(mode="lockstep", out="run", overrides={"link.transport": "udp"})
time.sleep(0.5)
run.finish()
"""
    # In a process of its own, so that a hang fails this test alone.
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=PATIENCE_S)
    recording = coldloop.load(tmp_path / "run")
    assert (recording.summary["status"], recording.summary["transport"]) == ("passed", "udp")
    assert_same_columns(recording, default_run)
