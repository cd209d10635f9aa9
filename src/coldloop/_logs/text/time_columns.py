"""Tells which of a table's columns are times, from its header and its first rows."""

import re
from dataclasses import dataclass
from itertools import pairwise

from coldloop._logs.names import fold, is_time, matches, shown_unit, split_unit
from coldloop._logs.numbers import is_blank, parse_number, shown_mark
from coldloop._logs.text.cells import cell_at, is_value
from coldloop._logs.text.header import TableHeader
from coldloop._logs.text.layout import Layout
from coldloop._logs.times import is_stamp
from coldloop._logs.units import TO_SECONDS, find_unit

_COUNTS_ROWS = re.compile(r"no\.?|seq(uence)?|index|(sample|point)s?( (no\.?|number|index))?")
_MAY_COUNT_ROWS = ("x", "n", "")


@dataclass(frozen=True)
class TimeColumns:
    """Columns count from zero."""

    layout: Layout
    header: TableHeader

    def evident(self) -> list[int]:
        """The column called time, or else the only one that can be it; and those like it, if each channel has one."""
        names, units = self.header.names, self.header.units
        found = called = matches("time", names)
        found = found or [
            j
            for j, name in enumerate(names)
            if is_time(name)
            or is_stamp(self.layout.first_value(j))
            or (find_unit(TO_SECONDS, units[j]) and (j == 0 or "time" in fold(name)))
        ]
        if not called and len({fold(names[j]) for j in found}) != 1:
            return []
        return found if len(found) > 1 else [j for j in self.siblings(found[0]) if j >= found[0]]

    def likely(self) -> list[int]:
        """The first column that keeps rising, and rather one in a unit of time. That is only a guess."""
        layout = self.layout
        units = [shown_unit(name, unit) for name, unit in zip(self.header.names, self.header.units, strict=True)]
        for j in sorted(layout.numeric, key=lambda j: (not find_unit(TO_SECONDS, units[j]), j)):
            values = self._values(j)
            is_first = j == 0 and len(layout.numeric) > 1 and is_blank(units[j]) and 2 * len(set(values)) > len(values)
            if ((is_first or find_unit(TO_SECONDS, units[j])) and self._rises(j)) or is_stamp(layout.first_value(j)):
                return [j]
        return []

    def siblings(self, time: int) -> list[int]:
        """With this one, the time columns of other channels: of its name, or numbered or named after their channels."""
        names = self.header.names
        if len(same := [j for j, name in enumerate(names) if name and name == names[time]]) > 1:
            return same
        stems = [self._stem(j) for j in range(len(names))]
        alike = [j for j, stem in enumerate(stems) if stem and stem == stems[time] and (j == time or self._rises(j))]
        are_paired = all(j + 1 < len(names) and names[j + 1] and j + 1 not in alike for j in alike)
        # Beside a plain t, t1 is more likely a temperature.
        is_clear = len(stems[time]) > 1 or (stems[time] == "t" and split_unit(names[time])[0] != "t")
        return alike if alike and are_paired and is_clear else [time]

    def counts_rows(self, column: int) -> bool:
        """Whether a column is only the index that goes with a stated increment."""
        name, unit = self.header.names[column], self.header.units[column]
        cells = self._cells(column)
        if not (unit or name) or not cells or not all(map(str.isdecimal, cells)):
            return False
        has_no_gaps = all(int(b) - int(a) == 1 for a, b in pairwise(cells))
        return bool(_COUNTS_ROWS.fullmatch(label := fold(unit or name))) or (label in _MAY_COUNT_ROWS and has_no_gaps)

    def _stem(self, column: int) -> str:
        """A name without its number, and without the name of the channel on its right."""
        name, right = (split_unit(cell_at(self.header.names, j))[0] for j in (column, column + 1))
        name = re.sub(r"[ ._]?\d+$", "", name)
        stem = re.sub(rf"^{re.escape(right)}[ ._]+|[ ._]+{re.escape(right)}$", "", name) if right else name
        return stem if is_time(stem) else ""

    def _cells(self, column: int) -> list[str]:
        """The file's last row may have been cut."""
        return [cell_at(row, column) for row in self.layout.sample[:-1] or self.layout.sample]

    def _values(self, column: int) -> list[float]:
        cells = list(filter(is_value, self._cells(column)))
        mark = shown_mark(cells) or ("," if "," in "".join(cells) else ".")
        return [parse_number(cell, mark) or 0.0 for cell in cells]

    def _rises(self, column: int) -> bool:
        values = self._values(column)
        return is_stamp(self.layout.first_value(column)) or (values == sorted(values) and len(set(values)) > 1)
