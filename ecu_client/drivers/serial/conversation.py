"""Numbered requests to a board and its replies, over a line that may damage either."""

import secrets
import struct
from collections import deque
from collections.abc import Callable

from coldloop._models.c.library import text_of
from coldloop.ecu_client.drivers.serial import framing
from coldloop.ecu_client.drivers.serial.address import BoardAddress
from coldloop.ecu_client.drivers.serial.framing import DAMAGED, REFUSAL, REPLY, Frame
from coldloop.ecu_client.drivers.serial.port import BoardLost, SerialLine

_REFUSAL = struct.Struct("<Bi")
_LEAST_WAIT_S = 0.05
_SHOWN_BYTES = 120
_TEXT = bytes(range(32, 127)) + b"\t\r\n\x1b"


class Refused(BoardLost):
    """The board said no, with a cause of `framing` and perhaps a code."""

    def __init__(self, cause: int, code: int = 0) -> None:
        super().__init__(f"the board and the host do not understand each other (refusal {cause})")
        self.cause, self.code = cause, code


class Silent(BoardLost):
    """The board's time is up."""


class Conversation:
    """One session. The board acts on each sequence number at most once, however often it is sent."""

    def __init__(self, line: SerialLine, address: BoardAddress) -> None:
        self.now_s, self._line, self._address = line.now_s, line, address
        self._session, self.sequence = secrets.randbits(16), 0
        #: From the first sending of a request to its reply, as last seen.
        self.round_trip_s = 0.0
        #: How long a reply is expected to be.
        self.reply_bytes = 64
        self._request, self._kind, self._sent_s = b"", 0, 0.0
        self._splitter, self._pieces = framing.Splitter(), deque[bytes]()
        # Since the last reply: what came that was no frame, and whether a request came back.
        self._stray, self._echoes = b"", False

    def send(self, kind: int, body: bytes = b"") -> None:
        """Make a new request."""
        self.sequence = (self.sequence + 1) % 2**16
        self._kind, self._request = kind, framing.encode(Frame(kind, self._session, self.sequence, body))
        self.repeat()

    def repeat(self) -> None:
        """Send the last request again."""
        self._sent_s = self.now_s()
        self._line.write(self._request)

    def ask(self, kind: int, body: bytes, call_timeout_s: float) -> bytes:
        """Make a request, and return its reply's body."""
        self.send(kind, body)
        return self.insist(call_timeout_s).body

    def insist(self, call_timeout_s: float, take_earlier: Callable[[Frame], None] = lambda reply: None) -> Frame:
        """Repeat the last request until it has its reply. Replies to earlier ones may come first."""
        began_s, line_s = self.now_s(), self._address.line_s(len(self._request))
        wait_s = min(max(3 * self.round_trip_s, _LEAST_WAIT_S), call_timeout_s / 8)
        both_ways_s = line_s + self._address.line_s(self.reply_bytes)
        repeat_s, give_up_s = self._sent_s + both_ways_s + wait_s, began_s + call_timeout_s
        while True:
            reply, is_damaged = self._hear(min(repeat_s, give_up_s))
            if reply and reply.sequence == self.sequence:
                self.round_trip_s = self.now_s() - began_s
                return reply
            if reply:
                take_earlier(reply)
            if is_damaged:  # No faster than the line can carry it, or requests would pile up.
                repeat_s = min(repeat_s, self._sent_s + line_s)
            if self._pieces:
                continue
            if self.now_s() >= give_up_s:
                raise self.silence(call_timeout_s)
            if self.now_s() >= repeat_s:
                self.repeat()
                repeat_s, wait_s = self._sent_s + both_ways_s + wait_s, min(2 * wait_s, call_timeout_s / 8)

    def listen(self, until_s: float) -> Frame | None:
        """Return the next reply to any request, unless a time comes first."""
        while not (reply := self._hear(until_s)[0]) and (self._pieces or self.now_s() < until_s):
            pass
        return reply

    def silence(self, waited_s: float) -> Silent:
        """The error for a board that has not answered, with what came in place of an answer."""
        if self._echoes:
            found = "our own frames come back, so the line is looped, or the firmware only echoes"
        elif text := self.printed():
            found = f"it printed {text!r}"
        elif self._stray or self._splitter.rest:
            found = f"only garbage came, so its rate may not be {self._address.baud} baud, or the line is noisy"
        else:
            found = "nothing came"
        return Silent(f"the board did not answer for {waited_s:g} s: {found}")

    def printed(self) -> str:
        """The last that the board has sent in place of a reply, if that is text."""
        data = (self._stray + self._splitter.rest)[-_SHOWN_BYTES:]
        return text_of(b" ".join(data.split())) if _is_text(data) else ""

    def _hear(self, until_s: float) -> tuple[Frame | None, bool]:
        """Take one piece. Return it if it is a reply in this session, and whether it shows that a frame was damaged."""
        if not self._pieces:
            self._pieces += self._splitter.feed(self._line.read(max(until_s - self.now_s(), 0)))
        if not self._pieces:
            return None, False
        if (frame := framing.decode(piece := self._pieces.popleft())) is None:
            self._stray = (self._stray + piece)[-_SHOWN_BYTES:]
            return None, not _is_text(piece)
        if frame.session != self._session:
            return None, False
        if frame.kind == REFUSAL and len(frame.body) == _REFUSAL.size:
            if frame.body[0] == DAMAGED:
                return None, True
            raise Refused(*_REFUSAL.unpack(frame.body))
        if frame.kind != self._kind | REPLY:
            self._echoes |= not frame.kind & REPLY
            return None, False
        self._stray, self._echoes = b"", False
        return frame, False


def _is_text(data: bytes) -> bool:
    """A board that resets often sends a few odd bytes before its banner."""
    return len(data.translate(None, _TEXT)) <= len(data) // 10
