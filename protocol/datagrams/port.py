"""A UDP socket, with the state that its kernels work on."""

import ctypes
import socket
import struct
import sys
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address

import numpy as np

from coldloop._base.arrays import Record, record
from coldloop._base.clock import MAX_DESCRIPTORS
from coldloop._base.jit import bind, symbol
from coldloop.protocol import frames
from coldloop.protocol.address import Address
from coldloop.protocol.datagrams import kernels
from coldloop.protocol.link import zmq_libraries

Host = IPv4Address | IPv6Address
_AEAD = "crypto_aead_chacha20poly1305_ietf"
# Linux's IP_MTU_DISCOVER and IPV6_MTU_DISCOVER, and their value for "never fragment".
_MTU_OPTIONS, _NEVER_FRAGMENT = {socket.IPPROTO_IP: 10, socket.IPPROTO_IPV6: 23}, 2
_HOST_BYTES = {socket.AF_INET: slice(4, 8), socket.AF_INET6: slice(8, 24)}


class Unavailable(Exception):
    """This host cannot have a UDP link. The text says why, to follow the name of an end."""


def blank_port() -> Record:
    """The state of a port that carries nothing."""
    return record(kernels.PORT, descriptor=-1)


def host_of(number: str | bytes) -> Host:
    """An IP address, in one form however a socket spells it."""
    host = ip_address(number.partition("%")[0] if isinstance(number, str) else number)
    return getattr(host, "ipv4_mapped", None) or host


def knock(session: int, sequence: int, size: int) -> bytes:
    """A KNOCK of at least ``size`` bytes, which shows that the path carries a run's longest frame."""
    bare = len(frames.encode(frames.KNOCK, session, sequence, 0, b""))
    return frames.encode(frames.KNOCK, session, sequence, 0, bytes(max(size - bare, 0)))


class UdpPort:
    """Listens on an address, or sends to one. Nothing compiles once this is built. May raise `Unavailable`."""

    def __init__(self, state: Record, address: Address, listens: bool) -> None:
        self._state = port = state[0]
        for name, function in _functions().items():
            port[name] = function
        self._send = bind(kernels.send, state, np.zeros(1, np.uint8))
        try:
            self._socket = _open(address := address.resolved(), listens)
        except OSError as error:
            raise Unavailable(f"cannot use UDP port {address.port} ({error.strerror or error})") from None
        port["descriptor"] = self._socket.fileno()
        if not listens:
            self._aim(_socket_address(address))

    def close(self) -> None:
        """Carry nothing more."""
        self._state["is_on"], self._state["target_size"], self._state["descriptor"] = False, 0, -1
        self._socket.close()

    def use_keys(self, sending: bytes, receiving: bytes) -> None:
        """Start afresh with a peer that has yet to be heard. The count of what was sent goes on: no nonce repeats."""
        port = self._state
        port["sending_key"], port["receiving_key"] = list(sending), list(receiving)
        port["has_keys"], port["is_pinned"], port["newest"], port["seen"] = True, False, 0, 0

    def forget_peer(self) -> None:
        """Send to nobody, and take nothing."""
        self._state["has_keys"], self._state["target_size"] = False, 0

    def source_host(self) -> Host:
        """Where the last datagram came from."""
        return host_of(self._state["source"][_HOST_BYTES[self._socket.family]].tobytes())

    def pin_source(self) -> None:
        """From now on, take datagrams only from where the last one came."""
        port = self._state
        port["pinned"], port["is_pinned"] = port["source"], True
        if not port["target_size"]:
            self._aim(port["source"][: port["source_size"][0]].tobytes())

    def send(self, frame: bytes) -> None:
        """Send a frame if there is a target and it fits. A tick's frames go through `kernels`."""
        self._send(np.frombuffer(bytearray(frame), np.uint8))

    def count_stray(self) -> None:
        """The last datagram was authentic, but from the wrong place."""
        self._state["stray"] += 1

    def dropped(self) -> dict[str, int]:
        """How many datagrams were dropped, by cause."""
        return {cause: int(self._state[cause]) for cause in kernels.CAUSES if self._state[cause]}

    def _aim(self, target: bytes) -> None:
        self._state["target"][: len(target)], self._state["target_size"] = list(target), len(target)


def _functions() -> dict[str, int]:
    if sys.platform != "linux":
        raise Unavailable("does not run on Linux")
    libc, sodium = ctypes.CDLL(None), zmq_libraries()
    if not hasattr(sodium, f"{_AEAD}_encrypt") or sodium.sodium_init() < 0:
        raise Unavailable("has a pyzmq without libsodium; install pyzmq's wheel there")
    return {name: symbol(libc, name) for name in kernels.SYSTEM_FUNCTIONS} | {
        name: symbol(sodium, f"{_AEAD}_{name}") for name in ("encrypt", "decrypt")
    }


def _open(address: Address, listens: bool) -> socket.socket:
    made = socket.socket(socket.AF_INET6 if address.is_ipv6 else socket.AF_INET, socket.SOCK_DGRAM)
    try:
        if made.fileno() >= MAX_DESCRIPTORS:
            raise OSError(f"it has over {MAX_DESCRIPTORS} files open")
        made.setblocking(False)
        for level, option in _MTU_OPTIONS.items():
            with suppress(OSError):  # An IPv4 socket has only its own.
                made.setsockopt(level, option, _NEVER_FRAGMENT)
        if address.is_ipv6:  # As ZeroMQ has it.
            made.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        made.bind((address.host.strip("[]"), address.port) if listens else ("", 0))
    except OSError:
        made.close()
        raise
    return made


def _socket_address(address: Address) -> bytes:
    family, number = socket.AF_INET6 if address.is_ipv6 else socket.AF_INET, address.host.strip("[]")
    packed = bytearray(struct.pack("=H", family) + struct.pack("!H", address.port)).ljust(kernels.ADDRESS_SIZE, b"\0")
    packed[_HOST_BYTES[family]] = socket.inet_pton(family, number.partition("%")[0])
    return bytes(packed)
