"""A link's socket, for kernels. They call pyzmq's own libzmq, so that a tick runs no interpreted code."""

import ctypes
from importlib import import_module
from typing import NamedTuple

import numpy as np
import zmq

from loop_base.arrays import Bytes, Record, record
from loop_base.errors import RunAborted
from loop_base.jit import call, inner, symbol
from protocol.link import MAX_FRAME_TO_PLANT, PeerLink, PlantLink

_FUNCTIONS = ("zmq_send", "zmq_recv", "zmq_getsockopt")
_CORE = np.dtype(
    [(name, "i8") for name in (*_FUNCTIONS, "socket", "descriptor", "routed", "peer_size", "size", "is_oversized")]
    + [("more_size", "i8", (1,)), ("more", "i4", (2,))]
)
_NO_WAIT, _MORE_FOLLOWS, _HAS_MORE = int(zmq.DONTWAIT), int(zmq.SNDMORE), int(zmq.RCVMORE)
_FD_SETSIZE = 1024


class LinkState(NamedTuple):
    """After `receive`, the frame is ``inbox[:size]`` and, at the plant, is from ``peer[:peer_size]``."""

    core: Record
    peer: Bytes
    inbox: Bytes
    outbox: Bytes

    def received(self) -> tuple[bytes, bytes]:
        """The peer and the frame that a kernel last received."""
        core = self.core[0]
        return self.peer[: core["peer_size"]].tobytes(), self.inbox[: core["size"]].tobytes()


def link_state(link: PlantLink | PeerLink) -> LinkState:
    """Return a view that is valid for as long as the link is open."""
    if link.fileno() >= _FD_SETSIZE:
        raise RunAborted(f"this process has over {_FD_SETSIZE} files open; start it with fewer")
    # A look-up in the extension module also searches the libzmq that it is linked with.
    libzmq = ctypes.CDLL(import_module("zmq.backend.cython._zmq").__file__)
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
    return LinkState(
        record(_CORE), *(np.zeros(size, np.uint8) for size in (256, MAX_FRAME_TO_PLANT, MAX_FRAME_TO_PLANT))
    )


@inner
def _has_more(core: Record) -> bool:
    core.more_size[0] = 4
    return call(core.zmq_getsockopt, core.socket, _HAS_MORE, core.more, core.more_size, 0, 0) == 0 and core.more[0] != 0


@inner
def receive(link: LinkState) -> bool:
    """Take a message if one is waiting. One that is too long, or has several parts, reads as empty."""
    core = link.core[0]
    if core.routed:
        core.peer_size = call(core.zmq_recv, core.socket, link.peer, len(link.peer), _NO_WAIT, 0, 0)
        if core.peer_size < 0:
            return False
    size = call(core.zmq_recv, core.socket, link.inbox, len(link.inbox), _NO_WAIT, 0, 0)
    if size < 0:
        return False
    while _has_more(core):
        call(core.zmq_recv, core.socket, link.inbox, len(link.inbox), _NO_WAIT, 0, 0)
        size = 0
    core.is_oversized = size > len(link.inbox)
    core.size = size if size <= len(link.inbox) else 0
    return True


@inner
def send(link: LinkState, peer: Bytes, size: int) -> None:
    """Queue ``outbox[:size]``, at the plant for a peer. If it cannot be queued at once, drop it."""
    core = link.core[0]
    if core.routed:
        call(core.zmq_send, core.socket, peer, len(peer), _NO_WAIT | _MORE_FOLLOWS, 0, 0)
    call(core.zmq_send, core.socket, link.outbox, size, _NO_WAIT, 0, 0)
