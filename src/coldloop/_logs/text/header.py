"""The names and units of a table's columns, from a header of any number of rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from coldloop._logs.names import fold, matches, split_unit
from coldloop._logs.numbers import is_blank
from coldloop._logs.text.cells import cell_at, cells_of, is_value, is_word
from coldloop._logs.text.layout import Layout
from coldloop._logs.units import COMMON, TO_SECONDS, find_unit

_LISTED_NAME = re.compile(r"\W*(?:channel|column|signal)(?: name| ?\d+)?\s*[:=]\s*(.*\S)\s*", re.IGNORECASE)
_UNITS_LABEL = re.compile(r"(\w+ )?units?( label)?:?")


@dataclass(frozen=True)
class TableHeader:
    """A name and a unit for each column. Either may be empty."""

    names: list[str]
    units: list[str]
    #: The header's rows as written, any of which may hold the name that a user gives.
    rows: list[list[str]]

    def find(self, wanted: str) -> list[int]:
        """The columns that a name may mean."""
        rows = [self.names, *([cell if is_word(cell) else "" for cell in row] for row in self.rows)]
        return next(
            (found for loosely in (False, True) for row in rows if (found := matches(wanted, row, loosely))), []
        )

    def title(self, column: int) -> str:
        """What a message calls a column."""
        return self.names[column] or f"column {column + 1}"


def read_header(layout: Layout, lines: Sequence[str]) -> TableHeader:
    """Tell the row of names from those of units, groups and descriptions."""
    rows = [[cell_at(row, j) for j in range(layout.width)] for row in layout.header]
    if not rows:
        return TableHeader(_listed_names(lines[: layout.start], layout.width), [""] * layout.width, [])
    named = _row_of_names(rows, layout.numeric) if layout.named is None else layout.named
    names, under = rows[named], [row for row in rows[named + 1 :] if row != rows[named]]
    if layout.separator != "|" and all("|" in name for name in names if name):
        fields = [cells_of(name, "|") for name in names]
        return TableHeader(
            [cell_at(f, 0) for f in fields], ["" if is_value(u := cell_at(f, 1)) else u for f in fields], rows
        )
    filled = [j for j in layout.numeric if layout.first_value(j)]
    under = [row for row in under if not _holds_figures(row, filled)]
    under = [["" if is_value(cell) and cell != "1" else cell.strip("[]() ") for cell in row] for row in under]
    above = [cells_of(line, layout.separator) for line in lines[max(layout.top - 20, 0) : layout.top]] + rows[:named]
    labelled = next((["", *row[1:]] for row in above if _is_labelled(row, layout.width)), [])
    if above and len(above[-1]) == layout.width and _are_units(above[-1]):
        labelled = [cell.strip("[]() ") for cell in above[-1]]
    row_of_units = max(under, key=_known_units) if any(map(_known_units, under)) else []
    units = []
    for j, name in enumerate(names):
        bracket = split_unit(name)[1]
        # A bracket may also hold a remark, such as (SAE). A row of units settles that.
        given = cell_at(row_of_units, j) or cell_at(labelled, j)
        stated = bracket if find_unit(COMMON, bracket) or is_blank(given) else given
        others = (cell_at(row, j) for row in ([] if row_of_units else under))
        units.append(stated or next(filter(None, others), ""))
    return TableHeader(names, units, rows)


def _known_units(row: Sequence[str]) -> int:
    return sum(find_unit(COMMON, cell) is not None for cell in row if not is_blank(cell))


def _holds_figures(row: Sequence[str], numeric: Sequence[int]) -> bool:
    """Whether a row gives a number for each channel, as one labelled min does. That label is no unit."""
    cells = [row[j] for j in numeric[1:] if row[j]]
    return bool(cells) and all(is_value(cell) and cell != "1" for cell in cells)


def _are_units(row: Sequence[str]) -> bool:
    """Whether a row above the names holds units. It starts with the time's, which tells it from a row of groups."""
    return bool(find_unit(TO_SECONDS, row[0])) and 2 * _known_units(row) > sum(not is_blank(cell) for cell in row) > 1


def _is_labelled(row: list[str], width: int) -> bool:
    """Whether a line above the names gives each column's unit, after a label in the first."""
    return len(row) >= width > 2 and bool(_UNITS_LABEL.fullmatch(fold(row[0]))) and all(row[-2:-1] or row[1:2])


def _row_of_names(rows: list[list[str]], numeric: Sequence[int]) -> int:
    """The row with the most different words, above the units. Of two such rows, the one that is next to the units."""
    counts = [0, *map(_known_units, rows[1:])]
    end = max(range(len(rows)), key=lambda i: (counts[i], i))
    has_units = counts[end] > 0 and 2 * counts[end] >= min(sum(map(bool, rows[end])), 4)
    words = [len({row[j] for j in numeric if is_word(row[j])}) for row in rows]
    # Names such as RPM and T are also units, so a row under mere titles is no row of units.
    if has_units and 2 * max(words[:end]) > words[end]:
        return max(range(end), key=lambda i: (words[i], i))
    return max(range(len(rows)), key=lambda i: (words[i], sum(bool(split_unit(cell)[1]) for cell in rows[i]), -i))


def _listed_names(titles: Sequence[str], width: int) -> list[str]:
    """Some loggers list their channels above the rows, one to a line, and leave the time out."""
    names = [match[1] for line in titles if (match := _LISTED_NAME.fullmatch(line[:300]))]
    return [""] * (width - len(names)) + names if names and width - len(names) in (0, 1) else [""] * width
