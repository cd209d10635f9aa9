"""The ECU's compiled loop: receive, choose, compute, answer."""

from copy import deepcopy
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Bytes, Record, record
from coldloop._base.clock import now_ns, yield_cpu
from coldloop._base.jit import bytes_of, inner, kernel
from coldloop.ecu_client.control_step import BAD_WORDS, EcuState, respond
from coldloop.protocol import link_kernels, tick_frames
from coldloop.protocol.ecu_session import NOTHING, choose
from coldloop.protocol.frames import COMMAND, SENSORS
from coldloop.protocol.link_kernels import LinkState
from coldloop.protocol.packing import copy_bytes

#: What `serve` returns, other than a failure of `coldloop.ecu_client.control_step`.
TIME_UP, OTHER_FRAME = 0, 1
# However long the plant says that the next frame will be, the ECU spins for no longer than this.
_MAX_SPIN_NS = 1_000_000
_SPIN_MARGIN_NS = 100_000
# Behind a flood of junk, the ECU looks for a newer sensor frame for no longer than this.
_JUNK_NS = 100_000
_CORE = np.dtype([(name, "i8") for name in ("received_ns", "spin_until_ns", "last_command_size", "has_priority")])


class Responder(NamedTuple):
    """All that `serve` works on."""

    core: Record
    session: Record
    clock: Record
    link: LinkState
    ecu: EcuState
    offered: tick_frames.SensorFrame
    chosen: tick_frames.SensorFrame
    last_command: Bytes


def responder_of(
    session: Record, clock: Record, link: LinkState, ecu: EcuState, offered: tick_frames.SensorFrame
) -> Responder:
    """Put an ECU's state on a link."""
    chosen = deepcopy(offered)
    return Responder(record(_CORE), session, clock, link, ecu, offered, chosen, link.outbox.copy())


@inner
def _answer(r: Responder, decoded_ns: int) -> int:
    core, session, asked, command_frame = r.core[0], r.session[0], r.chosen.head[0], r.ecu.command_frame
    session.chosen_kind = NOTHING
    if asked.kind == SENSORS and asked.tick == session.answered_tick:
        copy_bytes(r.last_command[: core.last_command_size], r.link.outbox)
        link_kernels.send(r.link, r.link.peer, core.last_command_size)
        return 0
    failure = respond(r.ecu, r.chosen)
    if failure:
        return 0 if failure == BAD_WORDS else failure
    computed_ns = now_ns(r.clock)
    at = tick_frames.begin_command_frame(r.link.outbox, command_frame)
    head = command_frame.head[0]
    head.decode_ns, head.control_ns = decoded_ns - core.received_ns, computed_ns - decoded_ns
    head.encode_ns = now_ns(r.clock) - computed_ns
    size = tick_frames.finish_command_frame(r.link.outbox, at, command_frame)
    link_kernels.send(r.link, r.link.peer, size)
    if core.has_priority and r.link.port[0].is_on:
        yield_cpu(r.clock)  # A plant on this core takes the answer first.

    if head.kind == COMMAND:
        copy_bytes(r.link.outbox[:size], r.last_command)
        session.answered_tick, core.last_command_size = asked.tick, size
    # Waking a core takes longer than answering, so stay awake when the plant says that more is coming.
    core.spin_until_ns = 0
    if asked.next_within_ns > 0:
        core.spin_until_ns = core.received_ns + min(asked.next_within_ns, _MAX_SPIN_NS) + _SPIN_MARGIN_NS
    return 0


@kernel
def serve(r: Responder, soon_ns: int, until_ns: int) -> int:
    """Answer sensor frames until a time, a frame of another kind (left in the link), or a failure.

    After ``soon_ns``, the next command ends it too.
    """
    core, session = r.core[0], r.session[0]
    is_spinning = False
    while True:
        found = link_kernels.receive(r.link, is_spinning or session.chosen_kind != NOTHING)
        received_ns = now_ns(r.clock)
        if found == link_kernels.FRAME:
            if not tick_frames.read_sensor_frame(r.link.inbox[: r.link.core[0].size], r.offered):
                return OTHER_FRAME
            if choose(session, r.offered.head[0], received_ns):
                core.received_ns, r.chosen.head[0] = received_ns, r.offered.head[0]
                copy_bytes(bytes_of(r.offered.words), bytes_of(r.chosen.words))
                copy_bytes(bytes_of(r.offered.settings), bytes_of(r.chosen.settings))
        is_drained = found == link_kernels.NOTHING or received_ns > core.received_ns + _JUNK_NS
        if is_drained and session.chosen_kind != NOTHING and found != link_kernels.FRAME:
            failure = _answer(r, received_ns)
            if failure:
                return failure
            # The caller's own work is best done now, with most of a tick to go.
            if r.chosen.head[0].kind == SENSORS and received_ns >= soon_ns:
                return TIME_UP
            is_spinning = received_ns < core.spin_until_ns
            continue
        is_expected = received_ns < core.spin_until_ns
        # The caller's own work waits for the end of a warm-up, which is when the real frame comes.
        if received_ns >= until_ns + (_MAX_SPIN_NS if is_expected else 0):
            return TIME_UP
        if found == link_kernels.NOTHING:
            if is_expected:
                yield_cpu(r.clock)
            elif not is_spinning:
                link_kernels.sleep(r.link, r.clock, until_ns - received_ns)
        is_spinning = is_expected
