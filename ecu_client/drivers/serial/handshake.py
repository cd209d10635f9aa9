"""Greets a board, gives it the run's setup, and starts its controller."""

import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from coldloop._base.errors import InputError
from coldloop._models.c import library
from coldloop.adc.table import MAX_EXTRAS, Signal
from coldloop.ecu_client.drivers.serial import figures, framing
from coldloop.ecu_client.drivers.serial.conversation import Conversation, Refused
from coldloop.ecu_client.drivers.serial.firmware import Firmware, real_code
from coldloop.protocol.messages import Setup
from coldloop.protocol.spelling import in_lower_case
from coldloop.protocol.versions import beyond_16_bit_words

_HAS_COUNTER, _WATCHES_STACK = 1, 2
#: In a signal's form, beside its bits. A float's form is 0.
_HAS_RESOLUTION, _IS_WHOLE = 0x40, 0x80
#: In place of a sensor's index.
_STIMULUS = 0xFFFF
#: Version 1 counts signals in a byte.
_MAX_IN_VERSION_1 = 255
#: Up to here a float of 4 bytes has every whole number, and every half.
_SINGLE_COUNTS = 2**23
#: For what the controller may yet ask for, when a part of the run is already too much.
_SPARE_BYTES = 512


class _Sizes(NamedTuple):
    """In bytes: the board's ``double``, ``coldloop_signal``, ``coldloop_setting`` and ``COLDLOOP_SERIAL_BYTES``."""

    real: int
    signal: int
    setting: int
    memory: int


def start_board(talk: Conversation, source: str, setup: Setup, call_timeout_s: float) -> Firmware:
    """Raise `InputError` if this board cannot serve this run, and `BoardLost` if it went away or restarted."""
    sizes = _sizes_in(talk.ask(framing.HELLO, bytes([_version_for(setup)]), call_timeout_s), source, setup)
    if sizes.real == 4:
        _require_single_precision_fits(source, setup)
    requests = list(_setup_requests(setup := in_lower_case(setup), real_code(sizes.real)))
    longest = max(len(body) for _, body in requests)
    if (needed := _memory_needed(setup, sizes, Firmware(sizes.real), longest)) > sizes.memory:
        raise _too_small(source, sizes, needed + _SPARE_BYTES)
    try:
        for kind, body in requests:
            talk.ask(kind, body, call_timeout_s)
        firmware = _start(talk, source, sizes.real, call_timeout_s)
    except Refused as refusal:
        if refusal.cause == framing.USER_CODE:
            raise InputError(f"{source}: {library.refusal_of(refusal.code)}") from None
        if refusal.cause == framing.BAD_EXTRAS:
            raise InputError(f"{source}: {library.BAD_EXTRAS}") from None
        if refusal.cause == framing.NO_ROOM:
            needed = _memory_needed(setup, sizes, Firmware(sizes.real, preview_ticks=refusal.code), longest)
            raise _too_small(source, sizes, max(needed, sizes.memory) + _SPARE_BYTES) from None
        raise
    if (needed := _memory_needed(setup, sizes, firmware, 0)) > sizes.memory:
        raise _too_small(source, sizes, needed)
    return firmware


def _need_for_version_2(setup: Setup) -> str:
    sensors, actuators = setup.signals.sensors, setup.signals.actuators
    many = f"it has over {_MAX_IN_VERSION_1} sensors or actuators" * (
        max(len(sensors), len(actuators)) > _MAX_IN_VERSION_1
    )
    return next(beyond_16_bit_words((*sensors, *actuators), setup.references), many)


def _version_for(setup: Setup) -> int:
    return 2 if _need_for_version_2(setup) else 1


def _sizes_in(body: bytes, source: str, setup: Setup) -> _Sizes:
    if (version := _fields("<B", body)[0]) != _version_for(setup):
        why = f", since {need}" if (need := _need_for_version_2(setup)) else ""
        raise InputError(
            f"{source}: the board speaks version {version} of the serial protocol, and this run needs version "
            f"{_version_for(setup)}{why}. Rebuild the firmware with the coldloop_serial.c in `coldloop include`."
        )
    sizes = _Sizes(*_fields("<xBBBI", body)[:-1])
    if sizes.real not in (4, 8):
        raise InputError(f"{source}: the board's double has {sizes.real} bytes. Build with one of 4 or 8.")
    return sizes


def _fields(layout: str, body: bytes) -> tuple[Any, ...]:
    """The body's first fields, and then the rest of it."""
    if len(body) < (size := struct.calcsize(layout)):
        raise Refused(framing.MALFORMED)
    return (*struct.unpack_from(layout, body), body[size:])


def _require_single_precision_fits(source: str, setup: Setup) -> None:
    most = float(np.finfo(np.float32).max) / 2
    signals = (*setup.signals.sensors, *setup.signals.actuators)
    for signal in signals:
        counts = signal.last + abs(signal.first_count) if signal.word_bytes > 2 or signal.resolution else 0
        if signal.type == "float" or counts > _SINGLE_COUNTS:
            advice = "Give it low and high in place of its type" if signal.type == "float" else "Give it fewer values"
            raise InputError(
                f"{source}: the board's double has 4 bytes, which cannot hold {signal.name} exactly. {advice}."
            )
    unfit = [name for name, value in library.numeric_settings(setup).items() if most < abs(value) < math.inf]
    unfit += [s.name for s in signals if max(-s.low, s.high) > most or np.float32(s.low) == np.float32(s.high)]
    unfit += [r.name for r in setup.references if max(map(abs, r.values)) > most]
    if unfit:
        raise InputError(f"{source}: the board's double has 4 bytes, which cannot hold {unfit[0]}. Rescale it.")


def _setup_requests(setup: Setup, real: str) -> Iterator[tuple[int, bytes]]:
    sensors, actuators, settings = setup.signals.sensors, setup.signals.actuators, library.numeric_settings(setup)
    counts = len(sensors), len(actuators), len(setup.references), min(len(settings), 2**16 - 1)
    index, indices = "BH"[_version_for(setup) - 1], {sensor.name: i for i, sensor in enumerate(sensors)}
    yield framing.BEGIN, struct.pack(f"<3{index}H{real}", *counts, setup.tick_ns / 1e9)
    for signal in (*sensors, *actuators):
        numbers = signal.low, signal.high, *([signal.resolution, signal.first_count] if signal.resolution else ())
        yield framing.ITEM, struct.pack(f"<B{len(numbers)}{real}", _form_of(signal), *numbers) + signal.name.encode()
    for reference in setup.references:
        name = "" if reference.sensor else reference.name
        yield framing.ITEM, struct.pack(f"<{index}", indices.get(reference.sensor, _STIMULUS)) + name.encode()
    for name, value in settings.items():
        yield framing.ITEM, struct.pack(f"<{real}", value) + name.encode()


def _form_of(signal: Signal) -> int:
    if signal.type == "float":
        return 0
    return signal.bits | (_HAS_RESOLUTION if signal.resolution else _IS_WHOLE * signal.is_whole)


def _start(talk: Conversation, source: str, real_bytes: int, call_timeout_s: float) -> Firmware:
    preview_ticks, diagnostics, tunables, flags, counts_per_s, unit = _fields(
        "<4BI", talk.ask(framing.START, b"", call_timeout_s)
    )
    if diagnostics > (most := MAX_EXTRAS - len(figures.MEASURED)):
        raise InputError(f"{source}: has {diagnostics} diagnostics, and a board may have {most}. Leave some out.")
    if tunables > MAX_EXTRAS:
        raise Refused(framing.BAD_EXTRAS)
    entries = [talk.ask(framing.DESCRIBE, bytes([index]), call_timeout_s) for index in range(diagnostics + tunables)]
    limits = [_fields(f"<3{real_code(real_bytes)}", entry) for entry in entries[diagnostics:]]
    firmware = Firmware(
        real_bytes,
        preview_ticks,
        tuple(library.diagnostic_of(source, *(entry + b"\0").split(b"\0")[:2]) for entry in entries[:diagnostics]),
        tuple(library.tunable_of(source, name.rstrip(b"\0"), *numbers) for *numbers, name in limits),
        watches_stack=bool(flags & _WATCHES_STACK),
    )
    library.require_distinct(source, own := (*firmware.diagnostics, *firmware.tunables))
    if taken := [quantity.name for quantity in own if quantity.name in figures.MEASURED]:
        raise InputError(f"{source}: the name {taken[0]!r} is taken by coldloop's own measurement. Rename yours.")
    if not flags & _HAS_COUNTER:
        return firmware
    counter = library.diagnostic_of(source, figures.CYCLES.encode(), unit.rstrip(b"\0") or b"cycles")
    return replace(firmware, counter=counter, counts_per_s=counts_per_s)


def _memory_needed(setup: Setup, sizes: _Sizes, firmware: Firmware, longest_body: int) -> int:
    """As ``coldloop_serial.c`` lays it out, with the most that alignment can waste."""
    signals, settings = (*setup.signals.sensors, *setup.signals.actuators), library.numeric_settings(setup)
    tables = sizes.signal * (len(signals) + len(setup.references)) + sizes.setting * len(settings)
    values = (sizes.real + 1) * len(signals) + sizes.real * len(setup.references) * (1 + firmware.preview_ticks)
    values += (2 * len(signals) + 1) * sizes.real * any(signal.resolution for signal in signals)
    named = (*signals, *(reference for reference in setup.references if not reference.sensor))
    names = sum(len(name.encode()) + 1 for name in (*(quantity.name for quantity in named), *settings))
    body = max(longest_body, firmware.request_bytes(setup, len(firmware.tunables)), firmware.reply_bytes(setup), 24)
    return tables + values + names + framing.line_bytes(body) + 3 * sizes.real


def _too_small(source: str, sizes: _Sizes, enough: int) -> InputError:
    return InputError(
        f"{source}: this run's signals, settings and frames do not fit the {sizes.memory} bytes that the firmware has "
        f"for them. Rebuild it with -DCOLDLOOP_SERIAL_BYTES={-(-enough // 64) * 64}, or set that in coldloop_serial.h."
    )
