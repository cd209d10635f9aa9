"""The real-time loop on a virtual clock, with the test in the script's place."""

import socket
from multiprocessing.connection import Connection

import numpy as np
import pytest

from coldloop.plant_server.run_metadata import ending_of, header_of
from coldloop.plant_server.script.messages import Descriptors, Leave, ScheduledChange
from coldloop.plant_server.script.port import ScriptPort
from tests.virtual import MS, US, VirtualRun

AFR_OFFSET = 0


@pytest.fixture
def scripted():
    ours, theirs = socket.socketpair()

    def make(round_trip=lambda tick: 100 * US):
        run = VirtualRun({"run.duration_s": 1}, round_trip)
        run.exchange.script = ScriptPort(Descriptors(theirs.fileno(), -1), run.rig, header_of(run.rig, {}))
        script.recv()
        return run, script

    with theirs, Connection(ours.detach()) as script:
        yield make


def test_a_booked_change_lands_on_its_tick_even_if_the_plant_stalls_over_it(scripted):
    run, script = scripted()
    script.send((1, ScheduledChange({AFR_OFFSET: 0.5}, 20)))
    run.clock.at(run.time_of(18) + 5 * MS, lambda: run.clock.stall(90 * MS))
    run.clock.at(run.time_of(30) + 5 * MS, lambda: script.send((2, ScheduledChange({AFR_OFFSET: 1}))))
    run.clock.at(run.time_of(40) + 5 * MS, lambda: script.send((3, ScheduledChange({AFR_OFFSET: 2}, 40))))
    data = run.run()
    assert data["missed"][20] == 1
    assert data["afr_ref_offset"].tolist() == [0] * 20 + [0.5] * 11 + [1] * 19
    assert [script.recv() for _ in range(2)] == [(1, 20), (2, 31)]
    assert "0.8 s has passed" in script.recv()[1]


def test_the_plant_keeps_its_deadlines_whatever_the_script_does_and_ends_when_it_leaves(scripted):
    run, script = scripted()
    run.clock.at(run.time_of(25) + 5 * MS, lambda: script.send((1, Leave())))
    data, ending = run.run(), ending_of(run.rig, run.exchange.script, run.reason or "", {})
    assert (len(data["tick"]), data["missed"].sum()) == (26, 0)
    assert data["jitter_us"].max() < 10
    assert np.isfinite(data["cmd_delay_s"]).all()
    assert (ending.completed, ending.by_script, ending.reason) == (True, True, "the script ended the run at 0.52 s")


def test_a_tick_can_be_read_once_it_has_its_answer_or_the_next_is_due(scripted):
    (run, _), readable = scripted(lambda tick: 12 * MS if tick == 10 else 100 * US), []
    for tick, after_ms in ((9, 1), (10, 8), (10, 19)):
        run.clock.at(run.time_of(tick) + after_ms * MS, lambda: readable.append(int(run.rig.core["readable_ticks"])))
    run.run()
    assert readable == [10, 10, 11]


def test_a_script_that_is_gone_aborts_the_run(scripted):
    run, script = scripted()
    run.clock.at(run.time_of(5), script.close)
    run.run()
    assert run.reason == "the script's process has gone"
