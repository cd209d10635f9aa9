"""A running run's columns, read from the rows that its plant shares."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError, RunAborted, suggest
from coldloop._base.names import find_name
from coldloop._results.in_force import INITIAL, InForce, in_force
from coldloop.plant_server.rig.columns import CMD_START_STEP, CMD_STEP, MISSED, TICK
from coldloop.plant_server.rig.ring import SharedRing
from coldloop.plant_server.script.messages import RowLayout
from coldloop.protocol.messages import Setup
from coldloop.protocol.read_back import NOT_FINITE, internal_columns, read_back_name

#: The command in force is looked for among so many ticks first, and only then among all.
_RECENT_TICKS = 256


class UnknownColumn(InputError, KeyError):
    """As a KeyError, it serves ``in`` and ``get``."""

    __str__ = InputError.__str__


class Rows:
    """The latest ticks. Tick -1 stands for the state before the first."""

    def __init__(self, shared: SharedRing, layout: RowLayout, setup: Setup) -> None:
        self._columns = {column.name: index for index, column in enumerate(layout.columns)}
        self._slots, self._setup = shared.slots(setup.ticks, len(self._columns)), setup
        self._horizon, self._indices = layout.ecu.horizon, dict(self._columns)
        for name in internal_columns(layout.ecu, layout.columns):
            self._indices.pop(name, None)
        self.names = list(self._indices)
        for tunable in layout.ecu.tunables:
            if read_back_name(tunable.name) in self._columns:
                self._indices[tunable.name] = self._columns[read_back_name(tunable.name)]
        #: By index.
        self.name_of = {index: name for name, index in self._indices.items()}
        self.units = {column.name: column.unit for column in layout.columns}
        self._first = {index: layout.first_values.get(name, math.nan) for index, name in self.name_of.items()}
        #: A row leaves a parameter blank while that has its first value.
        self._blanks = {self._indices[parameter.name]: parameter.value for parameter in layout.parameters.values()}
        self._signals = [name for name in self.names if not re.search(r"_word(_\d+)?$", name)]
        #: The columns that the ECU's answer fills.
        self.answers = {i for i, column in enumerate(layout.columns) if column.role in ("command", "diagnostic")}
        actuators = zip(setup.signals.actuators, layout.safe_outputs, strict=True)
        self._commands = {self._indices[actuator.name]: (actuator, safe) for actuator, safe in actuators}
        for name, parameter in layout.parameters.items():
            self._indices.setdefault(name, self._indices[parameter.name])

    def index_of(self, name: str) -> int:
        """Where a column is in a row."""
        if name not in self._indices:
            if (found := find_name(str(name), self._indices)) is None:
                raise UnknownColumn(
                    f"{name!r} is no column of this run. {suggest(str(name), self._signals)} A plant's variable must "
                    "be listed under plant.outputs, and a controller's among its diagnostics."
                )
            return self._indices[found]
        return self._indices[name]

    def value(self, index: int, tick: int) -> float:
        """A command is the one that the plant has by the tick's end. A diagnostic is as in the last answer."""
        if tick < 0:
            return self._blanks.get(index, self._first[index])
        row = self._slots[tick % len(self._slots)]
        value: float = row.item(index)
        if row.item(TICK) != tick:
            raise RunAborted(
                f"the script has fallen over {len(self._slots):,} ticks behind the run. Make its condition quicker."
            )
        if index in self._commands and not _is_prompt(row):
            (data, found), (actuator, safe) = self._in_force(tick), self._commands[index]
            return float(found.values(data, actuator, self._first[index], safe)[-1])
        if not math.isnan(value):
            return math.nan if value == NOT_FINITE and index in self._blanks else value
        if index in self.answers and math.isnan(row[CMD_STEP]):
            return self.value(index, self._last_answered(tick))
        return self._blanks.get(index, value)

    def source_of(self, index: int, tick: int) -> int:
        """The tick whose answer gives one of the ECU's columns its value at this tick; or -1."""
        if index not in self._commands or _is_prompt(self._slots[tick % len(self._slots)]):
            return self._last_answered(tick)
        data, found = self._in_force(tick)
        return int(data["tick"][found.rows[-1]]) if found.rows[-1] >= 0 else -1

    def _in_force(self, tick: int) -> tuple[dict[str, Floats], InForce]:
        for count in (min(_RECENT_TICKS, len(self._slots)), len(self._slots)):
            ticks = np.arange(max(tick + 1 - count, 0), tick + 1)
            rows = self._slots[ticks % len(self._slots)]
            data = dict(zip(self._columns, rows[rows[:, TICK] == ticks].T, strict=True))
            if (found := in_force(data, self._setup, self._horizon)).rows[-1] != INITIAL or ticks[0] == 0:
                break
        return data, found

    def _last_answered(self, tick: int) -> int:
        """The latest tick, up to this one, whose answer has come."""
        if not math.isnan(self._slots[tick % len(self._slots), CMD_STEP]):
            return tick
        answered = self._slots[(self._slots[:, TICK] < tick) & ~np.isnan(self._slots[:, CMD_STEP]), TICK]
        return int(answered.max(initial=-1))

    def values(self, index: int, first_tick: int, end_tick: int) -> Floats:
        """Those of these ticks' values that are still there, and not blank."""
        ticks = self._slots[:, TICK]
        found = self._slots[inside := (ticks >= first_tick) & (ticks < end_tick), index]
        if index in self._commands:
            with suppress(RunAborted):
                found = np.array([self.value(index, int(tick)) for tick in ticks[inside]])
        found[np.isnan(found)] = self._blanks.get(index, math.nan)
        return found[~np.isnan(found)]


def _is_prompt(row: Floats) -> bool:
    """Whether a tick's own answer is in force by its end."""
    return bool(row.item(MISSED) == 0 and row.item(CMD_START_STEP) < 0)


class Now(Mapping[str, float]):
    """One tick's columns by name, or as attributes. The places of those that are read are noted in ``read``."""

    __slots__ = ("_read", "_rows", "_tick")

    def __init__(self, rows: Rows, tick: int, read: dict[int, None]) -> None:
        self._rows, self._tick, self._read = rows, tick, read

    def __getitem__(self, name: str) -> float:
        self._read[index := self._rows.index_of(name)] = None
        return self._rows.value(index, self._tick)

    def __getattr__(self, name: str) -> float:
        try:
            if not name.startswith("_"):
                return self[name]
        except UnknownColumn as error:
            raise AttributeError(str(error)) from None
        raise AttributeError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows.names)

    def __len__(self) -> int:
        return len(self._rows.names)
