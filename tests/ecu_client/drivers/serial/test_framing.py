import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coldloop.ecu_client.drivers.serial.framing import HELLO, REPLY, Frame, Splitter, decode, encode, line_bytes
from tests.boards import DeskBoard, counting_law
from tests.support import ROOT

BODIES = st.binary(max_size=40) | st.builds(
    lambda size, rest: b"\x01" * size + rest, st.integers(240, 520), st.binary(max_size=4)
)
FRAMES = st.builds(Frame, st.integers(0, 255), st.integers(0, 65535), st.integers(0, 65535), BODIES)


@given(FRAMES, st.binary(max_size=50), st.integers(1, 30))
def test_a_frame_is_found_after_any_garbage_however_the_bytes_arrive(frame, garbage, size):
    data, splitter = garbage + encode(frame), Splitter()
    pieces = [piece for at in range(0, len(data), size) for piece in splitter.feed(data[at : at + size])]
    assert decode(pieces[-1]) == frame
    assert len(encode(frame)) <= line_bytes(len(frame.body))


def test_no_change_of_one_byte_leaves_another_sound_frame():
    data = encode(frame := Frame(6, 513, 0, bytes(range(12))))
    for at in range(len(data)):
        for flip in range(1, 256):
            damaged = data[:at] + bytes([data[at] ^ flip]) + data[at + 1 :]
            assert {decode(piece) for piece in Splitter().feed(damaged + b"\0")} <= {None, frame}


def test_a_stream_with_no_zero_takes_no_more_and_more_memory():
    splitter = Splitter()
    assert [piece for _ in range(100) for piece in splitter.feed(b"x" * 1000)] == []
    assert len(splitter.rest) <= 16_384


@pytest.mark.parametrize("size", [*range(243, 252), 500, 503, 504, 700])
def test_the_c_end_reads_frames_of_several_blocks(tmp_path, size):
    board = DeskBoard(counting_law(tmp_path), tmp_path, "-O0")
    (piece,) = Splitter().feed(board(encode(Frame(HELLO, 0x0101, 0x0101, b"\x01" * size))))
    assert decode(piece).kind == HELLO | REPLY


def test_the_example_in_the_docs_is_what_both_ends_send(tmp_path):
    text = (ROOT / "docs/serial-protocol.md").read_text(encoding="utf-8")
    request, reply = (bytes.fromhex(line) for line in re.findall(r"^    \w+: +((?:\w\w ?)+)$", text, re.MULTILINE))
    assert encode(Frame(HELLO, 0x1234, 1, b"\x01")) == request
    assert DeskBoard(counting_law(tmp_path), tmp_path)(request) == reply
