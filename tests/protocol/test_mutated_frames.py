"""100,000 frames, changed at random, through the real sockets and loops of the plant and of the ECU."""

import random
import zlib
from functools import partial
from types import SimpleNamespace

import msgpack
import numpy as np

from coldloop._base.arrays import NEVER
from coldloop._base.clock import system_clock
from coldloop._base.jit import bind
from coldloop.ecu_client import responder
from coldloop.ecu_client.control_step import ecu_state
from coldloop.plant_server.exchange_kernels import TIME_UP
from coldloop.plant_server.rig.columns import CMD_STEP
from coldloop.protocol import frames
from coldloop.protocol.ecu_session import new_session
from coldloop.protocol.link_kernels import link_state
from coldloop.protocol.tick_frames import new_sensor_frame
from tests.support import job_of, seal, unseal
from tests.virtual import SESSION, VirtualRun

ODD_VALUES = [
    None,
    True,
    -1,
    -2,
    1,
    78,
    2**31,
    2**63 - 1,
    -(2**63),
    2**64 - 1,
    1.5,
    "x",
    b"",
    bytes(6),
    bytes(7),
    [],
    {},
]


def mutated(fields, dice):
    """Change bytes or fields. Most frames then get a valid checksum, so that they reach the parser."""
    if dice.random() < 0.5:
        fields = list(fields)
        for _ in range(dice.randint(1, 2)):
            at = dice.randrange(len(fields))
            fields[at : at + dice.choice([0, 1, 1, 1, 2])] = dice.sample(ODD_VALUES, dice.choice([0, 1, 1, 1]))
        return seal(*fields)
    data = bytearray(seal(*fields))
    for _ in range(dice.randint(1, 3)):
        at = dice.randrange(len(data))
        data[at : at + dice.randint(0, 2)] = dice.randbytes(dice.randint(0, 2))
    return bytes(data[:-4]) + zlib.crc32(data[:-4]).to_bytes(4, "little") if dice.random() < 0.8 else bytes(data)


def leading_fields(data, count):
    """What the msgpack library reads at the start of a frame with a right checksum."""
    assert zlib.crc32(data[:-4]).to_bytes(4, "little") == data[-4:]
    unpacker = msgpack.Unpacker(max_array_len=2**32 - 1)
    unpacker.feed(data)
    assert unpacker.read_array_header() > count
    return [unpacker.unpack() for _ in range(count)]


def test_the_plant_applies_no_command_but_a_valid_one_for_the_tick_that_it_asked():
    run, dice, applied = VirtualRun({"run.duration_s": 0.02, "adc.bits": 15}), random.Random(1), 0
    exchange, state, row = run.exchange, run.session.state, run.rig.state.rows[0]
    exchange.core["paced"] = False
    run.clock.record[:] = system_clock()
    exchange.ask(0, 0)
    command = unseal(run.command_frame(frames.COMMAND, 0))
    others = [[kind, SESSION, 0, 0, {"protocol": 1, "name": "script"}] for kind in (1, 3, 11, 15)] + [
        [13, SESSION, 0, 0]
    ]
    with run.link:
        for index in range(100_000):
            data = mutated(dice.choice(others) if index % 10 == 0 else command, dice)
            run.ecu.send(data)
            while exchange.listen(0) != TIME_UP:
                pass
            while run.ecu.poll(0):
                run.ecu.recv()
            if not np.isnan(row[CMD_STEP]):
                kind, session, tick, _, words, diagnostics, *numbers = leading_fields(data, 13)
                assert (kind, session, tick, diagnostics) == (frames.COMMAND, SESSION, 0, b"")
                assert all(type(number) is int for number in numbers)
                words = np.frombuffer(words, "<u2")
                assert words.max() < 2**15
                assert row[run.rig.core["command_words_at"] :][:3].tolist() == words.tolist()
                row[CMD_STEP], state["answered_tick"], applied = np.nan, -1, applied + 1
    assert 1000 < applied < 30_000
    assert run.session.dropped().keys() == {"malformed", "foreign", "future", "stale"}


def test_the_ecu_answers_no_frame_but_a_valid_one_of_its_session():
    run, dice, answered = VirtualRun({}), random.Random(2), 0
    job = job_of({"controller.kind": "dsmc2-net"})
    controller, setup, session = job.build_controller(), job.plan.setup, new_session(SESSION, job.plan.setup)
    link = link_state(SimpleNamespace(handle=run.ecu.underlying, fileno=run.ecu.fileno))
    sensor_frame = new_sensor_frame(setup, controller.info)
    state = responder.responder_of(session, system_clock(), link, ecu_state(controller, setup), sensor_frame)
    serve = partial(bind(responder.serve, state, 0, 0), NEVER)
    settings = np.array([0, 0, 0, *(tunable.value for tunable in controller.info.tunables)]).tobytes()
    words = np.array([16384, 20480, 13000, 18350, 37000], "<u2").tobytes()
    with run.link:
        for _ in range(100_000):
            session["answered_tick"], tick = -1, dice.randrange(2000)
            data = mutated([frames.SENSORS, SESSION, tick, 0, words, settings, tick - 1, 1, 1, 0], dice)
            run.link.send(run.session.ecu, data)
            serve(0)
            while serve(0) == responder.OTHER_FRAME:
                pass
            while reply := run.link.receive(0):
                kind, number, asked = leading_fields(data, 10)[:3]
                assert unseal(reply[1])[:3] == [kind + 1, number, asked]
                assert (number, kind in (frames.SENSORS, frames.PROBE), 0 <= asked < 2000) == (SESSION, True, True)
                answered += 1
    assert answered > 1000
