"""The ZeroMQ sockets: the plant binds one ROUTER, and every ECU and monitor connects a DEALER to it."""

import ctypes
import logging
import math
import secrets
import socket
import sys
import time
from collections.abc import Iterator
from importlib import import_module
from typing import Literal, NamedTuple, Self

import zmq
from zmq.utils import z85

from coldloop._base.errors import InputError
from coldloop.protocol.address import Address, parse_address
from coldloop.protocol.keys import PeerKey, PlantKey

#: A frame over `frames.MAX_FRAME_TO_PLANT` is read and counted. One over this ends its connection.
_MAX_READ_BY_PLANT = 1_048_576
MAX_FRAME_FROM_PLANT = 64_000_000
_QUEUE_FRAMES, _RECEIVED_FRAMES = 64, 100_000
#: As plain numbers, for kernels too. pyzmq's own flags run interpreted code whenever they are combined.
NO_WAIT, MORE_FOLLOWS = int(zmq.DONTWAIT), int(zmq.SNDMORE)
_GOODBYE_MS = 300
_LOOK_UP_AGAIN_S, _PROBE_S = 2.0, 1.0
#: How a ZMTP 3 greeting opens. Having read this much, the other end sends the rest of its own.
_ZMTP_OPENING = b"\xff" + bytes(8) + b"\x7f\x03"
_ZMTP_MECHANISM = slice(12, 32)

Handshake = Literal["succeeded", "unlisted", "mismatched", "broken off"]
_HANDSHAKES: dict[int, Handshake] = {
    zmq.EVENT_HANDSHAKE_SUCCEEDED: "succeeded",
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "unlisted",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "mismatched",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "broken off",
}


class Message(NamedTuple):
    """A frame that came to the plant, with the name and the IP address of its sender."""

    peer: bytes
    data: bytes
    host: str = ""


def zmq_libraries() -> ctypes.CDLL:
    """pyzmq's extension module. A look-up in it also searches the libzmq and the libsodium that it is linked with."""
    return ctypes.CDLL(import_module("zmq.backend.cython._zmq").__file__)


def new_name() -> bytes:
    """A peer's name, by which the plant knows it also after a reconnection. A leading zero byte is reserved."""
    return b"p" + secrets.token_bytes(12)


class _Link:
    def __init__(self, kind: int, max_frame: int) -> None:
        self._context = zmq.Context()
        self._socket = self._context.socket(kind)
        self._socket.linger = _GOODBYE_MS
        self._socket.maxmsgsize = max_frame
        self._socket.sndhwm = _QUEUE_FRAMES
        # libzmq 4.3.5 can abort the process if a connection breaks while its full queue holds up input, as after a
        # suspension. What a peer can pile up before its heartbeats time out is far below this.
        self._socket.rcvhwm = _RECEIVED_FRAMES
        # TCP alone takes minutes to give up on a pulled cable, and only then would ZeroMQ reconnect.
        # The interval is a prime, so that heartbeats cannot keep falling on the deadlines.
        self._socket.heartbeat_ivl, self._socket.heartbeat_timeout = 499, 1500

    @property
    def handle(self) -> int:
        """The socket as libzmq knows it."""
        return int(self._socket.underlying)

    def fileno(self) -> int:
        """A descriptor that turns readable when the socket's state changes, and only then."""
        return int(self._socket.fileno())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._context.destroy()


class PlantLink(_Link):
    """The plant's end. Sending never waits: a frame for a peer that is gone or full is dropped."""

    def __init__(self, address: Address, key: PlantKey | None = None) -> None:
        super().__init__(zmq.ROUTER, _MAX_READ_BY_PLANT)
        #: How many connections `check_keys` has turned away.
        self.refused = 0
        self._gate: zmq.Socket[bytes] | None = None
        if key:
            # Without a handler at this address, CURVE would admit anyone who knows the plant's public key.
            self._gate = self._context.socket(zmq.REP)
            self._gate.linger = 0
            self._gate.bind("inproc://zeromq.zap.01")
            self._allowed = {z85.decode(public) for public in key.allowed.values()}
            self._socket.curve_secretkey, self._socket.curve_server = key.secret.encode(), True
            self._socket.zap_domain = b"coldloop"
        self._socket.router_handover = True
        try:
            # ZeroMQ binds to numbers and interfaces, not to host names.
            bound = address.resolved()
            self._socket.ipv6 = bound.is_ipv6
            self._socket.bind(str(bound))
        except (zmq.ZMQError, OSError) as error:
            self._context.destroy()
            raise InputError(
                f"Cannot listen on {address}: {error}. Choose a free port and an address of this host."
            ) from None
        self.address = parse_address(self._socket.getsockopt_string(zmq.LAST_ENDPOINT))
        if bound.is_loopback and not address.is_loopback:  # Debian lists a host's own name as 127.0.1.1.
            logging.getLogger(__name__).warning(
                f"Warning: here {address.host} means {bound.host}, which no other host can reach. For an ECU "
                f"elsewhere, bind this host's address on the network, or {self.address._replace(host='0.0.0.0')}."
            )

    def check_keys(self) -> None:
        """Admit or refuse one waiting connection. The loop calls this between ticks: a thread could not wait."""
        if self._gate and self._gate.get(zmq.EVENTS) == zmq.POLLIN:
            version, request, _, _, _, mechanism, *credentials = self._gate.recv_multipart()
            admitted = mechanism == b"CURVE" and credentials[0] in self._allowed
            self.refused += not admitted
            self._gate.send_multipart((version, request, b"200" if admitted else b"400", b"", b"", b""))

    def receive(self, timeout_ms: int) -> Message | None:
        """Return the next frame, if one comes in time. A tick's frames go through `link_kernels`."""
        return self.take() if self._socket.poll(timeout_ms) else None

    def take(self) -> Message:
        """Return a frame that is known to be waiting. One of several parts reads as empty."""
        peer, first = self._socket.recv(), self._socket.recv(copy=False)
        if first.more:
            self._socket.recv_multipart()
        try:
            host = str(first.get("Peer-Address"))
        except zmq.ZMQError:  # It came from within this process.
            host = ""
        return Message(peer, b"" if first.more else first.bytes, host)

    def send(self, peer: bytes, data: bytes) -> None:
        """Queue a frame for a peer."""
        self._socket.send(peer, NO_WAIT | MORE_FOLLOWS)
        self._socket.send(data, NO_WAIT)


class PeerLink(_Link):
    """An ECU's or a monitor's end. It connects when it can, and again after a break."""

    def __init__(self, address: Address, key: PeerKey | None = None, name: bytes | None = None) -> None:
        super().__init__(zmq.DEALER, MAX_FRAME_FROM_PLANT)
        self.has_key = key is not None
        if key:
            self._socket.curve_secretkey = key.secret.encode()
            self._socket.curve_publickey = zmq.curve_public(key.secret.encode())
            self._socket.curve_serverkey = key.plant.encode()
        self._handshakes = self._socket.get_monitor_socket(sum(_HANDSHAKES))
        self._handshakes.linger = 0
        self.address = address
        self._socket.routing_id = name or new_name()
        # No queue while disconnected, where frames would go stale.
        self._socket.immediate = True
        self._socket.reconnect_ivl, self._socket.connect_timeout = 100, 1000
        self._look_up_s = 0.0
        self._socket.ipv6 = self._needs_ipv6()
        try:
            self._socket.connect(str(address))
        except zmq.ZMQError as error:
            self.__exit__()
            raise InputError(f"Cannot connect to {address}: {error}. Check the address.") from None

    def _needs_ipv6(self) -> bool:
        # It cannot simply be on: ZeroMQ would then try only the IPv6 address of a name that has both.
        try:
            is_ipv6, self._look_up_s = self.address.resolved().is_ipv6, math.inf
        except OSError:  # The name may come up later, with the network or with its host.
            is_ipv6, self._look_up_s = False, time.monotonic() + _LOOK_UP_AGAIN_S
        return is_ipv6

    def probe(self) -> str | None:
        """Return the security mechanism that the other end offers, or None if no ZeroMQ socket answers there."""
        try:
            host, port = self.address.resolved()
            with (
                socket.create_connection((host.strip("[]"), port), _PROBE_S) as stream,
                stream.makefile("rb") as reader,
            ):
                stream.sendall(_ZMTP_OPENING)
                greeting = reader.read(_ZMTP_MECHANISM.stop)
        except OSError:
            return None
        if len(greeting) < _ZMTP_MECHANISM.stop or greeting[0] != _ZMTP_OPENING[0]:
            return None
        return greeting[_ZMTP_MECHANISM].rstrip(b"\0").decode(errors="replace")

    def handshakes(self) -> Iterator[Handshake]:
        """Yield how each attempt to connect since the last call ended."""
        while self._handshakes.poll(0):
            # pyzmq's own reader of these would import asyncio into every process.
            yield _HANDSHAKES[int.from_bytes(self._handshakes.recv_multipart()[0][:2], sys.byteorder)]

    def __exit__(self, *_: object) -> None:
        self._socket.disable_monitor()
        super().__exit__()

    def is_readable(self) -> bool:
        """Whether a frame is waiting."""
        return bool(self._socket.poll(0))

    def receive(self, until_ns: int) -> bytes | None:
        """Return the next frame, or None once the monotonic clock reaches ``until_ns``."""
        if not self._socket.poll(max(math.ceil((until_ns - time.monotonic_ns()) / 1e6), 0)):
            return None
        parts = self._socket.recv_multipart()
        return parts[0] if len(parts) == 1 else b""

    def send(self, data: bytes) -> bool:
        """Queue a frame. Return False, and drop it, if there is no connection."""
        try:
            self._socket.send(data, zmq.DONTWAIT)
        except zmq.Again:
            if time.monotonic() >= self._look_up_s and self._needs_ipv6():
                self._socket.disconnect(str(self.address))
                self._socket.ipv6 = True
                self._socket.connect(str(self.address))
            return False
        self._look_up_s = math.inf
        return True
