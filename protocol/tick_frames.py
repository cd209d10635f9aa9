"""The compiled codec of the frames that cross in every tick.

A `SensorFrame` holds a SENSORS or PROBE frame, and a `CommandFrame` a COMMAND or ECHO.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Bytes, Floats, Masks, Record, record
from coldloop._base.jit import bytes_of, inner, kernel
from coldloop.adc.table import Signal
from coldloop.protocol import packing
from coldloop.protocol.frames import COMMAND, ECHO, PROBE, SENSORS
from coldloop.protocol.messages import EcuInfo, Setup, mask_names

_ENVELOPE = ("kind", "session", "tick", "time_ns")
_SENSOR_HEAD = (*_ENVELOPE, "applied_tick", "applied_step", "lag_steps", "next_within_ns")
_COMMAND_HEAD = (*_ENVELOPE, "saturated", "start_step", "count", "history", "decode_ns", "control_ns", "encode_ns")
_SENSOR_FIELDS, _COMMAND_FIELDS = len(_SENSOR_HEAD) + 2, len(_COMMAND_HEAD) + 2
_SENSOR_RECORD = np.dtype([(name, "i8") for name in _SENSOR_HEAD])
_COMMAND_RECORD = np.dtype([(name, "i8") for name in (*_COMMAND_HEAD, "protocol")])


class SensorFrame(NamedTuple):
    """A sensor frame's integers by name, its words and their sizes in bytes, and the settings that can change."""

    head: Record
    words: Floats
    widths: Bytes
    settings: Floats


class CommandFrame(NamedTuple):
    """A command frame's integers by name, its words and their sizes, its diagnostics, and its masks of saturation.

    The head has the first mask too. Version 1 sends only that, and as an integer.
    """

    head: Record
    words: Floats
    widths: Bytes
    diagnostics: Floats
    saturated: Masks


def new_sensor_frame(setup: Setup, ecu: EcuInfo) -> SensorFrame:
    """Return room for a sensor frame of this run."""
    head, widths = record(_SENSOR_RECORD), _widths(setup.signals.sensors)
    return SensorFrame(head, np.zeros(len(widths)), widths, np.zeros(len(setup.references) + len(ecu.tunables)))


def new_command_frame(setup: Setup, ecu: EcuInfo) -> CommandFrame:
    """Return room for a command frame of this run."""
    head, widths = record(_COMMAND_RECORD, protocol=setup.protocol), _widths(setup.signals.actuators * ecu.horizon)
    saturated = new_masks(setup.signals.actuators)
    return CommandFrame(head, np.zeros(len(widths)), widths, np.zeros(len(ecu.diagnostics)), saturated)


def new_masks(signals: Sequence[Signal]) -> Masks:
    """Return room for a bit for each signal."""
    return np.zeros(len(mask_names("", signals)), np.uint32)


def _widths(signals: Sequence[Signal]) -> Bytes:
    return np.array([signal.word_bytes for signal in signals], np.uint8)


def longest_frame(setup: Setup, ecu: EcuInfo) -> int:
    """The most bytes that a sensor frame or a command frame of this run can take."""
    asked, answer = new_sensor_frame(setup, ecu), new_command_frame(setup, ecu)
    sensors = int(asked.widths.sum()) + asked.settings.nbytes + 9 * len(_SENSOR_HEAD)
    command = (
        int(answer.widths.sum()) + answer.diagnostics.nbytes + answer.saturated[1:].nbytes + 9 * len(_COMMAND_HEAD)
    )
    return 1 + 2 * 3 + max(sensors, command) + packing.CHECKSUM_SIZE  # With the heads of the array and its two strings.


@inner
def _put_envelope(data: Bytes, head: Record, fields: int) -> int:
    at = packing.begin_frame(data, fields)
    for value in (head.kind, head.session, head.tick, head.time_ns):
        at = packing.put_integer(data, at, value)
    return at


@inner
def _get_envelope(data: Bytes, head: Record, fields: int) -> int:
    head.kind, at = packing.get_integer(data, packing.open_frame(data, fields))
    head.session, at = packing.get_integer(data, at)
    head.tick, at = packing.get_integer(data, at)
    head.time_ns, at = packing.get_integer(data, at)
    return at


@kernel
def write_sensor_frame(data: Bytes, sensor_frame: SensorFrame) -> int:
    """Encode a sensor frame, and return its size."""
    head = sensor_frame.head[0]
    at = packing.put_words(data, _put_envelope(data, head, _SENSOR_FIELDS), sensor_frame.words, sensor_frame.widths)
    at = packing.put_bytes(data, at, bytes_of(sensor_frame.settings))
    for value in (head.applied_tick, head.applied_step, head.lag_steps, head.next_within_ns):
        at = packing.put_integer(data, at, value)
    return packing.finish_frame(data, at)


@kernel
def read_sensor_frame(data: Bytes, sensor_frame: SensorFrame) -> bool:
    """Decode a frame. Return whether it is a whole sensor frame with the right number of words."""
    head = sensor_frame.head[0]
    at = packing.get_words(data, _get_envelope(data, head, _SENSOR_FIELDS), sensor_frame.words, sensor_frame.widths)
    at = packing.get_bytes(data, at, bytes_of(sensor_frame.settings))
    head.applied_tick, at = packing.get_integer(data, at)
    head.applied_step, at = packing.get_integer(data, at)
    head.lag_steps, at = packing.get_integer(data, at)
    head.next_within_ns, at = packing.get_integer(data, at)
    return packing.BAD < at <= len(data) - packing.CHECKSUM_SIZE and (head.kind == SENSORS or head.kind == PROBE)


@kernel
def begin_command_frame(data: Bytes, command_frame: CommandFrame) -> int:
    """Encode a command frame up to its durations, so that they can include the encoding itself."""
    head = command_frame.head[0]
    at = packing.put_words(data, _put_envelope(data, head, _COMMAND_FIELDS), command_frame.words, command_frame.widths)
    at = packing.put_bytes(data, at, bytes_of(command_frame.diagnostics))
    if head.protocol == 1:
        at = packing.put_integer(data, at, head.saturated)
    else:
        at = packing.put_bytes(data, at, bytes_of(command_frame.saturated))
    for value in (head.start_step, head.count, head.history):
        at = packing.put_integer(data, at, value)
    return at


@kernel
def finish_command_frame(data: Bytes, at: int, command_frame: CommandFrame) -> int:
    """Add the durations and the checksum to what `begin_command_frame` wrote, and return the size."""
    head = command_frame.head[0]
    for value in (head.decode_ns, head.control_ns, head.encode_ns):
        at = packing.put_integer(data, at, value)
    return packing.finish_frame(data, at)


@kernel
def read_command_frame(data: Bytes, command_frame: CommandFrame) -> bool:
    """Decode a frame. Return whether it is a whole command frame, with the right number of values."""
    head = command_frame.head[0]
    at = packing.get_words(data, _get_envelope(data, head, _COMMAND_FIELDS), command_frame.words, command_frame.widths)
    at = packing.get_bytes(data, at, bytes_of(command_frame.diagnostics))
    if head.protocol == 1:
        head.saturated, at = packing.get_integer(data, at)
        command_frame.saturated[0] = head.saturated
    else:
        at = packing.get_bytes(data, at, bytes_of(command_frame.saturated))
        head.saturated = command_frame.saturated[0]
    head.start_step, at = packing.get_integer(data, at)
    head.count, at = packing.get_integer(data, at)
    head.history, at = packing.get_integer(data, at)
    head.decode_ns, at = packing.get_integer(data, at)
    head.control_ns, at = packing.get_integer(data, at)
    head.encode_ns, at = packing.get_integer(data, at)
    return packing.BAD < at <= len(data) - packing.CHECKSUM_SIZE and (head.kind == COMMAND or head.kind == ECHO)
