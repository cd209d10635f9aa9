"""As much of msgpack as a tick's frames use, for kernels: a short array of integers and byte strings.

Each function takes a position and returns the next. A reader returns `BAD` for what it does not expect and
passes `BAD` on, so its caller need check only once.
"""

import zlib

import numpy as np

from coldloop._base.arrays import Bytes, Floats
from coldloop._base.jit import bytes_of, inner
from coldloop.protocol.frames import CRC_RESIDUE

BAD = -1
_FIXARRAY, _ARRAY16, _ARRAY32 = 0x90, 0xDC, 0xDD
_BIN8, _BIN16, _BIN32 = 0xC4, 0xC5, 0xC6
_UINT8, _INT8, _INT32, _INT64 = 0xCC, 0xD0, 0xD2, 0xD3
_ALL_ONES = 0xFFFFFFFF
#: What a byte adds to the CRC when 0 to 3 bytes follow it.
_CRC_TABLES = np.array(
    [[zlib.crc32(bytes([byte]) + bytes(after), _ALL_ONES) ^ _ALL_ONES for byte in range(256)] for after in range(4)],
    np.uint32,
)
CHECKSUM_SIZE, _DOUBLE = 6, 8


@inner
def _crc32(data: Bytes, size: int) -> int:
    crc = _ALL_ONES
    for at in range(0, size - 3, 4):  # Four look-ups that do not wait for one another.
        before, crc = crc, 0
        for i in range(4):
            crc ^= _CRC_TABLES[3 - i, ((before >> 8 * i) ^ data[at + i]) & 0xFF]
    for i in range(size & ~3, size):
        crc = _CRC_TABLES[0, (crc ^ data[i]) & 0xFF] ^ (crc >> 8)
    return crc ^ _ALL_ONES


@inner
def copy_bytes(source: Bytes, target: Bytes) -> None:
    """Copy all of the source to the start of the target."""
    for i in range(len(source)):
        target[i] = source[i]


@inner
def begin_frame(data: Bytes, fields: int) -> int:
    """Start a frame of up to 14 fields, not counting its checksum."""
    data[0] = _FIXARRAY + fields + 1
    return 1


@inner
def put_integer(data: Bytes, at: int, value: int) -> int:
    """Write an integer."""
    if -32 <= value < 128:
        data[at] = value & 0xFF
        return at + 1
    data[at], width = (_INT32, 4) if -(2**31) <= value < 2**31 else (_INT64, 8)
    for i in range(width):
        data[at + width - i] = (value >> 8 * i) & 0xFF
    return at + 1 + width


@inner
def put_bytes(data: Bytes, at: int, value: Bytes) -> int:
    """Write a byte string."""
    data[at], data[at + 1], data[at + 2] = _BIN16, len(value) >> 8, len(value) & 0xFF
    copy_bytes(value, data[at + 3 :])
    return at + 3 + len(value)


@inner
def put_words(data: Bytes, at: int, words: Floats, widths: Bytes) -> int:
    """Write a byte string of words, each of its own width. One of eight bytes is a double."""
    start = end = at + 3
    for i in range(len(words)):
        if widths[i] == _DOUBLE:
            copy_bytes(bytes_of(words)[_DOUBLE * i : _DOUBLE * (i + 1)], data[end:])
        else:
            for byte in range(widths[i]):
                data[end + byte] = (int(words[i]) >> 8 * byte) & 0xFF
        end += int(np.int64(widths[i]))
    data[at], data[at + 1], data[at + 2] = _BIN16, (end - start) >> 8, (end - start) & 0xFF
    return end


@inner
def finish_frame(data: Bytes, at: int) -> int:
    """Write the checksum, and return the frame's size."""
    data[at], data[at + 1] = _BIN8, 4
    crc = _crc32(data, at + 2)
    for i in range(4):
        data[at + 2 + i] = (crc >> (8 * i)) & 0xFF
    return at + CHECKSUM_SIZE


@inner
def _big_endian(data: Bytes, at: int, width: int) -> int:
    value = 0
    for i in range(width):
        value = (value << 8) | int(np.int64(data[at + i]))
    return value


@inner
def open_frame(data: Bytes, fields: int) -> int:
    """Check a whole frame's checksum, and that it has at least so many fields before it."""
    if len(data) < 5 + CHECKSUM_SIZE or _crc32(data, len(data)) != CRC_RESIDUE:
        return BAD
    head = data[0]
    width = 2 if head == _ARRAY16 else 4 if head == _ARRAY32 else 0
    count = _big_endian(data, 1, width) if width else head - _FIXARRAY if head & 0xF0 == _FIXARRAY else 0
    return 1 + width if count > fields else BAD


@inner
def get_integer(data: Bytes, at: int) -> tuple[int, int]:
    """Read an integer in any of msgpack's forms. Return it and the next position."""
    if not 0 <= at < len(data):
        return 0, BAD
    head = int(np.int64(data[at]))
    if head < 0x80 or head >= 0xE0:
        return head - 256 * (head >= 0xE0), at + 1
    width = 1 << (head & 3)
    if not _UINT8 <= head <= _INT64 or at + 1 + width > len(data):
        return 0, BAD
    value = _big_endian(data, at + 1, width)
    if head >= _INT8:
        value = (value << (64 - 8 * width)) >> (64 - 8 * width)
    elif value < 0:
        return 0, BAD
    return value, at + 1 + width


@inner
def _open_bytes(data: Bytes, at: int, size: int) -> int:
    """Where the content of a byte string of exactly this size begins."""
    if not 0 <= at < len(data) or not _BIN8 <= data[at] <= _BIN32:
        return BAD
    width = 1 << (int(np.int64(data[at])) - _BIN8)
    start = at + 1 + width
    return BAD if start + size > len(data) or _big_endian(data, at + 1, width) != size else start


@inner
def get_bytes(data: Bytes, at: int, value: Bytes) -> int:
    """Read a byte string of exactly the length of ``value`` into it."""
    start = _open_bytes(data, at, len(value))
    if start == BAD:
        return BAD
    copy_bytes(data[start : start + len(value)], value)
    return start + len(value)


@inner
def get_words(data: Bytes, at: int, words: Floats, widths: Bytes) -> int:
    """Read what `put_words` wrote."""
    size = 0
    for i in range(len(widths)):
        size += int(np.int64(widths[i]))
    at = _open_bytes(data, at, size)
    for i in range(0 if at == BAD else len(words)):
        width, word = int(np.int64(widths[i])), 0
        if width == _DOUBLE:
            copy_bytes(data[at : at + width], bytes_of(words)[_DOUBLE * i :])
        else:
            for byte in range(width):
                word |= int(np.int64(data[at + byte])) << 8 * byte
            words[i] = word
        at += width
    return at
