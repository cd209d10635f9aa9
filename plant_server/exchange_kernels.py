"""The plant's compiled end of a tick: ask the ECU, take its answer, and time each stage."""

from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Bytes, Floats, Integers, Record, record
from coldloop._base.clock import now_ns, spin_until, yield_cpu
from coldloop._base.jit import call, inner, kernel
from coldloop.plant_server.rig.columns import SENT
from coldloop.plant_server.rig.commands import TOO_OLD, decode_command, schedule
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.rig.sampling import sample
from coldloop.plant_server.rig.state import RigState
from coldloop.plant_server.rig.stepping import advance
from coldloop.protocol import link_kernels
from coldloop.protocol.frames import COMMAND, ECHO
from coldloop.protocol.link_kernels import LinkState
from coldloop.protocol.packing import copy_bytes
from coldloop.protocol.plant_session import admit, expect_answer, is_ecu
from coldloop.protocol.tick_frames import read_command_frame, write_sensor_frame

#: What ends a wait. A wait for COMMAND or ECHO ends with that; any wait ends with one of these.
TIME_UP, OTHER_FRAME, NOT_SENT, PLANT_FAULT = 0, -1, -2, -3
#: In place of a tick. One kernel serves every way, because each kernel takes seconds to compile.
ONLY_LISTEN, AWAIT_COMMAND = -1, -2
_CACHE_LINE_DOUBLES = 8
_CORE = np.dtype(
    [(name, "i8") for name in ("paced", "start_ns", "tick_ns", "declared_lag_ns", "catch_up_ns", "is_asked")]
    # When the open probe was sent, if one is; how many have been answered; and how long the next may take.
    + [(name, "i8") for name in ("warm_up_end_ns", "probed_ns", "probes", "probe_needs_ns", "touched")]
    # The model's own functions, if it can be warmed up.
    + [(name, "i8") for name in ("step_address", "observe_address")]
)


class ExchangeState(NamedTuple):
    """All that the kernels here work on."""

    core: Record
    session: Record
    clock: Record
    link: LinkState
    rig: RigState
    #: For each tick that may yet be answered: when it was sampled, stepped and encoded.
    stamps_ns: Integers
    #: The model's memory, and room for a warm-up's copy of it and for what that gives.
    model: Bytes
    spare_model: Bytes
    spare_outputs: Floats


def exchange_state(session: Record, clock: Record, link: LinkState, rig: Rig, paced: bool) -> ExchangeState:
    """Put a rig on a link."""
    tick_ns = rig.steps_per_tick * rig.core["step_ns"]
    core = record(_CORE, paced=paced, tick_ns=tick_ns, declared_lag_ns=rig.declared_lag_ns)
    rig.state.sensor_frame.head["session"] = session["session"]
    stamps_ns = np.zeros((rig.core["answer_window_ticks"] + 1, 3), np.int64)
    plant, model = rig.plant, np.zeros(0, np.uint8)
    if plant.can_warm_up:
        core["step_address"], core["observe_address"] = plant.step_address, plant.observe_address
        model = plant.memory.view(np.uint8)
    spare_outputs = np.zeros(len(plant.outputs) + len(plant.details))
    return ExchangeState(core, session, clock, link, rig.state, stamps_ns, model, model.copy(), spare_outputs)


@inner
def _take_command(state: ExchangeState, received_ns: int) -> None:
    core, rig, head = state.core[0], state.rig, state.rig.command_frame.head[0]
    rig.core[0].ecu = state.session[0].admissions
    if not core.paced:
        schedule(rig, core.declared_lag_ns)
        return
    held_ns = now_ns(state.clock)
    added_ns = schedule(rig, held_ns - core.start_ns - head.tick * core.tick_ns)
    if added_ns == TOO_OLD:
        state.session[0].stale += 1
    if added_ns < 0:
        return
    sampled_ns, stepped_ns, encoded_ns = state.stamps_ns[head.tick % len(state.stamps_ns)]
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


@inner
def listen(state: ExchangeState, awaited: int, spin_until_ns: int, until_ns: int) -> int:
    """Take answers until the awaited kind, a frame that is no answer (left in the link), or a time.

    A COMMAND is the awaited one only if it answers the last tick that was asked.
    """
    session, socket, command_frame = state.session[0], state.link.core[0], state.rig.command_frame
    head = command_frame.head[0]
    in_haste = awaited != 0 and spin_until_ns > 0 and state.core[0].paced != 0
    while True:
        found = link_kernels.receive(state.link, in_haste)
        received_ns = now_ns(state.clock)
        if found == link_kernels.FRAME:
            if not read_command_frame(state.link.inbox[: socket.size], command_frame):
                return OTHER_FRAME
            # Only the ECU has the keys of a datagram.
            is_ecus = socket.origin == link_kernels.DATAGRAM or is_ecu(session, state.link.peer[: socket.peer_size])
            if admit(session, is_ecus, head, decode_command(state.rig), received_ns):
                if head.kind == COMMAND:
                    _take_command(state, received_ns)
                if head.kind == awaited and (awaited != COMMAND or head.tick == session.asked_tick):
                    return awaited
        if received_ns >= until_ns:
            return TIME_UP
        if found == link_kernels.NOTHING:
            if received_ns < spin_until_ns:
                yield_cpu(state.clock)
            elif not in_haste:
                link_kernels.sleep(state.link, state.clock, until_ns - received_ns)
        in_haste = in_haste and received_ns < spin_until_ns


@kernel
def catch_up(state: ExchangeState, to_step: int, is_over: bool) -> int:
    """Integrate up to a step. Until the run is over, only those that have begun, which no command can reach."""
    core, rig, began_ns = state.core[0], state.rig.core[0], now_ns(state.clock)
    begun_steps = (began_ns - core.start_ns) // rig.step_ns + 1
    fault = advance(state.rig, to_step if is_over else min(begun_steps, to_step))
    core.catch_up_ns += now_ns(state.clock) - began_ns
    return fault


@inner
def _warm_up(state: ExchangeState, tick: int) -> None:
    """Bring into the caches what no probe uses: the model's code, and the tick's row."""
    core, rig = state.core[0], state.rig
    if core.step_address:
        copy_bytes(state.model, state.spare_model)
        call(core.step_address, state.spare_model, rig.actuals, rig.core[0].steps)
        call(core.observe_address, state.spare_model, rig.actuals, state.spare_outputs)
    row = rig.rows[tick % len(rig.rows)]
    for column in range(0, len(row), _CACHE_LINE_DOUBLES):
        core.touched += row[column] > 0


@inner
def ask(state: ExchangeState, tick: int, warm_up: bool, next_within_ns: int) -> int:
    """Sample and send: a probe at once, a tick of a paced run on its deadline. Return 0 if it was sent."""
    core, rig, session = state.core[0], state.rig, state.session[0]
    deadline_ns = core.start_ns + tick * core.tick_ns
    on_deadline = core.paced and not warm_up
    sampled_ns = spin_until(state.clock, deadline_ns if on_deadline else 0)
    if advance(rig, 0 if warm_up else tick * rig.core[0].steps_per_tick):
        return PLANT_FAULT
    stepped_ns = now_ns(state.clock)
    sent = sample(rig, tick, warm_up)
    # A tick that is over before it began is recorded as missed, but not sent: that would be a burst.
    if on_deadline and sampled_ns >= deadline_ns + core.tick_ns:
        sent = 0
    rig.sensor_frame.head[0].next_within_ns = next_within_ns
    size = write_sensor_frame(state.link.outbox, rig.sensor_frame)
    stamps_ns = state.stamps_ns[tick % len(state.stamps_ns)]
    stamps_ns[0], stamps_ns[1], stamps_ns[2] = sampled_ns, stepped_ns, now_ns(state.clock)
    for _ in range(sent):
        link_kernels.send(state.link, session.ecu[: session.ecu_size], size)
        expect_answer(session, sampled_ns, tick, warm_up)
        if not warm_up:
            session.asked_tick = tick
    row, timing_at = rig.rows[tick % len(rig.rows)], rig.core[0].timing_at
    if warm_up:
        _warm_up(state, tick)
    if on_deadline:
        row[SENT], row[timing_at], row[timing_at + 1] = (sent, (sampled_ns - deadline_ns) / 1e3, core.catch_up_ns / 1e3)
        core.catch_up_ns = 0
    return 0 if sent else NOT_SENT


@inner
def _note_echo(core: Record, now: int) -> None:
    """After the first, cold, probe the next takes a fraction of the time."""
    trip_ns = now - core.probed_ns
    core.probe_needs_ns, core.probes, core.probed_ns = 2 * trip_ns if core.probes else trip_ns // 3, core.probes + 1, 0


@kernel
def ask_and_listen(state: ExchangeState, tick: int, next_within_ns: int, spin_until_ns: int, until_ns: int) -> int:
    """`ask` for a tick's COMMAND and `listen` for it, or only listen. No interpreted code runs in between.

    Until ``warm_up_end_ns`` it first probes, for as long as another round trip fits; a late command is then still
    in time. After `OTHER_FRAME`, and unless ``is_asked``, the same call goes on where this one left off.
    """
    core = state.core[0]
    core.is_asked = tick < 0
    while True:
        now = now_ns(state.clock)
        is_warm_up = tick >= 0 and now < core.warm_up_end_ns
        asks, awaited = tick >= 0, 0 if tick == ONLY_LISTEN else COMMAND
        within_ns, spin_ns, end_ns = next_within_ns, spin_until_ns, until_ns
        if is_warm_up:
            asks = core.probed_ns == 0 and now + core.probe_needs_ns < core.warm_up_end_ns
            core.probed_ns = now if asks else core.probed_ns
            awaited, end_ns = ECHO, core.warm_up_end_ns
            within_ns = core.start_ns + tick * core.tick_ns - now if spin_until_ns else 0
            spin_ns = end_ns if spin_until_ns or not core.probed_ns else 0
        if asks:
            core.is_asked = not is_warm_up
            outcome = ask(state, tick, is_warm_up, within_ns)
            if outcome:
                return outcome
            if spin_ns:
                yield_cpu(state.clock)
        outcome = listen(state, awaited, spin_ns, end_ns)
        if outcome == OTHER_FRAME or not is_warm_up:
            return outcome
        if outcome == ECHO and core.probed_ns:
            _note_echo(core, now_ns(state.clock))
