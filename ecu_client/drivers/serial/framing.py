"""Frames as bytes: a head, a body and a CRC-32, stuffed by COBS so that a zero can mark each end."""

import struct
import zlib
from typing import NamedTuple

HELLO, BEGIN, ITEM, START, DESCRIBE, STEP = range(1, 7)
#: A reply's kind is its request's with this bit set, or `REFUSAL`.
REPLY, REFUSAL = 0x80, 0xFF
DAMAGED, NO_SESSION, MALFORMED, NO_ROOM, USER_CODE, BAD_EXTRAS, NOT_FINITE, STACK_FULL = range(1, 9)
_HEAD = struct.Struct("<BHH")
_CHECKSUM_BYTES, _LONGEST_RUN = 4, 254
#: What a frame has besides its body, before it is stuffed.
ENVELOPE_BYTES = _HEAD.size + _CHECKSUM_BYTES
#: More than any reply has.
_KEPT_BYTES = 16_384


class Frame(NamedTuple):
    """A request or a reply."""

    kind: int
    session: int
    sequence: int
    body: bytes = b""


def encode(frame: Frame) -> bytes:
    """Return a frame as it goes on the line."""
    data = _HEAD.pack(*frame[:3]) + frame.body
    stuffed = bytearray(1)
    for run in (data + zlib.crc32(data).to_bytes(_CHECKSUM_BYTES, "little")).split(b"\0"):
        for at in range(0, len(run) + 1, _LONGEST_RUN):
            block = run[at : at + _LONGEST_RUN]
            stuffed.append(len(block) + 1)
            stuffed += block
    return bytes(stuffed) + b"\0"


def line_bytes(body_bytes: int) -> int:
    """The most that `encode` makes of such a body."""
    size = ENVELOPE_BYTES + body_bytes
    return size + size // _LONGEST_RUN + 3


def decode(piece: bytes) -> Frame | None:
    """Return the frame that lay between two zeros, if it is sound."""
    data, at = bytearray(), 0
    while at < len(piece):
        code = piece[at]
        data += piece[at + 1 : at + code]
        at += code
        if code <= _LONGEST_RUN and at < len(piece):
            data.append(0)
    content, checksum = bytes(data[:-_CHECKSUM_BYTES]), int.from_bytes(data[-_CHECKSUM_BYTES:], "little")
    if at != len(piece) or len(data) < ENVELOPE_BYTES or zlib.crc32(content) != checksum:
        return None
    kind, session, sequence = _HEAD.unpack_from(content)
    return Frame(kind, session, sequence, content[_HEAD.size :])


class Splitter:
    """Cuts a stream at its zeros."""

    def __init__(self) -> None:
        #: What has come since the last zero.
        self.rest = b""

    def feed(self, data: bytes) -> list[bytes]:
        """Return the pieces that are now whole."""
        *pieces, rest = (self.rest + data).split(b"\0")
        self.rest = rest[-_KEPT_BYTES:]
        return [piece for piece in pieces if piece]
