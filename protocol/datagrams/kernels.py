"""Seals, sends, receives and opens datagrams, in compiled code.

A datagram is a counter, then one frame encrypted with libsodium's ChaCha20-Poly1305 (RFC 8439), then its tag. Each
direction has a key of its own, and the counter is the nonce.
"""

import numpy as np

from coldloop._base.arrays import Bytes, Record
from coldloop._base.jit import call, inner, kernel
from coldloop.protocol.packing import copy_bytes

KEY_SIZE, _COUNTER_SIZE, _TAG_SIZE = 32, 8, 16
OVERHEAD = _COUNTER_SIZE + _TAG_SIZE
#: What fits, with its IPv6 and UDP headers, in the 1,280 bytes that every IPv6 link carries whole.
MAX_DATAGRAM = 1232
MAX_FRAME = MAX_DATAGRAM - OVERHEAD
#: Why a datagram is dropped: it is from another address, fails authentication, or has come before.
CAUSES = ("stray", "forged", "replayed")
#: What `receive` returns, other than a frame's size.
NONE_WAITING, DROPPED = -1, -2
#: How far a datagram may be behind the newest, and still be told from a replay.
WINDOW = 60
#: A ``sockaddr_in6``, which is longer than a ``sockaddr_in``.
ADDRESS_SIZE = 28
# Linux's MSG_CONFIRM: the peer has answered. Without it, a few lost ARP probes would cut the link for a second.
_CONFIRM = 0x800
SYSTEM_FUNCTIONS = ("sendto", "recvfrom")
PORT = np.dtype(
    [
        *((name, "i8") for name in (*SYSTEM_FUNCTIONS, "encrypt", "decrypt", "descriptor", *CAUSES)),
        # Whether ticks go this way; the last counter sent; the highest received, and a bit for it and each below.
        *((name, "i8") for name in ("is_on", "sent", "newest", "seen", "send_flags")),
        # Nothing is sent until there is a target, and every source is heard until one is pinned.
        *((name, "i8") for name in ("has_keys", "target_size", "is_pinned")),
        *((name, "u1", (KEY_SIZE,)) for name in ("sending_key", "receiving_key")),
        *((name, "u1", (ADDRESS_SIZE,)) for name in ("target", "pinned", "source")),
        ("source_size", "u4", (1,)),
        ("nonce", "u1", (12,)),
        ("datagram", "u1", (MAX_DATAGRAM + 4,)),
    ],
    align=True,
)


@kernel
def send(ports: Record, frame: Bytes) -> None:
    """Send a frame of up to `MAX_FRAME` bytes to the target. If it cannot go at once, drop it."""
    port = ports[0]
    if port.target_size == 0 or len(frame) > MAX_FRAME:
        return
    port.sent += 1
    for i in range(_COUNTER_SIZE):
        port.datagram[i] = port.nonce[4 + i] = (port.sent >> (8 * i)) & 0xFF
    call(port.encrypt, port.datagram[_COUNTER_SIZE:], 0, frame, len(frame), 0, 0, 0, port.nonce, port.sending_key)
    size = len(frame) + OVERHEAD
    call(port.sendto, port.descriptor, port.datagram, size, port.send_flags, port.target, port.target_size)
    port.send_flags = 0


@inner
def _is_new(port: Record, counter: int) -> bool:
    """Enter an authentic datagram's counter in the window."""
    behind = port.newest - counter
    if counter <= 0 or behind >= WINDOW or (behind >= 0 and port.seen >> behind & 1):
        return False
    if behind < 0:
        port.newest, port.seen, behind = counter, port.seen << min(-behind, WINDOW), 0
    port.seen = (port.seen | 1 << behind) & (2**WINDOW - 1)
    return True


@inner
def receive(ports: Record, frame: Bytes) -> int:
    """Take one datagram. If it is the peer's and new, put its frame in ``frame`` and return the size."""
    port = ports[0]
    port.source_size[0] = ADDRESS_SIZE
    size = call(port.recvfrom, port.descriptor, port.datagram, MAX_DATAGRAM + 1, 0, port.source, port.source_size)
    if size < 0:
        return NONE_WAITING
    differences = 0
    for i in range(ADDRESS_SIZE):
        differences |= port.source[i] ^ port.pinned[i]
    if not port.has_keys or (port.is_pinned and differences):
        port.stray += 1
        return DROPPED
    copy_bytes(port.datagram[:_COUNTER_SIZE], port.nonce[4:])
    sealed, key = port.datagram[_COUNTER_SIZE:size], port.receiving_key
    is_whole = OVERHEAD <= size <= MAX_DATAGRAM
    if not is_whole or call(port.decrypt, frame, 0, 0, sealed, len(sealed), 0, 0, port.nonce, key):
        port.forged += 1
        return DROPPED
    counter = 0
    for i in range(_COUNTER_SIZE):
        counter |= int(np.int64(port.datagram[i])) << (8 * i)
    if not _is_new(port, counter):
        port.replayed += 1
        return DROPPED
    port.send_flags = _CONFIRM
    return size - OVERHEAD
