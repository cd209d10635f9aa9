"""The plant's compiled end of a tick: ask the ECU, take its answer, and time each stage."""

from typing import NamedTuple

import numpy as np

from loop_base.arrays import Integers, Record, record
from loop_base.jit import inner, kernel
from loop_clock.clock import now_ns, pause, spin_until
from plant_server.columns import SENT
from plant_server.rig import Rig
from plant_server.rig_kernels import TOO_OLD, advance, decode_command, sample, schedule
from plant_server.rig_state import RigState
from protocol import port
from protocol.frames import COMMAND
from protocol.plant_session import admit, expect_answer
from protocol.port import Port
from protocol.tick_frames import read_answer, write_question

#: What ends a wait. A wait for COMMAND or ECHO ends with that; any wait ends with one of these.
TIME_UP, OTHER_FRAME, NOT_SENT, PLANT_FAULT = 0, -1, -2, -3
_CORE = np.dtype([(name, "i8") for name in ("paced", "start_ns", "tick_ns", "declared_lag_ns", "catch_up_ns")])


class Line(NamedTuple):
    """All that the kernels here work on."""

    core: Record
    session: Record
    clock: Record
    port: Port
    rig: RigState
    #: For each tick that may yet be answered: when it was sampled, stepped and encoded.
    stamps_ns: Integers


def line_of(session: Record, clock: Record, socket: Port, rig: Rig, paced: bool) -> Line:
    """Put a rig on a socket."""
    tick_ns = rig.steps_per_tick * rig.core["step_ns"]
    core = record(_CORE, paced=paced, tick_ns=tick_ns, declared_lag_ns=rig.declared_lag_ns)
    rig.state.question.head["session"] = session["session"]
    stamps_ns = np.zeros((rig.core["answer_window_ticks"] + 1, 3), np.int64)
    return Line(core, session, clock, socket, rig.state, stamps_ns)


@inner
def _take_command(line: Line, received_ns: int) -> None:
    core, rig, head = line.core[0], line.rig, line.rig.answer.head[0]
    rig.core[0].ecu = line.session[0].seats
    if not core.paced:
        schedule(rig, core.declared_lag_ns)
        return
    held_ns = now_ns(line.clock)
    added_ns = schedule(rig, held_ns - core.start_ns - head.tick * core.tick_ns)
    if added_ns == TOO_OLD:
        line.session[0].stale += 1
    if added_ns < 0:
        return
    sampled_ns, stepped_ns, encoded_ns = line.stamps_ns[head.tick % len(line.stamps_ns)]
    # Each duration is read on one host's clock; the wire is what they leave of the round trip.
    wire_ns = received_ns - encoded_ns - head.decode_ns - head.control_ns - head.encode_ns
    durations_ns = (
        held_ns - sampled_ns + added_ns,
        *(stepped_ns - sampled_ns, encoded_ns - stepped_ns, wire_ns + added_ns),
        *(head.decode_ns, head.control_ns, head.encode_ns, held_ns - received_ns),
    )
    row = rig.rows[head.tick % len(rig.rows), rig.core[0].timing_at + 2 :]
    for i in range(len(durations_ns)):
        row[i] = durations_ns[i] / 1e3


@kernel
def listen(line: Line, awaited: int, spin_until_ns: int, until_ns: int) -> int:
    """Take answers until the awaited kind, a frame that is no answer (left in the port), or a time.

    A COMMAND is the awaited one only if it answers the last tick that was asked.
    """
    session, socket, answer = line.session[0], line.port.core[0], line.rig.answer
    head = answer.head[0]
    while True:
        if port.receive(line.port):
            received_ns = now_ns(line.clock)
            if not read_answer(line.port.inbox[: socket.size], answer):
                return OTHER_FRAME
            if admit(session, line.port.peer[: socket.peer_size], head, decode_command(line.rig), received_ns):
                if head.kind == COMMAND:
                    _take_command(line, received_ns)
                if head.kind == awaited and (awaited != COMMAND or head.tick == session.asked_tick):
                    return awaited
            if received_ns >= until_ns:
                return TIME_UP
        elif not pause(line.clock, socket.descriptor, spin_until_ns, until_ns):
            return TIME_UP


@kernel
def catch_up(line: Line, tick: int) -> int:
    """Integrate the steps that have begun, which no command can reach any more, but the tick's last."""
    core, rig, began_ns = line.core[0], line.rig.core[0], now_ns(line.clock)
    begun_steps = (began_ns - core.start_ns) // rig.step_ns + 1
    fault = advance(line.rig, min(begun_steps, tick * rig.steps_per_tick - 1))
    core.catch_up_ns += now_ns(line.clock) - began_ns
    return fault


@inner
def ask(line: Line, tick: int, rehearsal: bool, next_within_ns: int) -> int:
    """Sample and send: a probe at once, a tick of a paced run on its deadline. Return 0 if it was sent."""
    core, rig, session = line.core[0], line.rig, line.session[0]
    deadline_ns = core.start_ns + tick * core.tick_ns
    on_deadline = core.paced and not rehearsal
    sampled_ns = spin_until(line.clock, deadline_ns if on_deadline else 0)
    if advance(rig, 0 if rehearsal else tick * rig.core[0].steps_per_tick):
        return PLANT_FAULT
    stepped_ns = now_ns(line.clock)
    sent = sample(rig, tick, rehearsal)
    # A tick that is over before it began is recorded as missed, but not sent: that would be a burst.
    if on_deadline and sampled_ns >= deadline_ns + core.tick_ns:
        sent = 0
    rig.question.head[0].next_within_ns = next_within_ns
    size = write_question(line.port.outbox, rig.question)
    stamps_ns = line.stamps_ns[tick % len(line.stamps_ns)]
    stamps_ns[0], stamps_ns[1], stamps_ns[2] = sampled_ns, stepped_ns, now_ns(line.clock)
    for _ in range(sent):
        port.send(line.port, session.ecu[: session.ecu_size], size)
        expect_answer(session, sampled_ns, tick, rehearsal)
        if not rehearsal:
            session.asked_tick = tick
    if on_deadline:
        row, timing_at = rig.rows[tick % len(rig.rows)], rig.core[0].timing_at
        row[SENT], row[timing_at], row[timing_at + 1] = (sent, (sampled_ns - deadline_ns) / 1e3, core.catch_up_ns / 1e3)
        core.catch_up_ns = 0
    return 0 if sent else NOT_SENT


@kernel
def exchange(line: Line, tick: int, awaited: int, next_within_ns: int, spin_until_ns: int, until_ns: int) -> int:
    """`ask` for a COMMAND or an ECHO and `listen` for it, with no interpreted code between the two."""
    outcome = ask(line, tick, awaited != COMMAND, next_within_ns)
    return outcome if outcome else listen(line, awaited, spin_until_ns, until_ns)
