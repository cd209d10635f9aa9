"""Serves a script between ticks. In real time it never waits for the script; otherwise it holds the run for it."""

import math
import os
import select
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection

from coldloop._base.errors import RunAborted
from coldloop.plant_server.rig.columns import CMD_STEP
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.rig.tunables import stimulus_positions
from coldloop.plant_server.script import messages
from coldloop.plant_server.script.schedule import Schedule
from coldloop.protocol.messages import Header

_HOLD_MS = 20


class ScriptPort:
    """The plant's end. The rig must be on the script's `SharedRing`."""

    def __init__(self, descriptors: messages.Descriptors, rig: Rig, header: Header) -> None:
        self._rig, self._schedule = rig, Schedule(rig)
        self._is_paced = header.setup.mode == "realtime"
        self._connection, self._requests = Connection(os.dup(descriptors.socket)), select.poll()
        self._requests.register(self._connection, select.POLLIN)
        self._allowed_ticks, self._readable_ticks = rig.state.core["allowed_ticks"], rig.state.core["readable_ticks"]
        #: The number of a request for more ticks, until it is answered.
        self._awaiting: int | None = None
        self._leave: messages.Leave | None = None
        #: When and how the script ended the run in order, if it has.
        self.stop_reason = ""
        values = _first_values(rig, header), rig.state.safe_outputs.tolist()
        self._send(
            0,
            messages.RowLayout(
                header.columns, header.knobs, stimulus_positions(rig), rig.parameters, *values, header.ecu
            ),
        )

    def before_tick(self, while_held: Callable[[], object] = lambda: None) -> int:
        """Make the next tick's changes. Return up to which tick the run may go before this is called again.

        That is the next tick itself if the script has ended the run. Raise `RunAborted` if it has aborted it.
        """
        tick = self._rig.ring.sampled_ticks()
        self._serve(tick, 0)
        is_lively = True
        while self._holds(tick):
            if is_lively and messages.soon_reaches(self._allowed_ticks, tick + 1, lambda: self._requests.poll(0)):
                break
            self._rig.core["holds"] += 1
            while_held()
            is_lively = self._serve(tick, _HOLD_MS)
        if self._leave:
            return self._end_before(tick, self._leave)
        changed_tick = self._schedule.make(tick)
        return tick + 1 if self._is_paced else max(min(changed_tick, self._allowed_ticks.item()), tick + 1)

    def after_answer(self) -> None:
        """In real time, once the ECU has had its time: let the script read the tick, if that has its command."""
        tick, rows = int(self._rig.core["tick"]), self._rig.ring.slots
        self._serve(tick + (not math.isnan(rows[tick % len(rows), CMD_STEP])), 0)

    def close(self) -> None:
        """The run is over, so all of its ticks can be read."""
        self._publish(self._rig.ring.sampled_ticks())
        self._connection.close()

    def _holds(self, tick: int) -> bool:
        return not (self._is_paced or self._leave or self._allowed_ticks.item() > tick)

    def _end_before(self, tick: int, leave: messages.Leave) -> int:
        if leave.failure:
            raise RunAborted(leave.failure)
        self.stop_reason = f"the script ended the run at {tick * self._rig.plan.setup.tick_ns / 1e9:g} s"
        if unmade := self._schedule.unmade():
            self.stop_reason += f", before {unmade} of its changes came due"
        return tick

    def _serve(self, readable_ticks: int, wait_ms: int) -> bool:
        """Take one request, and return whether one came in time. The script sends no other until it is answered."""
        self._publish(readable_ticks)
        if self._leave or not self._requests.poll(wait_ms):
            return False
        try:
            number, request = self._connection.recv()
        except (EOFError, OSError):
            number, request = 0, messages.Leave("the script's process has gone")
        if isinstance(request, messages.Leave):
            self._leave = request
        elif isinstance(request, messages.ScheduledChange):
            self._send(number, self._schedule.add(request))
        else:
            self._awaiting = number
            self._publish(readable_ticks)
        return True

    def _publish(self, readable_ticks: int) -> None:
        self._readable_ticks[0] = readable_ticks
        if self._awaiting is not None and readable_ticks >= self._allowed_ticks.item():
            self._send(self._awaiting, None)
            self._awaiting = None

    def _send(self, number: int, answer: messages.Reply | messages.RowLayout) -> None:
        with suppress(OSError):
            self._connection.send((number, answer))


def _first_values(rig: Rig, header: Header) -> dict[str, float]:
    plant, setup = rig.plant, header.setup
    values = dict(zip((q.name for q in (*plant.outputs, *plant.details)), plant.first_outputs(), strict=True))
    values |= {reference.name: reference.first_value for reference in rig.plan.profiles}
    values |= zip((signal.name for signal in setup.signals.actuators), plant.initial_inputs, strict=True)
    values |= {tunable.name: tunable.value for tunable in header.knobs if not tunable.name.startswith("fault_")}
    return {name: float(value) for name, value in values.items()} | {"time_s": 0.0}
