"""Tells a table with a row for each sample of a channel from one with a column for each channel."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from coldloop._logs.names import fold, is_time, matches, number_of, split_unit
from coldloop._logs.numbers import is_blank
from coldloop._logs.text.cells import cell_at, is_word
from coldloop._logs.text.header import TableHeader
from coldloop._logs.text.layout import Layout
from coldloop._logs.times import is_date

_NAMES = re.compile(
    r"(pid|channel|signal|sensor|param(eter)?|variable|tag|metric|field|key|item|quantity|kanal|name|id) ?(name|id)?"
)
_VALUES = re.compile(r"(\w+ )?(values?|val|reading)|(mess)?wert|valeur|valor|data")
_SOURCES = re.compile(r"(device|node|host|source|ecu|module|board) ?(name|id)?")
_UNITS = re.compile(r"units?|uom|einheit|unité")


class LongForm(NamedTuple):
    """The columns with the channel's name, its unit and its value. Some logs have several values in a row."""

    names: int
    units: int | None
    values: list[int]
    #: A column that tells channels of one name apart, such as the device that each comes from.
    sources: int | None = None

    @property
    def labels(self) -> dict[int, str]:
        """What each column of words holds."""
        roles = {self.names: "names", self.units: "units", self.sources: "sources"}
        return {j: role for j, role in roles.items() if j is not None}


def find_long_form(
    layout: Layout, header: TableHeader, times: Sequence[int], stated: int | None, unfound: Sequence[str]
) -> LongForm | None:
    """A column of words may name channels, or only a state. It takes two signs to mean channels, or one clear one.

    ``stated`` is the user's column of names, and ``unfound`` are the names asked for that no column has.
    """
    titles = [fold(split_unit(name)[0]) for name in header.names]
    cells = [[cell_at(row, j) for row in layout.sample] for j in range(layout.width)]
    others = [j for j in range(layout.width) if j not in times and not is_time(header.names[j])]
    units = next((j for j in others if _UNITS.fullmatch(titles[j]) and j not in layout.numeric), None)
    generic = [j for j in others if _VALUES.fullmatch(titles[j])]

    def values_beside(j: int) -> list[int]:
        return [k for k in generic or others if k != j and (generic or k in layout.numeric)]

    def signs(j: int) -> float:
        labels, values = [cell for cell in cells[j] if not is_blank(cell)], values_beside(j)
        if j == units or j in generic or not values or not labels or is_date(labels[0]):
            return 0
        different, is_titled = list(dict.fromkeys(labels)), bool(_NAMES.fullmatch(titles[j]))
        if not all(map(is_word, labels)):  # Numbers may also count the rows, or be a signal.
            repeat = len(different) <= 0.7 * len(labels) and not any("." in cell or "," in cell for cell in different)
            return 2.25 * (is_titled and repeat and (bool(generic) or _take_turns(labels, 8)))
        is_asked_for = any(matches(name, different) for name in unfound if number_of(name) is None)
        if len(labels) < 0.9 * len(cells[j]) and not is_asked_for:  # Such as remarks on a few rows.
            return 0
        # A state, such as OK, may also stand beside a value and its unit. But then the unit is always the same.
        has_units = units is not None and (is_titled or len(set(cells[units])) > 1 or len(set(labels)) == 1)
        count = 1.25 * is_titled + bool(generic) + has_units + _take_turns(labels) + 2 * is_asked_for
        return count + (_take_turns(labels, 8) and len(values) == 1)

    names = max(others, key=signs, default=None) if stated is None else stated
    if names is None or (stated is None and signs(names) < 2):
        return None
    for j in (j for j in others if j not in (names, units, *generic) and all(cells[j])):
        is_titled = bool(_NAMES.fullmatch(titles[j]) or _SOURCES.fullmatch(titles[j]))
        if (is_titled or all(map(is_word, cells[j]))) and _tells_apart(j, names, times, cells, is_titled):
            return LongForm(names, units, [k for k in values_beside(names) if k != j], j)
    return LongForm(names, units, values_beside(names))


def _take_turns(labels: Sequence[str], least_changes: int = 3) -> bool:
    changes = sum(a != b for a, b in pairwise(labels))
    return changes >= max(len(set(labels)), len(labels) / 3, least_changes)


def _tells_apart(j: int, names: int, times: Sequence[int], cells: list[list[str]], is_titled: bool) -> bool:
    """Whether a column changes among the rows of one name: at one time, or by turns if its title suits."""
    for name in set(cells[names]):
        rows = [k for k, label in enumerate(cells[names]) if label == name]
        own = [cells[j][k] for k in rows]
        at_once = sum(
            cells[t][a] == cells[t][b] and cells[j][a] != cells[j][b] for a, b in pairwise(rows) for t in times
        )
        if len(set(own)) < len(own) and (at_once >= len(rows) / 3 or (is_titled and _take_turns(own))):
            return True
    return False
