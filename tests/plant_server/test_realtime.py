import time
from dataclasses import replace

import numpy as np
import pytest

from coldloop.plant_server.run_metadata import header_of
from coldloop.protocol import frames
from tests.support import assert_same_columns, seal
from tests.virtual import MS, SESSION, US, VirtualRun

SHORT = {"run.duration_s": 0.4}


@pytest.mark.parametrize("shares_core", [True, False])
def test_late_wake_ups_neither_drift_nor_show_as_jitter(shares_core):
    run = VirtualRun({"run.duration_s": 2})
    run.clock.oversleep_ns = 700 * US
    data = run.run(shares_core)
    assert len(data["tick"]) == 100
    assert not data["missed"].any()
    assert data["jitter_us"].max() < 2
    assert all(0 < at_ns - run.time_of(tick) < 10 * US for tick, at_ns in run.asked)


def test_a_jump_of_the_wall_clock_changes_nothing(monkeypatch):
    run = VirtualRun(SHORT)

    def jump():
        run.clock.wall_offset_ns = -3600 * 10**9
        monkeypatch.setattr(time, "time_ns", lambda: 0)
        monkeypatch.setattr(time, "time", lambda: 0.0)

    run.clock.at(run.time_of(5) + MS, jump)
    data = run.run()
    assert (len(data["tick"]), data["missed"].sum()) == (20, 0)
    assert data["jitter_us"].max() < 2
    assert run.clock.clock_ids == {time.CLOCK_MONOTONIC}


@pytest.mark.parametrize("shares_core", [True, False])
@pytest.mark.parametrize("tick_s", [0.02, 0.001])
def test_the_plant_sleeps_for_most_of_each_tick_even_with_no_answers(shares_core, tick_s):
    run = VirtualRun({"run.duration_s": 0.4, "run.tick_s": tick_s}, lambda tick: None)
    run.run(shares_core)
    assert run.clock.slept_ns > (0.85 if tick_s == 0.02 else 0.6) * 440 * MS


@pytest.mark.parametrize(("round_trip_us", "steps"), [(100, 1), (950, 1), (1050, 2), (7500, 8), (19_900, 20)])
def test_a_command_takes_effect_at_the_first_step_after_it_arrives(round_trip_us, steps):
    data = VirtualRun(SHORT, lambda tick: round_trip_us * US).run()
    assert (data["cmd_step"] == 20 * data["tick"] + steps).all()
    assert (data["cmd_delay_s"][:-1] == steps / 1000).all()
    assert not data["missed"].any()
    assert data["loop_latency_us"] == pytest.approx(round_trip_us, abs=15)


def test_rehearsals_leave_the_model_as_it_was():
    run = VirtualRun(SHORT)
    data = run.run()
    assert len(run.heard_ns) > 2 * len(run.asked)
    cold = VirtualRun(SHORT, change_plant=lambda plant: replace(plant, can_warm_up=False)).run()
    assert_same_columns(data, cold)


def test_a_late_command_is_counted_and_the_last_output_is_held_until_it_comes():
    data = VirtualRun(SHORT, lambda tick: {5: 25_500 * US, 6: None}.get(tick, 100 * US)).run()
    assert np.flatnonzero(data["missed"]).tolist() == [5, 6]
    assert data["cmd_delay_s"][5] == 0.026
    assert np.isnan(data["spark_cmd_deg"][6])
    assert data["jitter_us"].max() < 2


def test_a_command_that_a_newer_one_has_overtaken_is_dropped():
    run = VirtualRun(SHORT, lambda tick: 30 * MS if tick == 5 else 100 * US)
    data = run.run()
    assert np.isnan(data["cmd_step"][5])
    assert run.session.dropped() == {"stale": 1}


def test_a_command_older_than_the_limit_is_never_applied():
    run = VirtualRun({"run.duration_s": 1}, lambda tick: 100 * US if tick < 5 else 300 * MS if tick == 5 else None)
    assert np.isnan(run.run()["cmd_delay_s"][5:]).all()
    assert run.session.dropped() == {"stale": 1}


def test_a_stall_counts_against_every_tick_that_it_delayed_and_causes_no_burst():
    run = VirtualRun(SHORT)
    run.clock.at(run.time_of(4) + 10 * MS, lambda: run.clock.stall(75 * MS))
    data = run.run()
    assert data["tick"].tolist() == list(range(20))
    assert data["jitter_us"][5:9] / 1000 == pytest.approx([65, 45, 25, 5], abs=0.1)
    assert np.flatnonzero(data["missed"]).tolist() == [5, 6, 7]
    assert [tick for tick, _ in run.asked] == [0, 1, 2, 3, 4, *range(8, 20)]
    assert data["jitter_us"][9:].max() < 2


def test_the_plants_own_stall_is_not_taken_for_a_silent_ecu():
    run = VirtualRun({"run.duration_s": 2, "link.timeout_s": 0.5})
    run.clock.at(
        run.time_of(4) + 50 * US,
        lambda: run.clock.stall(1000 * MS) or run.ecu.send(run.command_frame(frames.COMMAND, 4)),
    )
    run.run()
    assert run.reason is None


def test_a_silent_ecu_ends_the_run_after_the_stated_time():
    run = VirtualRun({"run.duration_s": 4, "link.timeout_s": 1}, lambda tick: 100 * US if tick < 10 else None)
    assert len(run.run()["tick"]) == 61
    assert "silent for 1 s" in run.reason


def test_frames_that_break_the_rules_are_counted_and_never_applied():
    run = VirtualRun(SHORT, lambda tick: None if tick == 5 else 100 * US)
    stranger, wild = run.connect(), (65535, 65535, 65535)
    good = run.command_frame(frames.COMMAND, 5, wild)

    def misbehave():
        stranger.send(good)
        run.ecu.send(run.command_frame(frames.COMMAND, 5, wild, session=78))
        run.ecu.send(run.command_frame(frames.COMMAND, 6, wild))
        run.ecu.send(run.command_frame(frames.COMMAND, 4, wild))
        run.ecu.send(run.command_frame(frames.COMMAND, 5, wild[:2]))
        run.ecu.send(good[:-1] + bytes([good[-1] ^ 1]))
        run.ecu.send_multipart([good, good])
        run.ecu.send(b"")

    run.clock.at(run.time_of(5) + 2 * MS, misbehave)
    assert np.nanmax(run.run()["air_cmd_kg_s"]) < 0.02
    assert run.session.dropped() == {"foreign": 2, "future": 1, "stale": 1, "malformed": 4}


def test_an_injected_outage_does_not_look_like_a_dead_plant_even_with_no_time_for_probes():
    run = VirtualRun({"run.duration_s": 1, "run.tick_s": 0.001, "faults.cut": {"kind": "outage", "start_s": 0.1}})
    run.run()
    assert np.diff([*run.heard_ns, run.clock.now_ns]).max() < 110 * MS


def test_with_a_long_tick_a_monitor_that_keeps_asking_is_answered_in_every_tick():
    run = VirtualRun({"run.duration_s": 4, "run.tick_s": 1})
    monitor = run.connect()
    run.exchange.telemetry.begin(header_of(run.rig, {}), run.rig.ring)
    for half in range(8):
        run.clock.at(run.time_of(0) + (500 * half + 450) * MS, lambda: monitor.send(seal(frames.FETCH, SESSION, 0, 0)))
    answers = []
    run.clock.at(run.time_of(3) + 100 * MS, lambda: answers.extend(iter(lambda: monitor.poll(0) and monitor.recv(), 0)))
    run.run()
    assert len(answers) == 3
