"""A link's sockets, for kernels. They call pyzmq's own libzmq, so that a tick runs no interpreted code.

While datagrams carry the ticks, a kernel takes nothing from ZeroMQ. It only tells when a frame is waiting there.
"""

from typing import NamedTuple

import numpy as np
import zmq

from coldloop._base.arrays import Bytes, Record, record
from coldloop._base.clock import MAX_DESCRIPTORS, sleep_on
from coldloop._base.errors import RunAborted
from coldloop._base.jit import call, inner, symbol
from coldloop.protocol.datagrams import kernels as datagrams
from coldloop.protocol.datagrams.port import blank_port
from coldloop.protocol.frames import MAX_FRAME_TO_PLANT
from coldloop.protocol.link import MORE_FOLLOWS, NO_WAIT, PeerLink, PlantLink, zmq_libraries

_FUNCTIONS = ("zmq_send", "zmq_recv", "zmq_getsockopt")
_CORE = np.dtype(
    [(name, "i8") for name in (*_FUNCTIONS, "socket", "descriptor", "routed", "peer_size", "size", "origin")]
    + [("option_size", "i8", (1,)), ("option", "i4", (2,))]
)
_HAS_MORE, _EVENTS, _READABLE = int(zmq.RCVMORE), int(zmq.EVENTS), int(zmq.POLLIN)
#: A frame's origin: ZeroMQ; the same, but too long to read; a datagram; or it is still on ZeroMQ's socket.
ZEROMQ, OVERSIZED, DATAGRAM, LEFT_WAITING = range(4)
#: What `receive` returns. After `JUNK`, more may be waiting.
NOTHING, FRAME, JUNK = range(3)


class LinkState(NamedTuple):
    """After `receive`, the frame is ``inbox[:size]`` and, at the plant, is from ``peer[:peer_size]``."""

    core: Record
    peer: Bytes
    inbox: Bytes
    outbox: Bytes
    port: Record

    def origin(self) -> int:
        """Where the last frame came from."""
        return int(self.core[0]["origin"])

    def received(self) -> tuple[bytes, bytes]:
        """The peer and the frame that a kernel last received."""
        core = self.core[0]
        return self.peer[: core["peer_size"]].tobytes(), self.inbox[: core["size"]].tobytes()


def link_state(link: PlantLink | PeerLink) -> LinkState:
    """Return a view that is valid for as long as the link is open."""
    if link.fileno() >= MAX_DESCRIPTORS:
        raise RunAborted(f"this process has over {MAX_DESCRIPTORS} files open; start it with fewer")
    libzmq = zmq_libraries()
    core = record(
        _CORE,
        socket=link.handle,
        descriptor=link.fileno(),
        routed=isinstance(link, PlantLink),
        **{name: symbol(libzmq, name) for name in _FUNCTIONS},
    )
    return blank_link_state()._replace(core=core)


def blank_link_state() -> LinkState:
    """Room for a link's state, with no socket in it."""
    peer, inbox, outbox = (np.zeros(size, np.uint8) for size in (256, MAX_FRAME_TO_PLANT, MAX_FRAME_TO_PLANT))
    return LinkState(record(_CORE), peer, inbox, outbox, blank_port())


@inner
def _option(core: Record, name: int) -> int:
    core.option_size[0], core.option[0] = 4, 0
    call(core.zmq_getsockopt, core.socket, name, core.option, core.option_size)
    return int(core.option[0])


@inner
def _receive_message(link: LinkState) -> int:
    """One that is too long, or has several parts, reads as empty."""
    core = link.core[0]
    if core.routed:
        core.peer_size = call(core.zmq_recv, core.socket, link.peer, len(link.peer), NO_WAIT)
        if core.peer_size < 0:
            return NOTHING
    size = call(core.zmq_recv, core.socket, link.inbox, len(link.inbox), NO_WAIT)
    if size < 0:
        return NOTHING
    while _option(core, _HAS_MORE):
        call(core.zmq_recv, core.socket, link.inbox, len(link.inbox), NO_WAIT)
        size = 0
    core.origin, core.size = (ZEROMQ, size) if size <= len(link.inbox) else (OVERSIZED, 0)
    return FRAME


@inner
def receive(link: LinkState, in_haste: bool) -> int:
    """Take a frame if one is waiting. In haste, look only where a tick's frames come."""
    core = link.core[0]
    if not link.port[0].is_on:
        return _receive_message(link)
    size = datagrams.receive(link.port, link.inbox)
    if size >= 0:
        core.origin, core.size = DATAGRAM, size
        return FRAME
    if not in_haste and _option(core, _EVENTS) & _READABLE:
        core.origin, core.size = LEFT_WAITING, 0
        return FRAME
    return JUNK if size == datagrams.DROPPED else NOTHING


@inner
def send(link: LinkState, peer: Bytes, size: int) -> None:
    """Send ``outbox[:size]``, at the plant to its ECU. If it cannot go at once, drop it."""
    core = link.core[0]
    if link.port[0].is_on:
        datagrams.send(link.port, link.outbox[:size])
        return
    if core.routed:
        call(core.zmq_send, core.socket, peer, len(peer), NO_WAIT | MORE_FOLLOWS)
    call(core.zmq_send, core.socket, link.outbox, size, NO_WAIT)


@inner
def sleep(link: LinkState, clock: Record, duration_ns: int) -> None:
    """Sleep until something may have come. `receive` must just have found nothing, and not in haste."""
    port = link.port[0]
    sleep_on(clock, link.core[0].descriptor, port.descriptor if port.is_on else link.core[0].descriptor, duration_ns)
