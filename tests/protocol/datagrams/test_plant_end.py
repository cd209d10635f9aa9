"""Whom the plant sends datagrams to, which it takes, and when it falls back on ZeroMQ."""

from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coldloop._base.errors import RunAborted
from coldloop.plant_server.lockstep import run_lockstep
from coldloop.plant_server.realtime import run_realtime
from coldloop.plant_server.run_metadata import header_of
from coldloop.protocol import frames, tick_frames
from coldloop.protocol.datagrams.kernels import MAX_DATAGRAM, WINDOW
from coldloop.protocol.messages import EcuInfo
from tests.datagrams import UdpPlant, sealed, udp_socket, waiting
from tests.support import job_of, seal
from tests.virtual import MS, SESSION, VirtualClock, VirtualRun


@pytest.fixture
def plant():
    with UdpPlant() as made:
        yield made


def test_nothing_is_sent_to_an_address_that_has_not_proved_itself(plant):
    knock = seal(frames.KNOCK, SESSION, 1, 0, bytes(200))
    plant.send(sealed(bytes(32), 1, knock))  # Before there are keys.
    plant.ready(datagrams={"attempt": 1})
    plant.send(sealed(bytes(32), 2, knock))
    plant.send(sealed(plant.offer["key_to_ecu"], 3, knock))
    with udp_socket("127.0.0.2") as elsewhere:
        plant.knock(1, elsewhere)
        plant.exchange.send_heartbeat()
        plant.exchange.ask(0, 0)
        assert waiting(elsewhere) == waiting(plant.udp) == []
    assert not plant.end.is_settled
    assert plant.exchange.dropped() == {"stray": 2, "forged": 2}

    plant.knock()
    (reply,) = plant.heard()
    assert (reply[0], plant.end.is_settled) == (frames.KNOCK, False)
    assert len(seal(*reply)) >= plant.offer["size"]
    with udp_socket() as other_port:
        plant.knock(1, other_port)
        assert waiting(other_port) == []
    plant.knock(1)
    assert plant.end.is_settled
    assert plant.exchange.dropped() == {"stray": 3, "forged": 2}


def test_each_ecu_gets_keys_of_its_own_which_no_monitor_sees(plant):
    first = plant.ready(datagrams={"attempt": 1})[1]
    assert plant.ready(datagrams={"attempt": 1})[1] == first
    plant.knock()
    plant.heard()
    old = plant.datagram(seal(frames.KNOCK, SESSION, 1, 0, b""))
    second = plant.ready(datagrams={"attempt": 2})[1]
    assert len({offer[key] for offer in (first, second) for key in ("key_to_ecu", "key_to_plant")}) == 4
    plant.send(old)
    plant.serve()
    plant.exchange.send_heartbeat()
    assert (waiting(plant.udp), plant.exchange.dropped()) == ([], {"forged": 1})
    header = header_of(plant.rig, {}).model_copy(update={"ecu": plant.session.ecu_info})
    assert b"key_to" not in frames.encode_body(frames.HEADER, SESSION, header)
    assert type(plant.session.ecu_info) is EcuInfo


@given(st.lists(st.integers(3, 3 * WINDOW) | st.sampled_from([0, 2**40, 2**63 - 1, 2**63]), max_size=40))
def test_a_counter_is_taken_once_and_only_within_the_window(shared_plant, counters):
    plant, seen = shared_plant, {1}
    plant.ready(datagrams={"attempt": plant.offer.get("attempt", 0) + 1})
    for counter in (1, *counters):
        plant.send(sealed(plant.offer["key_to_plant"], counter, seal(frames.KNOCK, SESSION, 0, 0, b"")))
        plant.serve()
        is_new = counter == 1 or (0 < counter < 2**63 and counter not in seen and counter > max(seen) - WINDOW)
        assert len(plant.heard()) == is_new
        seen |= {counter} if is_new else set()


@pytest.fixture(scope="module")
def shared_plant():
    with UdpPlant() as made:
        yield made


WIDE = {"horizon": 16, "diagnostics": [{"name": f"d{i}"} for i in range(32)]}


@pytest.mark.parametrize(
    ("ready", "problem"),
    [({}, "the ECU has no UDP link"), ({"datagrams": {"attempt": 1, "problem": "got no answer"}}, "the ECU got no")],
)
def test_the_run_falls_back_on_zeromq_and_says_why(plant, ready, problem):
    assert plant.ready(**ready)[0] == frames.WAIT
    assert plant.end.is_settled
    assert not plant.end.begin()
    plan = plant.job.plan.over_zeromq(plant.end.problem)
    assert (plan.setup.transport, plan.brief.scenario["link"]["transport"]) == ("zeromq", "udp")
    assert problem in plan.brief.notes[-1]
    plant.exchange.ask(0, 0)
    assert plant.dealer.poll(10_000)


def test_a_port_that_is_taken_is_a_reason_to_fall_back():
    with ExitStack() as held, UdpPlant(before=lambda link: held.enter_context(udp_socket(*link.address))) as plant:
        assert plant.ready(datagrams={"attempt": 1})[0] == frames.WAIT
        assert not plant.end.begin()
        assert f"the plant cannot use UDP port {plant.link.address.port}" in plant.end.problem


def test_a_command_that_could_fragment_is_refused_beforehand(plant):
    setup = plant.job.plan.setup
    signals = setup.signals.model_copy(update={"actuators": setup.signals.actuators[:1] * 32})
    plant.end._setup = setup.model_copy(update={"signals": signals})
    assert plant.ready(datagrams={"attempt": 1}, **WIDE)[0] == frames.WAIT
    assert "a frame may take 1392 bytes, and a datagram holds 1208" in plant.end.problem


def test_no_frame_is_longer_than_was_reckoned():
    setup, info, data = job_of().plan.setup, EcuInfo(name="", **WIDE), np.zeros(MAX_DATAGRAM, np.uint8)
    command_frame = tick_frames.new_command_frame(setup, info)
    command_frame.head.view(np.int64)[:-1] = 2**62
    assert tick_frames.finish_command_frame(
        data, tick_frames.begin_command_frame(data, command_frame), command_frame
    ) == tick_frames.longest_frame(setup, info)
    sensor_frame = tick_frames.new_sensor_frame(setup, EcuInfo(name=""))
    sensor_frame.head.view(np.int64)[:] = 2**62
    assert tick_frames.write_sensor_frame(data, sensor_frame) == tick_frames.longest_frame(setup, EcuInfo(name=""))


def test_a_run_over_udp_takes_no_ecu_and_no_command_over_zeromq(plant):
    plant.open()
    plant.exchange.ask(0, 0)
    plant.dealer.send(VirtualRun.command_frame(frames.COMMAND, 0))
    plant.ready(datagrams={"attempt": 1})
    assert (plant.session.state["answered_tick"], plant.exchange.dropped()) == (-1, {"malformed": 1})
    plant.session.state["heard_ns"] = 0
    kind, refusal = plant.ready(plant.new_dealer())
    assert (kind, refusal["cause"]) == (frames.REFUSE, "invalid")
    assert "This run goes over UDP, but the ECU has no UDP link" in refusal["reason"]


def answering(mode, hears):
    """A plant on a virtual clock, whose ECU answers each frame of which ``hears(kind, sequence)``."""

    def poll():
        for kind, _, sequence, *_ in plant.heard() if plant.end.is_settled else ():
            if hears(kind, sequence) and (kind != frames.WAIT or sequence):
                is_wait = kind == frames.WAIT
                frame = seal(kind, SESSION, sequence, 0) if is_wait else VirtualRun.command_frame(kind + 1, sequence)
                clock.at(clock.now_ns + MS // 10, lambda frame=frame: plant.send(plant.datagram(frame)))

    clock = VirtualClock()
    plant = UdpPlant({"run.duration_s": 0.2, "link.timeout_s": 1}, mode, clock.record)
    plant.open()
    clock.poll, plant.clock = poll, clock
    return plant


def test_a_run_whose_last_questions_are_lost_is_complete_if_its_ecu_lives():
    with answering("realtime", lambda kind, tick: tick < 8 or kind == frames.WAIT) as plant:
        run_realtime(plant.exchange, shares_core=True)
        assert plant.rig.ring.rows(0, 10)[:, 3].tolist() == [0] * 8 + [1, 1]


def test_a_run_whose_ecu_is_gone_before_the_last_tick_is_not():
    with (
        answering("realtime", lambda kind, tick: tick < 9 and kind != frames.WAIT) as plant,
        pytest.raises(RunAborted, match="silent for 1 s"),
    ):
        run_realtime(plant.exchange, shares_core=True)


def test_lockstep_soon_asks_again_for_what_was_lost():
    asked = []
    with answering("lockstep", lambda kind, tick: asked.append(tick) or asked.count(tick) == 3) as plant:
        began_ns = plant.clock.now_ns
        run_lockstep(plant.exchange)
        assert not plant.rig.ring.rows(0, 10)[:, 3].any()
        assert plant.clock.now_ns - began_ns < 10 * 12 * MS
