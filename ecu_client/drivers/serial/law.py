"""A started board as a step function: values to words and frames, and back."""

import math
import struct
from typing import Any

import numpy as np

from coldloop.adc.table import UNLIMITED, Quantity, Signal
from coldloop.ecu_client.controller import SENSORS_AT, TICK
from coldloop.ecu_client.drivers.serial import figures, framing
from coldloop.ecu_client.drivers.serial.conversation import Conversation, Refused
from coldloop.ecu_client.drivers.serial.firmware import Firmware, real_code
from coldloop.ecu_client.drivers.serial.port import BoardLost
from coldloop.ecu_client.drivers.serial.steps import Steps
from coldloop.protocol.messages import Setup

_WITHIN, _BELOW, _ABOVE = range(3)
_NOT_COUNTED = 2**32 - 1
_WORD_CODES = {2: "H", 4: "I", 8: "d"}


class BoardLaw:
    """Its inputs and outputs are those of a `Controller` that can lose ticks."""

    def __init__(self, talk: Conversation, firmware: Firmware, setup: Setup) -> None:
        self._talk, self._firmware, self._steps = talk, firmware, Steps(talk, setup)
        self._sensors, self._actuators = setup.signals.sensors, setup.signals.actuators
        self.last_given = np.array([tunable.value for tunable in firmware.tunables], float)
        #: The tunables whose changes the board may not have had.
        self._unconfirmed: set[int] = set()
        self._tunables_at = SENSORS_AT + len(self._sensors)
        first, preview = self._tunables_at + len(self.last_given), 1 + firmware.preview_ticks
        self._references = [first + i * preview + k for k in range(preview) for i in range(len(setup.references))]
        real = real_code(firmware.real_bytes)
        self._request = struct.Struct(
            f"<I{''.join(_WORD_CODES[s.word_bytes] for s in self._sensors)}{len(self._references)}{real}"
        )
        self._change = struct.Struct(f"<B{real}")
        commands = "".join(f"{_WORD_CODES[signal.word_bytes]}B" for signal in self._actuators)
        self._reply = struct.Struct(f"<xII{commands}{len(firmware.diagnostics)}{real}")
        talk.reply_bytes = framing.line_bytes(self._reply.size)
        self._measured = _measured_of(firmware, setup)
        self.diagnostics = (*firmware.diagnostics, *self._measured)
        self.input_count = first + len(self._references)
        self.output_count = len(self._actuators) + len(self.diagnostics) + 3
        #: Why the last step raised.
        self.failure = ""

    def step(self, inputs: list[float], outputs: Any) -> None:
        """Have the board compute a tick."""
        try:
            request, began_s = self._request_of(inputs), self._talk.now_s()
            if (reply := self._steps.ask(int(inputs[TICK]), request)) is None:
                outputs[-2] = 0
                return
            self._unconfirmed.clear()
            outputs[:] = [*self._read(reply, self._talk.now_s() - began_s), -1, self._steps.count, self._steps.history]
        except BoardLost as lost:
            self.failure = self._reason_for(lost) if isinstance(lost, Refused) else str(lost)
            raise

    def _request_of(self, inputs: list[float]) -> bytes:
        words = [signal.word_of(value) for signal, value in zip(self._sensors, inputs[SENSORS_AT:], strict=False)]
        wanted = inputs[self._tunables_at : self._tunables_at + len(self.last_given)]
        if wanted != self.last_given.tolist():
            self._unconfirmed.update(np.flatnonzero(self.last_given != wanted).tolist())
            self.last_given[:] = wanted
        changes = b"".join([self._change.pack(index, wanted[index]) for index in self._unconfirmed])
        return self._request.pack(int(inputs[TICK]), *words, *[inputs[at] for at in self._references]) + changes

    def _read(self, reply: bytes, round_trip_s: float) -> list[float]:
        if any(len(body) != self._reply.size for body in self._steps.replies):
            raise Refused(framing.MALFORMED)
        cycles, stack_bytes, *fields = self._reply.unpack(reply)
        # The longest step is the likeliest to miss its tick, and must not escape the record for that.
        longest = max(self._reply.unpack(body)[0] for body in self._steps.replies)
        self._steps.replies.clear()
        demands = [_demand_of(signal, *fields[2 * i : 2 * i + 2]) for i, signal in enumerate(self._actuators)]
        is_counted, rate = cycles != _NOT_COUNTED, self._firmware.counts_per_s
        measured = {
            figures.CYCLES: longest if longest != _NOT_COUNTED else math.nan,
            figures.STACK_BYTES: stack_bytes,
            figures.LINE_US: 1e6 * max(round_trip_s - (cycles / rate if rate and is_counted else 0), 0),
        }
        return [*demands, *fields[2 * len(demands) :], *[measured[quantity.name] for quantity in self._measured]]

    def _reason_for(self, refusal: Refused) -> str:
        if refusal.cause == framing.NO_SESSION:
            printed = f". It printed {text!r}" if (text := self._talk.printed()) else ""
            return f"the board restarted, and so lost the controller's state: check its power and watchdog{printed}"
        if refusal.cause == framing.USER_CODE:
            return f"the controller returned the fault code {refusal.code}"
        if refusal.cause == framing.NOT_FINITE and 0 <= refusal.code < len(self._actuators):
            return f"the controller gave a non-finite command (for {self._actuators[refusal.code].name})"
        if refusal.cause == framing.STACK_FULL:
            return "the board's stack overflowed: it reached the limit given to coldloop_serial_watch_stack"
        return str(refusal)


def _measured_of(firmware: Firmware, setup: Setup) -> tuple[Quantity, ...]:
    counter = firmware.counter and firmware.counter.model_copy(update={"label": "Step on the target", "minor": True})
    stack = Quantity(name=figures.STACK_BYTES, unit="bytes", label="Stack's high-water mark", minor=True)
    line = Quantity(name=figures.LINE_US, unit="µs", label="Serial line", minor=True)
    return (*filter(None, [counter]), *[stack] * firmware.watches_stack, *[line] * (setup.mode == "realtime"))


def _demand_of(signal: Signal, word: float, side: int) -> float:
    """A value from which the ECU will make the board's word, and its verdict on saturation, again."""
    first, last = signal.word_of(signal.low), signal.last
    if side == _WITHIN and first <= word <= last:
        return float(signal.values_of(word))
    if (side, word) == (_BELOW, first) and signal.low > -UNLIMITED:
        return math.nextafter(signal.low, -math.inf)
    if (side, word) == (_ABOVE, last) and signal.high < UNLIMITED:
        return math.nextafter(signal.high, math.inf)
    raise Refused(framing.MALFORMED)
