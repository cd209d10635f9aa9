import os

import numpy as np
import zmq

import coldloop
from coldloop._base.stop import Stop
from coldloop._monitor.monitor import Monitor, MonitorOptions
from coldloop._results.reader import read_run
from coldloop._results.recorder import Recorder
from coldloop.protocol.address import parse_address
from coldloop.protocol.link import PeerLink
from tests.support import free_address, seal


def test_a_monitor_that_misses_every_wake_up_still_gets_the_whole_run(processes, tmp_path):
    address, (never_readable, unused) = free_address(), os.pipe()
    processes.start("plant", "--bind", address, "--mode", "lockstep", "--wait-for-monitor", "--set", "run.duration_s=4")
    processes.start("ecu", "--plant", address)
    with PeerLink(parse_address(address)) as link:
        link.fileno = lambda: never_readable
        summary = Monitor(link, MonitorOptions(tmp_path), Stop(), print, lambda *_: None).run()
    os.close(never_readable)
    os.close(unused)
    assert (summary["status"], summary["ticks"]["recorded"]) == ("passed", 200)


def test_all_but_the_last_half_second_of_what_the_recorder_has_is_on_disk(compiled, tmp_path):
    run = read_run(coldloop.run(out=tmp_path / "a", overrides={"run.duration_s": 2}).folder)
    rows = np.column_stack([run.data[column.name] for column in run.header.columns])
    recorder = Recorder(tmp_path, run.header, overwrite=False)
    for tick in range(100):
        recorder.add(tick, rows[tick : tick + 1])
        assert len(coldloop.load(tmp_path)["tick"]) > tick - 25


def test_an_oversized_or_senseless_frame_is_counted_and_does_not_disturb_the_run(processes, tmp_path, default_run):
    address = free_address()
    plant = processes.start("plant", "--bind", address, "--mode", "lockstep", "--wait-for-monitor")
    processes.await_output(plant, address)
    with zmq.Context() as context:
        for data in (bytes(100_000), b"hello", bytes(20_000_000)):
            with context.socket(zmq.DEALER) as dealer:
                dealer.linger = 0
                dealer.connect(address)
                dealer.send(data)
                dealer.send(seal(10, 0, 5, 0))
                # The longest is not even read: it costs its sender the connection, which then comes back.
                assert dealer.poll(60_000)
    processes.start("ecu", "--plant", address)
    processes.run("monitor", "--plant", address, "--out", "run")
    run = coldloop.load(tmp_path / "run")
    assert run.summary["dropped_frames"] == {"malformed": 1, "oversized": 1}
    assert (run["afr"] == default_run["afr"]).all()
