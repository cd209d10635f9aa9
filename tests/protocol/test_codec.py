import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from coldloop.adc.table import Quantity
from coldloop.protocol import frames, tick_frames
from coldloop.protocol.messages import EcuInfo
from tests.boards import plain_setup
from tests.support import ROOT, job_of, seal, unseal

integers = st.integers(-(2**63), 2**63 - 1) | st.integers(-70000, 70000) | st.integers(-200, 300)
word_lists = st.lists(st.integers(0, 65535), min_size=1, max_size=32)
later_fields = st.lists(st.none() | st.text(max_size=5) | integers, max_size=9)


def new_sensor_frame(sensors, references):
    return tick_frames.new_sensor_frame(plain_setup(sensors=sensors, references=references), EcuInfo(name=""))


def new_command_frame(actuators, diagnostics):
    ecu = EcuInfo(name="", diagnostics=[Quantity(name="any")] * diagnostics)
    return tick_frames.new_command_frame(plain_setup(actuators=actuators), ecu)


def as_array(data):
    return np.frombuffer(data, np.uint8).copy()


def as_bytes(words):
    return np.array(words, "<u2").tobytes()


@given(st.lists(integers, min_size=7, max_size=7), word_lists, later_fields)
def test_a_question_is_plain_msgpack_in_both_directions(numbers, words, later):
    fields = [frames.SENSORS, *numbers[:3], as_bytes(words), np.float64(1.5).tobytes(), *numbers[3:]]
    sensor_frame, out = new_sensor_frame(len(words), 1), np.zeros(4096, np.uint8)
    assert tick_frames.read_sensor_frame(as_array(seal(*fields, *later)), sensor_frame)
    assert sensor_frame.words.tolist() == words
    assert unseal(out[: tick_frames.write_sensor_frame(out, sensor_frame)].tobytes()) == fields


@given(st.lists(integers, min_size=10, max_size=10), word_lists, st.lists(st.floats(), max_size=32), later_fields)
def test_an_answer_is_plain_msgpack_in_both_directions(numbers, words, diagnostics, later):
    values = np.array(diagnostics, "<f8").tobytes()
    fields = [frames.COMMAND, *numbers[:3], as_bytes(words), values, *numbers[3:]]
    command_frame, out = new_command_frame(len(words), len(diagnostics)), np.zeros(4096, np.uint8)
    assert tick_frames.read_command_frame(as_array(seal(*fields, *later)), command_frame)
    size = tick_frames.finish_command_frame(out, tick_frames.begin_command_frame(out, command_frame), command_frame)
    assert unseal(out[:size].tobytes()) == fields


def test_no_cut_and_no_flipped_bit_passes():
    data = seal(frames.SENSORS, 9, 1, 20_000_000, bytes(10), b"", 0, 1, 1, 0)
    sensor_frame = new_sensor_frame(5, 0)
    assert tick_frames.read_sensor_frame(as_array(data), sensor_frame)
    for bit in range(8 * len(data)):
        damaged = as_array(data)
        damaged[bit // 8] ^= 1 << bit % 8
        assert not tick_frames.read_sensor_frame(damaged, sensor_frame)
        assert not tick_frames.read_sensor_frame(as_array(data[: bit // 8]), sensor_frame)


@given(
    st.lists(st.none() | integers | st.binary(max_size=4) | st.dictionaries(st.text(max_size=3), integers), max_size=7)
)
def test_the_general_decoder_accepts_only_well_shaped_frames(fields):
    frame = frames.decode(seal(*fields))
    assert frame is None or (frame[:-1] == fields and all(type(field) is int for field in fields[:4]))


def test_the_general_codec_is_plain_msgpack():
    assert frames.encode(frames.ROWS, 5, 6, 7, b"abc") == seal(frames.ROWS, 5, 6, 7, b"abc")
    assert frames.decode(seal(frames.ROWS, 5, 6, 7, b"abc", "later"))[:5] == [frames.ROWS, 5, 6, 7, b"abc"]


def test_the_pages_words_of_version_2_are_right():
    sensors = {"a": {"type": "integer", "low": -(2**31), "high": 2**31 - 1}, "b": {"type": "float"}}
    sensors["c"] = {"low": -1, "high": 1, "resolution": 0.001}
    setup = job_of({"plant": {"model": str(ROOT / "examples/dc_motor/motor.py"), "sensors": sensors}}).plan.setup
    frame, out = tick_frames.new_sensor_frame(setup, EcuInfo(name="")), np.zeros(4096, np.uint8)
    frame.words[:] = [signal.word_of(value) for signal, value in zip(setup.signals.sensors, (-1, 1.5, 0), strict=True)]
    words = unseal(out[: tick_frames.write_sensor_frame(out, frame)].tobytes())[4]
    assert f"    {words.hex(' ')}\n" in (ROOT / "docs/protocol.md").read_text(encoding="utf-8")
