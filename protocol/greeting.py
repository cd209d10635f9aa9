"""How an ECU or a monitor finds a plant that may not have started yet."""

import math
import time
from collections.abc import Callable

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop
from coldloop.protocol import frames
from coldloop.protocol.frames import KIND, Frame
from coldloop.protocol.link import PeerLink
from coldloop.protocol.messages import NEWEST_PROTOCOL, PROTOCOL_VERSION, Refusal

RETRY_NS = 100_000_000
_RETRY_UNCONNECTED_NS = 10_000_000
# One broken handshake proves nothing: the plant may have been starting or ending just then.
_REBUFFS_TO_TELL = 5
# A wrong key is rebuffed several times a second. A plant that is compiling lets a handshake lapse after 30 s.
_REBUFFS_APART_NS = 10_000_000_000
#: Long enough for the other processes to compile on a slow computer.
DEFAULT_WAIT_S = 300.0


class Greeting:
    """Repeats HELLO, WATCH or WAIT for up to ``wait_s`` seconds; 0 waits for ever."""

    def __init__(self, kind: int, link: PeerLink, wait_s: float, stop: Stop, say: Callable[[str], None]):
        self._frame = frames.encode(kind, 0, 0, 0, {"protocol": PROTOCOL_VERSION, "newest": NEWEST_PROTOCOL})
        self._link, self._wait_s, self._stop, self._say = link, wait_s, stop, say
        self._began_ns = self._retry_ns = time.monotonic_ns()
        self._rebuffs = self._rebuffed_ns = 0

    def send(self) -> int:
        """Greet the plant if that is due. Return until when to wait for its reply."""
        now_ns = time.monotonic_ns()
        if self._stop.requested:
            raise RunAborted("interrupted before the run began")
        if now_ns - self._began_ns > (self._wait_s or math.inf) * 1e9:
            raise RunAborted(
                f"No run began at {self._link.address} within {self._wait_s:g} s. "
                "Check the address and that the plant and the ECU are started, or raise --wait."
            )
        self._explain_handshakes(now_ns)
        if now_ns >= self._retry_ns:
            self._retry_ns = now_ns + (RETRY_NS if self._link.send(self._frame) else _RETRY_UNCONNECTED_NS)
        return self._retry_ns

    def check(self, data: bytes | None) -> Frame | None:
        """Decode a reply. Raise `RunAborted` if the plant refuses this peer."""
        frame = None if data is None else frames.decode(data)
        if frame is not None and frame[KIND] == frames.REFUSE:
            refusal = frames.body_of(frame, Refusal)
            # A refusal of the session answers a frame that was meant for an earlier run.
            if refusal and refusal.cause != "session":
                raise RunAborted(refusal.reason)
        return frame

    def _explain_handshakes(self, now_ns: int) -> None:
        outcomes = list(self._link.handshakes())
        if "unlisted" in outcomes:
            raise InputError(
                f"The plant at {self._link.address} refused this key: it is not on its allow-list. Copy a key from the "
                "plant's host, or make one there with `coldloop keygen --add NAME` and restart the plant."
            )
        if "mismatched" in outcomes:
            raise InputError(self._diagnosis(plant_has_key=not self._link.has_key))
        if not outcomes:
            return
        if "succeeded" in outcomes or now_ns - self._rebuffed_ns > _REBUFFS_APART_NS:
            self._rebuffs = 0
        self._rebuffed_ns = now_ns
        if outcomes[-1] == "succeeded" or self._rebuffs >= _REBUFFS_TO_TELL:
            return
        # A published or forwarded port accepts and closes connections while nothing listens behind it.
        mechanism = self._link.probe()
        is_about_keys = mechanism == "CURVE" or (mechanism == "NULL" and self._link.has_key)
        self._rebuffs = self._rebuffs + 1 if is_about_keys else 0
        if self._rebuffs == _REBUFFS_TO_TELL:
            message = self._diagnosis(plant_has_key=mechanism == "CURVE")
            if self._wait_s:
                raise InputError(message)
            self._say(f"{message} Still trying.")

    def _diagnosis(self, plant_has_key: bool) -> str:
        if not plant_has_key:
            cause = "it runs without keys. Start it with --key, or add --insecure here"
        elif self._link.has_key:
            cause = "this key was made for another plant. Copy its key again"
        else:
            cause = "it wants a key. Give --key with a file from `coldloop keygen` on the plant's host"
        return f"The plant at {self._link.address} breaks off the handshake. Most likely {cause}."
