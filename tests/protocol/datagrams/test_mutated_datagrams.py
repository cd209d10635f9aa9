"""100,000 mutated, replayed and stray datagrams at each end, among the genuine ones of a run, through real sockets."""

import random
from collections import Counter

import numpy as np

from coldloop._base.arrays import NEVER
from coldloop._base.clock import system_clock
from coldloop._base.jit import bind
from coldloop.ecu_client import responder
from coldloop.ecu_client.control_step import ecu_state, respond
from coldloop.plant_server.rig.columns import CMD_STEP
from coldloop.protocol import frames
from coldloop.protocol.address import Address
from coldloop.protocol.datagrams.ecu_end import EcuEnd
from coldloop.protocol.ecu_session import new_session
from coldloop.protocol.link import PeerLink
from coldloop.protocol.link_kernels import link_state
from coldloop.protocol.tick_frames import new_sensor_frame, read_sensor_frame
from tests.datagrams import UdpPlant, opened, sealed, udp_socket, waiting
from tests.support import job_of, seal
from tests.virtual import SESSION, STEADY_WORDS, VirtualRun

TICKS, EACH_TICK = 2000, 50


def hostile(wild, taken, reflected, dice):
    """Return why a datagram must be dropped, and the datagram. ``wild`` is authentic, new, and must never be taken."""
    if (roll := dice.random()) < 0.1:
        return "stray", dice.choice([wild, dice.choice(taken)])
    if roll < 0.4:
        return "replayed", dice.choice(taken[-dice.choice([1, 50, len(taken)]) :])
    if roll < 0.45:
        return "forged", dice.choice([reflected, b"", wild[: dice.randrange(30)], wild + bytes(dice.randint(1, 3000))])
    if roll < 0.55:  # An old frame under a new counter.
        return "forged", wild[:8] + dice.choice(taken)[8:]
    data = bytearray(wild)
    while data == wild:
        for _ in range(dice.randint(1, 3)):
            at = dice.randrange(len(data))
            data[at : at + dice.randint(0, 2)] = dice.randbytes(dice.randint(0, 2))
    return "forged", bytes(data)


def test_the_plant_applies_exactly_the_genuine_commands():
    dice, sent = random.Random(3), Counter()
    with UdpPlant() as plant, udp_socket() as stranger:
        plant.open()
        taken = [sealed(plant.offer["key_to_plant"], 1, b"")]
        for tick in range(TICKS):
            plant.exchange.ask(tick, 0)
            (sensor_frame,), row = waiting(plant.udp), plant.rig.state.rows[tick]
            wild = plant.datagram(VirtualRun.command_frame(frames.COMMAND, tick, (65535, 65535, 65535)))
            for _ in range(EACH_TICK):
                cause, datagram = hostile(wild, taken, sensor_frame, dice)
                plant.send(datagram, stranger if cause == "stray" else None)
                plant.exchange.listen(0)
                sent[cause] += 1
            assert np.isnan(row[CMD_STEP])
            taken.append(plant.datagram(VirtualRun.command_frame(frames.COMMAND, tick, STEADY_WORDS)))
            plant.send(taken[-1])
            assert plant.exchange.listen(0, for_command=True) == frames.COMMAND
            assert tuple(row[plant.rig.core["command_words_at"] :][:3]) == STEADY_WORDS
        assert plant.exchange.dropped() == sent
    assert sent.total() == 100_000


def test_the_ecu_answers_exactly_the_genuine_questions_as_if_there_were_no_others():
    dice, sent, job = random.Random(4), Counter(), job_of({"link.transport": "udp"}, "lockstep")
    setup, controller, to_ecu, to_plant = job.plan.setup, job.build_controller(), b"e" * 32, b"p" * 32
    undisturbed, sensor_frame = ecu_state(job.build_controller(), setup), new_sensor_frame(setup, controller.info)
    settings = np.array([0, 0, 0, *(tunable.value for tunable in controller.info.tunables)]).tobytes()

    def asking(tick, words):
        return seal(frames.SENSORS, SESSION, tick, 0, np.array(words, "<u2").tobytes(), settings, tick - 1, 1, 1, 0)

    with udp_socket() as plant, udp_socket() as stranger, PeerLink(Address(*plant.getsockname())) as link:
        state = link_state(link)
        parts = new_session(SESSION, setup), system_clock(), state, ecu_state(controller, setup)
        serve = bind(responder.serve, responder.responder_of(*parts, new_sensor_frame(setup, controller.info)), 0, 0)
        end = EcuEnd(state.port, link.address, SESSION)
        offer = {"attempt": end.wish.attempt, "key_to_ecu": to_ecu, "key_to_plant": to_plant, "size": 0}
        end.take_offer([frames.OFFER, SESSION, 0, 0, offer])
        end.knock(0, is_running=False)
        command_frame, ecu = plant.recvfrom(2000)
        plant.sendto((taken := [sealed(to_ecu, 1, seal(frames.KNOCK, SESSION, 0, 0, b""))])[0], ecu)
        assert serve(NEVER, 0) == responder.OTHER_FRAME
        end.take(frames.decode(state.received()[1]), owes_an_answer=False)
        for tick in range(TICKS):
            wild = sealed(to_ecu, 2 * tick + 2, asking(tick, [65535] * 5))
            for _ in range(EACH_TICK):
                cause, datagram = hostile(wild, taken, command_frame, dice)
                (stranger if cause == "stray" else plant).sendto(datagram, ecu)
                assert serve(NEVER, 0) == responder.TIME_UP
                sent[cause] += 1
            assert waiting(plant) == waiting(stranger) == []
            frame = asking(tick, [16384, 20480 + tick, 13000, 18350, 37000])
            taken.append(sealed(to_ecu, 2 * tick + 3, frame))
            plant.sendto(taken[-1], ecu)
            serve(0, NEVER)
            (command_frame,) = waiting(plant)
            assert read_sensor_frame(np.frombuffer(frame, np.uint8).copy(), sensor_frame)
            assert respond(undisturbed, sensor_frame) == 0
            assert opened(to_plant, command_frame)[:5] == [
                frames.COMMAND,
                SESSION,
                tick,
                0,
                undisturbed.command_frame.words.astype("<u2").tobytes(),
            ]
        end.close()
        assert end.dropped() == sent
    assert sent.total() == 100_000
