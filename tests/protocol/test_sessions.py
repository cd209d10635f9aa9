import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coldloop.plant_server.rig.columns import NO_ECU
from coldloop.protocol import ecu_session, frames, tick_frames
from coldloop.protocol.plant_session import PlantSession, admit, is_ecu
from tests.support import job_of, seal, unseal

SETUP = job_of().plan.setup
TAKEOVER_NS = 500_000_000


def say(session, peer, kind, body, now_ns=0, number=7):
    """Return the kind and the body of the plant's reply."""
    session.receive(peer, seal(kind, number, 0, 0, body), now_ns)
    to, data = session.outbox.pop()
    assert to == peer
    kind, _, _, _, *rest = unseal(data)
    return kind, rest[0] if rest else None


def test_hello_is_answered_with_all_that_an_ecu_needs_however_often_it_is_said():
    session = PlantSession(7, SETUP)
    for _ in range(3):
        kind, setup = say(session, b"a", frames.HELLO, {"protocol": 1}, number=0)
        assert kind == frames.WELCOME
    assert setup["tick_ns"] == 20_000_000
    assert (
        setup["signals"]["sensors"][1].items()
        >= {"name": "speed_rad_s", "unit": "rad/s", "low": 0, "high": 400, "bits": 16}.items()
    )
    assert setup["controller"]["kind"] == "dsmc2"
    assert session.ecu is None


def test_a_second_ecu_is_refused_until_the_first_falls_silent():
    session = PlantSession(7, SETUP)
    assert say(session, b"a", frames.READY, {"name": "x"})[0] == frames.WAIT
    assert say(session, b"b", frames.READY, {"name": "x"}, TAKEOVER_NS - 1)[1]["cause"] == "busy"
    other = {"name": "y", "diagnostics": [{"name": "z"}]}
    assert say(session, b"b", frames.READY, other, TAKEOVER_NS)[1]["cause"] == "invalid"
    assert session.ecu == b"a"
    assert say(session, b"b", frames.READY, {"name": "x"}, TAKEOVER_NS)[0] == frames.WAIT
    assert session.ecu == b"b"


@pytest.mark.parametrize("names", [["afr"], ["a", "a"], ["=1+1"]])
def test_a_diagnostic_may_not_take_another_columns_name(names):
    session = PlantSession(7, SETUP, frozenset({"afr"}))
    body = {"name": "x", "diagnostics": [{"name": name} for name in names]}
    assert say(session, b"a", frames.READY, body)[1]["cause"] == "invalid"


@given(st.lists(st.tuples(st.sampled_from([b"a", b"b", b"aa"]), st.sampled_from([7, 8]), st.integers(-2, 12))))
def test_the_plant_admits_exactly_the_rising_commands_of_its_ecu(commands):
    session, head = PlantSession(7, SETUP), tick_frames.new_command_frame(SETUP, NO_ECU).head[0]
    say(session, b"a", frames.READY, {"name": "x"})
    session.state["asked_tick"], newest, refused = 9, -1, 0
    for peer, number, tick in commands:
        head["kind"], head["session"], head["tick"] = frames.COMMAND, number, tick
        expected = peer == b"a" and number == 7 and newest < tick <= 9
        is_from_ecu = is_ecu(session.state[0], np.frombuffer(peer, np.uint8).copy())
        assert admit(session.state[0], is_from_ecu, head, True, 0) == expected
        newest, refused = tick if expected else newest, refused + (not expected)
    assert sum(session.dropped().values()) == refused


@given(
    st.lists(st.tuples(st.sampled_from([frames.SENSORS, frames.PROBE]), st.sampled_from([7, 8]), st.integers(-2, 25)))
)
def test_the_ecu_chooses_the_newest_sensor_frame_of_its_session(waiting):
    state, head = (
        ecu_session.new_session(7, SETUP.model_copy(update={"ticks": 20}))[0],
        tick_frames.new_sensor_frame(SETUP, NO_ECU).head[0],
    )
    state["answered_tick"] = 5
    for head["kind"], head["session"], head["tick"] in waiting:
        ecu_session.choose(state, head, 0)
    valid = [(kind, tick) for kind, number, tick in waiting if number == 7 and 5 <= tick < 20]
    if sensors := [tick for kind, tick in valid if kind == frames.SENSORS]:
        assert (state["chosen_kind"], state["chosen_tick"]) == (frames.SENSORS, max(sensors))
    else:
        assert state["chosen_kind"] == (frames.PROBE if valid else ecu_session.NOTHING)


@pytest.mark.parametrize("drift", [-1e-4, 0, 1e-4])
def test_the_ecu_drops_frames_that_queued_up_whatever_its_clock_reads(drift):
    setup = job_of({"run.duration_s": 10_000}, "realtime").plan.setup
    state, head = ecu_session.new_session(7, setup)[0], tick_frames.new_sensor_frame(SETUP, NO_ECU).head[0]
    head["kind"], head["session"] = frames.SENSORS, 7

    def is_chosen(tick, at_tick):
        head["tick"], state["chosen_kind"] = tick, ecu_session.NOTHING
        return ecu_session.choose(state, head, round(10**15 + at_tick * 20e6 * (1 + drift)))

    assert all(is_chosen(tick, tick) for tick in range(0, 400_000, 1000))
    assert [tick for tick in range(400_000, 400_101) if is_chosen(tick, 400_100)] == list(range(400_088, 400_101))


def test_with_a_long_tick_the_time_between_ticks_is_no_silence():
    session = PlantSession(7, job_of({"run.tick_s": 1}).plan.setup)
    say(session, b"a", frames.READY, {"name": "x"})
    assert say(session, b"b", frames.READY, {"name": "x"}, 999_000_000)[1]["cause"] == "busy"
