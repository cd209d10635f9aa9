"""The codec. A frame is one msgpack array: ``[kind, session, sequence, time_ns, ..., checksum]``.

The four kinds that cross in every tick have a compiled codec of their own, in `protocol.tick_frames`.
"""

from collections.abc import Callable
from typing import Any, Final, TypeAlias, TypeVar
from zlib import crc32

from msgpack import Packer, UnpackException, unpackb
from pydantic import BaseModel, ValidationError

HELLO: Final = 1
WELCOME: Final = 2
READY: Final = 3
SENSORS: Final = 4
COMMAND: Final = 5
PROBE: Final = 6
ECHO: Final = 7
END: Final = 8
REFUSE: Final = 9
WAIT: Final = 10
WATCH: Final = 11
HEADER: Final = 12
FETCH: Final = 13
ROWS: Final = 14
CHANGE: Final = 15
CHANGED: Final = 16
OFFER: Final = 17
KNOCK: Final = 18

MAX_FRAME_TO_PLANT = 65_536
#: Positions in a frame.
KIND, SESSION, SEQUENCE, TIME_NS, PAYLOAD = range(5)

Frame: TypeAlias = list[Any]

_PAYLOAD_TYPES: dict[int, tuple[type, ...]] = {
    **dict.fromkeys((HELLO, WELCOME, READY, END, REFUSE, WATCH, HEADER, CHANGE, CHANGED, OFFER), (dict,)),
    **dict.fromkeys((WAIT, FETCH), ()),
    **dict.fromkeys((ROWS, KNOCK), (bytes,)),
}
_FIELD_TYPES = {kind: [int, int, int, int, *payload] for kind, payload in _PAYLOAD_TYPES.items()}

_NO_CHECKSUM = bytes(4)
# The CRC-32 of any bytes followed by their own little-endian CRC-32.
CRC_RESIDUE = 0x2144DF1C

_Body = TypeVar("_Body", bound=BaseModel)
# A header may hold the path of a file whose name is not UTF-8.
_pack: Callable[[object], bytes] = Packer(unicode_errors="replace").pack


def encode(kind: int, session: int, sequence: int, time_ns: int, *payload: object) -> bytes:
    """Return a frame with its checksum."""
    data = _pack((kind, session, sequence, time_ns, *payload, _NO_CHECKSUM))[:-4]
    return data + crc32(data).to_bytes(4, "little")


def encode_body(kind: int, session: int, body: BaseModel, sequence: int = 0) -> bytes:
    """Return a frame that carries a message of `protocol.messages`."""
    return encode(kind, session, sequence, 0, body.model_dump())


def decode(data: bytes) -> Frame | None:
    """Return a frame's fields, or None if it is damaged, misshapen or of an unknown kind."""
    if crc32(data) != CRC_RESIDUE:
        return None
    try:
        frame = unpackb(data)
        expected = _FIELD_TYPES[frame[KIND]]
    except (ValueError, TypeError, LookupError, UnpackException):
        return None
    # Fields between the known ones and the checksum are from a later release.
    count = len(expected)
    if type(frame) is list and len(frame) > count and list(map(type, frame[:count])) == expected:
        return frame
    return None


def body_of(frame: Frame, model: type[_Body]) -> _Body | None:
    """Return the message that a frame carries, or None if it is not a valid one."""
    try:
        return model.model_validate(frame[PAYLOAD])
    except ValidationError:
        return None
