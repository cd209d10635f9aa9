"""The compiled codec of the frames that cross in every tick.

A *question* is a SENSORS or PROBE frame, and an *answer* is a COMMAND or ECHO.
"""

from typing import NamedTuple

import numpy as np

from loop_base.arrays import Bytes, Floats, Record, Words, record
from loop_base.jit import bytes_of, inner, kernel
from protocol.frames import COMMAND, ECHO, PROBE, SENSORS
from protocol.messages import EcuInfo, Setup
from protocol.packing import (
    BAD,
    CHECKSUM_SIZE,
    begin_frame,
    finish_frame,
    get_bytes,
    get_integer,
    open_frame,
    put_bytes,
    put_integer,
)

_ENVELOPE = ("kind", "session", "tick", "time_ns")
_QUESTION = (*_ENVELOPE, "applied_tick", "applied_step", "lag_steps", "next_within_ns")
_ANSWER = (*_ENVELOPE, "saturated", "start_step", "count", "history", "decode_ns", "control_ns", "encode_ns")
_QUESTION_FIELDS, _ANSWER_FIELDS = len(_QUESTION) + 2, len(_ANSWER) + 2


class Question(NamedTuple):
    """A question's integers by name, its sensor words, and the settings that can change during a run."""

    head: Record
    words: Words
    settings: Floats


class Answer(NamedTuple):
    """An answer's integers by name, its command words and its diagnostics."""

    head: Record
    words: Words
    diagnostics: Floats


def new_question(sensors: int, settings: int) -> Question:
    """Return room for a question."""
    head = record(np.dtype([(name, "i8") for name in _QUESTION]))
    return Question(head, np.zeros(sensors, np.uint16), np.zeros(settings))


def new_answer(words: int, diagnostics: int) -> Answer:
    """Return room for an answer."""
    head = record(np.dtype([(name, "i8") for name in _ANSWER]))
    return Answer(head, np.zeros(words, np.uint16), np.zeros(diagnostics))


def longest_frame(setup: Setup, ecu: EcuInfo) -> int:
    """The most bytes that a question or an answer of this run can take."""
    question = 2 * len(setup.signals.sensors) + 8 * (len(setup.references) + len(ecu.tunables)) + 9 * len(_QUESTION)
    answer = 2 * len(setup.signals.actuators) * ecu.horizon + 8 * len(ecu.diagnostics) + 9 * len(_ANSWER)
    return 1 + 2 * 3 + max(question, answer) + CHECKSUM_SIZE  # With the heads of the array and its two strings.


@inner
def _put_envelope(data: Bytes, head: Record, fields: int) -> int:
    at = begin_frame(data, fields)
    for value in (head.kind, head.session, head.tick, head.time_ns):
        at = put_integer(data, at, value)
    return at


@inner
def _get_envelope(data: Bytes, head: Record, fields: int) -> int:
    head.kind, at = get_integer(data, open_frame(data, fields))
    head.session, at = get_integer(data, at)
    head.tick, at = get_integer(data, at)
    head.time_ns, at = get_integer(data, at)
    return at


@kernel
def write_question(data: Bytes, question: Question) -> int:
    """Encode a question, and return its size."""
    head = question.head[0]
    at = put_bytes(data, _put_envelope(data, head, _QUESTION_FIELDS), bytes_of(question.words))
    at = put_bytes(data, at, bytes_of(question.settings))
    for value in (head.applied_tick, head.applied_step, head.lag_steps, head.next_within_ns):
        at = put_integer(data, at, value)
    return finish_frame(data, at)


@kernel
def read_question(data: Bytes, question: Question) -> bool:
    """Decode a frame. Return whether it is a whole question with the right number of words."""
    head = question.head[0]
    at = get_bytes(data, _get_envelope(data, head, _QUESTION_FIELDS), bytes_of(question.words))
    at = get_bytes(data, at, bytes_of(question.settings))
    head.applied_tick, at = get_integer(data, at)
    head.applied_step, at = get_integer(data, at)
    head.lag_steps, at = get_integer(data, at)
    head.next_within_ns, at = get_integer(data, at)
    return BAD < at <= len(data) - CHECKSUM_SIZE and (head.kind == SENSORS or head.kind == PROBE)


@kernel
def begin_answer(data: Bytes, answer: Answer) -> int:
    """Encode an answer up to its durations, so that they can include the encoding itself."""
    head = answer.head[0]
    at = put_bytes(data, _put_envelope(data, head, _ANSWER_FIELDS), bytes_of(answer.words))
    at = put_bytes(data, at, bytes_of(answer.diagnostics))
    for value in (head.saturated, head.start_step, head.count, head.history):
        at = put_integer(data, at, value)
    return at


@kernel
def finish_answer(data: Bytes, at: int, answer: Answer) -> int:
    """Add the durations and the checksum to what `begin_answer` wrote, and return the size."""
    head = answer.head[0]
    for value in (head.decode_ns, head.control_ns, head.encode_ns):
        at = put_integer(data, at, value)
    return finish_frame(data, at)


@kernel
def read_answer(data: Bytes, answer: Answer) -> bool:
    """Decode a frame. Return whether it is a whole answer with the right number of words and diagnostics."""
    head = answer.head[0]
    at = get_bytes(data, _get_envelope(data, head, _ANSWER_FIELDS), bytes_of(answer.words))
    at = get_bytes(data, at, bytes_of(answer.diagnostics))
    head.saturated, at = get_integer(data, at)
    head.start_step, at = get_integer(data, at)
    head.count, at = get_integer(data, at)
    head.history, at = get_integer(data, at)
    head.decode_ns, at = get_integer(data, at)
    head.control_ns, at = get_integer(data, at)
    head.encode_ns, at = get_integer(data, at)
    return BAD < at <= len(data) - CHECKSUM_SIZE and (head.kind == COMMAND or head.kind == ECHO)
