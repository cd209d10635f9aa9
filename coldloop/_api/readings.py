"""A running run's columns, read from the rows that its plant shares."""

import math
import re
from collections.abc import Iterator, Mapping

import numpy as np

from loop_base.arrays import Floats
from loop_base.errors import InputError, RunAborted, suggest
from loop_base.names import find_name
from plant_server.rig.columns import CMD_STEP, TICK
from plant_server.rig.ring import SharedRing
from plant_server.script.messages import Layout


class NoSuchColumn(InputError, KeyError):
    """As a KeyError, it serves ``in`` and ``get``."""

    __str__ = InputError.__str__


class Rows:
    """The latest ticks. Tick -1 stands for the state before the first."""

    def __init__(self, shared: SharedRing, layout: Layout) -> None:
        self.names = [column.name for column in layout.columns]
        self._slots = shared.slots(layout.ring_ticks, len(self.names))
        self._indices = {name: index for index, name in enumerate(self.names)}
        self.units = {column.name: column.unit for column in layout.columns}
        self._first = [layout.first_values.get(name, math.nan) for name in self.names]
        #: A row leaves a parameter blank while that has its first value.
        self._blanks = {self._indices[parameter.name]: parameter.value for parameter in layout.parameters.values()}
        self._signals = [name for name in self.names if not re.search(r"_word(_\d+)?$", name)]
        #: The columns that the ECU's answer fills.
        self.answers = {i for i, column in enumerate(layout.columns) if column.role in ("command", "diagnostic")}
        for name, parameter in layout.parameters.items():
            self._indices.setdefault(name, self._indices[parameter.name])

    def index_of(self, name: str) -> int:
        """Where a column is in a row."""
        if name not in self._indices:
            if (found := find_name(str(name), self._indices)) is None:
                raise NoSuchColumn(
                    f"{name!r} is no column of this run. {suggest(str(name), self._signals)} A plant's variable must "
                    "be listed under plant.outputs, and a controller's among its diagnostics."
                )
            return self._indices[found]
        return self._indices[name]

    def value(self, index: int, tick: int) -> float:
        """Where the ECU's answer is lost or has not yet come, its columns are as in the last that came."""
        if tick < 0:
            return self._blanks.get(index, self._first[index])
        row = self._slots[tick % len(self._slots)]
        value: float = row.item(index)
        if row.item(TICK) != tick:
            raise RunAborted(
                f"the script has fallen over {len(self._slots):,} ticks behind the run. Make its condition quicker."
            )
        if not math.isnan(value):
            return value
        if index in self.answers and math.isnan(row[CMD_STEP]):
            return self.value(index, self.last_answered(tick))
        return self._blanks.get(index, value)

    def last_answered(self, tick: int) -> int:
        """The latest tick, up to this one, whose answer has come."""
        if not math.isnan(self._slots[tick % len(self._slots), CMD_STEP]):
            return tick
        answered = self._slots[(self._slots[:, TICK] < tick) & ~np.isnan(self._slots[:, CMD_STEP]), TICK]
        return int(answered.max(initial=-1))

    def values(self, index: int, first_tick: int, end_tick: int) -> Floats:
        """Those of these ticks' values that are still there, and not blank."""
        ticks = self._slots[:, TICK]
        found = self._slots[(ticks >= first_tick) & (ticks < end_tick), index]
        found[np.isnan(found)] = self._blanks.get(index, math.nan)
        return found[~np.isnan(found)]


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
        except NoSuchColumn as error:
            raise AttributeError(str(error)) from None
        raise AttributeError(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows.names)

    def __len__(self) -> int:
        return len(self._rows.names)
