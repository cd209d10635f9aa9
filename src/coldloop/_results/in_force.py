"""Which command the plant had at each tick. A command's own column has it at the tick that it answers."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats, Integers
from coldloop._results.reader import Run
from coldloop.adc.table import Signal
from coldloop.protocol.messages import INITIAL_INPUTS, Header, Setup, word_names

#: In place of a row: the plant still had its actuators' initial values, or had their safe outputs.
INITIAL, SAFE = -1, -2
ARRIVAL_COLUMNS = ("tick", "cmd_step", "cmd_start_step", "missed", "safe")


class InForce(NamedTuple):
    """What was in force by the end of each tick. On a prompt link, that is the tick's own answer."""

    #: The row of the command, and which of the values in its horizon.
    rows: Integers
    ahead: Integers
    #: How long after the tick's sample it took effect. Zero if it already had.
    after_ns: Integers

    def values(
        self, data: Mapping[str, Floats], actuator: Signal, initial: Floats | float, safe: Floats | float
    ) -> Floats:
        """An actuator's value at each tick."""
        values = data[actuator.name][np.maximum(self.rows, 0)]
        for ahead, name in list(enumerate(word_names([actuator], int(self.ahead.max(initial=0)) + 1)))[1:]:
            at = self.ahead == ahead
            values[at] = actuator.values_of(data[name][self.rows[at]])
        return np.where(self.rows >= 0, values, np.where(self.rows == SAFE, safe, initial))


def in_force(data: Mapping[str, Floats], setup: Setup, horizon: int) -> InForce:
    """The data is of consecutive ticks. As in the rig, a command never replaces a newer one."""
    steps, count = setup.tick_ns // setup.step_ns, len(data["tick"])
    sampled, own = data["tick"] * steps, np.arange(count)
    due = np.maximum(data["cmd_step"], data["cmd_start_step"])
    arrived = own + np.maximum(np.ceil((due - sampled) / steps) - 1, 0)
    rows = np.full(count, INITIAL)
    np.maximum.at(rows, arrived[arrived < count].astype(np.int64), own[arrived < count])
    rows = np.maximum.accumulate(rows)
    is_on_time = (np.diff(rows, prepend=INITIAL) > 0) & (data["missed"][rows] == 0)
    rows[(data["safe"] > 0) & ~is_on_time] = SAFE
    first = np.where(data["cmd_start_step"] < 0, due, data["cmd_start_step"])[np.maximum(rows, 0)]
    ahead = np.where(rows < 0, 0, np.clip((sampled + steps - 1 - first) // steps, 0, horizon - 1))
    after = np.maximum(np.maximum(due[np.maximum(rows, 0)], first + ahead * steps) - sampled, 0)
    return InForce(rows, ahead.astype(np.int64), (np.where(rows < 0, 0, after) * setup.step_ns).astype(np.int64))


def commands_among(header: Header, names: Iterable[str | float | None]) -> list[Signal]:
    """The actuators that have one of these names."""
    named = set(names)
    return [actuator for actuator in header.setup.signals.actuators if actuator.name in named]


def arrival_columns(header: Header, names: Iterable[str]) -> Iterator[str]:
    """The columns that `at_plant` reads for these names."""
    if actuators := commands_among(header, names):
        yield from (*ARRIVAL_COLUMNS, *word_names(actuators, header.ecu.horizon))


def at_plant(run: Run, names: Iterable[str]) -> tuple[Run, InForce]:
    """A whole run, with these commands as its plant had them."""
    header, data = run.header, dict(run.data)
    found = in_force(data, header.setup, header.ecu.horizon)
    for actuator in commands_among(header, names):
        # An older recording has only the initial values that its scenario gave.
        given = header.plan["plant"].get("actuators", {}).get(actuator.name, {}).get("initial", np.nan)
        initial = header.plan.get(INITIAL_INPUTS, {}).get(actuator.name, given)
        safe = header.plan["safe_outputs"].get(actuator.name, initial)
        data[actuator.name] = found.values(data, actuator, initial, safe)
    return replace(run, data=data), found
