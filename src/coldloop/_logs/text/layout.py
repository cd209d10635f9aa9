"""Finds a table's separator, its header and its first row, with the help of the names asked for if there are any."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, islice

from coldloop._logs.names import NoSuchColumn, fold, matches
from coldloop._logs.numbers import Mark, is_blank
from coldloop._logs.text.cells import ALONE, COMMENT, SEPARATORS, SPACES, cell_at, cells_of, is_value, is_word
from coldloop._logs.text.increment import is_setting
from coldloop._logs.units import COMMON, find_unit

MAX_TITLE_LINES = 5000
_SAMPLE_ROWS = 60
_MAX_ROWS_UNDER_HEADER = 3
#: Such as [Data], ***End_of_Header*** or a rule of dashes.
_SECTION = re.compile(r"\[\w[\w ]*\]|\*\*.*|[-=_+| ]{3,}")
_UNDER_SPACES = re.compile(r'"[^"]*"|\S+(?: ?[(\[][^()\[\]]*[)\]])?')


@dataclass(frozen=True)
class Layout:
    """Where a table is. Lines count from zero."""

    separator: str
    #: The header's rows, top first. There may be none.
    header: list[list[str]]
    #: Which of them has the names, if the user's names have shown that.
    named: int | None
    top: int
    start: int
    width: int
    #: Some of the rows, from the first on.
    sample: list[list[str]]
    #: The columns that hold more numbers and times than words.
    numeric: list[int]

    def first_value(self, column: int) -> str:
        """A column's first number or time stamp, if the sample has one."""
        return next((cell for row in self.sample if is_value(cell := cell_at(row, column))), "")

    @property
    def is_strict(self) -> bool:
        """Whether a missing cell may have shifted those after it, unnoticed."""
        return self.separator == SPACES or not self.header


def find_layout(
    place: str,
    lines: Sequence[str],
    timed: Sequence[str],
    names: Sequence[str],
    decimal: Mark | None,
    separator: str | None = None,
) -> Layout:
    """Take as the header the first line that holds the names, or else the words just above the numbers.

    ``timed`` are tried first: the time's name, and all that were asked for, since a number too may be a name.
    """
    last = list(islice((line for line in reversed(lines) if line.strip() and not COMMENT.match(line)), _SAMPLE_ROWS))
    scores = {separator: 1.0} if separator else _scores(last, decimal)
    best = max(scores, key=scores.__getitem__)
    found = _Rows(lines, best, 0).find(decimal) if scores[best] else None
    # Any title has spaces, so they part a header only if they part the rows.
    marks = [m for m in scores if scores[m] == scores[best] or (scores[m] and m not in (SPACES, ALONE))]
    marks.sort(key=lambda mark: -scores[mark])
    folded = [fold(line) for line in lines[:MAX_TITLE_LINES]] if timed or names else []
    for wanted in filter(None, (timed, names)):
        # One name alone is too easily found in a title.
        if found and len(wanted) == 1 and any(matches(wanted[0], row) for row in found.header):
            return found
        words = [word for name in wanted for word in re.findall(r"[^\W_]+", fold(name))]
        for index in (i for i, line in enumerate(folded) if all(word in line for word in words)):
            for mark in marks:
                cells = _header_cells(lines[index], mark, found.width if found else 0)
                columns = [_columns_named(name, cells) for name in wanted]
                is_header = all(columns) and (wanted is timed or not _is_a_row(found, index, cells, columns))
                if is_header and (len(cells) > 1 or mark == ALONE):
                    return _Rows(lines, mark, index + 1).under(index, [own[0] for own in columns], wanted is timed)
    if found is None:
        raise NoSuchColumn(
            f"{place}: has no header with rows of numbers under it in its first {MAX_TITLE_LINES:,} lines. "
            "A log is a table, with commas, semicolons, tabs, bars or spaces between its columns."
        )
    return found


def _columns_named(name: str, cells: Sequence[str]) -> list[int]:
    """A header's cell may hold more fields after the name, behind bars."""
    return matches(name, cells) or matches(name, [cell.partition("|")[0] for cell in cells])


def _is_a_row(found: Layout | None, index: int, cells: list[str], columns: list[list[int]]) -> bool:
    """Whether the names only stand in a row, as they do where each row names its channel."""
    if not found or index < found.start or any(own[0] in found.numeric for own in columns):
        return False
    return any(is_value(cell_at(cells, j)) for j in found.numeric)


def _scores(lines: Sequence[str], decimal: Mark | None) -> dict[str, float]:
    """For each separator, how many digits end up in numbers and times. The right one leaves the fewest inside words."""
    scores = dict.fromkeys(SEPARATORS, 0.0)
    for line in lines:
        read = {mark: _digits_read(line, mark) for mark in SEPARATORS}
        # Spaces also free the digits of a text, as in "step 3", so they count only where nothing else will do.
        if 2 * max(read[mark] for mark in ";\t|") >= read[SPACES] or read[","] >= read[SPACES] + (decimal == ","):
            read[SPACES] = 0
        for mark, count in read.items():
            scores[mark] += count
    if decimal == ",":
        scores[","] *= 0.99
    return scores


def _digits_read(line: str, separator: str) -> int:
    cells = cells_of(line, separator)
    values = "".join(filter(is_value, cells)) if len(cells) > 1 or separator == ALONE else ""
    return sum(map(values.count, "0123456789"))


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    """Where spaces part the columns, a name may have spaces of its own."""
    if separator != SPACES:
        return cells_of(line, separator)
    line = line.strip().lstrip("#%/ \t")
    ways = (cells_of(line, SPACES), _UNDER_SPACES.findall(line), re.split(r"\s{2,}|\t", line))
    return [cell.strip('"') for cell in next((cells for cells in ways if len(cells) == width), ways[0])]


class _Rows:
    """The first lines of a file, split by one separator. Those from ``first`` on show what a row is like."""

    def __init__(self, lines: Sequence[str], separator: str, first: int) -> None:
        self._lines, self._separator = lines, separator
        last = (i for i in range(len(lines) - 1, first - 1, -1) if not self._is_gap(i) and not self._is_comment(i))
        rows = [self._cells(i) for i in islice(last, _SAMPLE_ROWS)]
        runs = [list(run) for has_value, run in groupby(rows, lambda cells: any(map(is_value, cells))) if has_value]
        self._typical = max(runs, key=lambda run: sum(is_value(cell) for cells in run for cell in cells), default=[])
        widths: Counter[int] = Counter()
        for cells in self._typical:
            widths[len(cells)] += sum(map(is_value, cells))
        self._width = max(widths, key=widths.__getitem__, default=0)
        self._typical = [cells for cells in self._typical if len(cells) == self._width]

    @cached_property
    def _numeric(self) -> list[int]:
        columns = enumerate(zip(*self._typical, strict=True))
        return [j for j, cells in columns if sum(map(is_value, cells)) >= max(sum(map(is_word, cells)), 1)]

    def under(self, index: int, columns: Sequence[int], is_timed: bool) -> Layout:
        """The table whose names are on a given line, with the user's in ``columns``. The first may be the time."""
        header, start = [index], index + 1
        columns = columns if len(columns) > 1 else [*columns, *self._numeric[:1]]
        while start < len(self._lines):
            if not self._is_gap(start) and not self._is_comment(start):
                cells = [cell_at(self._cells(start), j) for j in columns]
                is_timeless = not is_value(cells[0]) and not any(is_value(cell) and cell != "1" for cell in cells)
                if not is_timeless or len(header) > _MAX_ROWS_UNDER_HEADER:
                    break
                if not is_timed and not any(map(is_word, cells)) and self._is_data(start):
                    break
                header.append(start)
            start += 1
        return self._layout(header, start, named=0)

    def find(self, decimal: Mark | None) -> Layout | None:
        """Go up from the first rows of numbers, as far as the lines belong to the table."""
        if (start := self._first_run()) is None:
            return None
        # Decimal commas between commas make the rows wider than their header. That must be refused, not passed over.
        may_be_split = self._separator == "," and decimal != "." and "." not in "".join(map("".join, self._typical))
        header: list[int] = []
        below = start
        is_closed = False
        for i in range(start - 1, -1, -1):
            if self._is_gap(i):
                is_closed = bool(header)
            elif all(map(is_blank, self._cells(i))):  # Such as a row of units in which no column has one.
                continue
            elif self._is_header(i, may_be_split and not header):
                if is_closed and below == start:
                    break
                if below != start:
                    header, start = [], below
                header.insert(0, i)
                is_closed = False
            elif self._is_data(i, or_faulty=True) and not self._is_comment(i) and not (header and self._is_labelled(i)):
                below = i
                start = start if header else i
            elif not self._is_comment(i) and (header or not any(self._is_full(k) for k in range(max(i - 20, 0), i))):
                break
        if not header and self._width > 2 and self._counts_columns(start):
            return self._layout([], start + 1, None)
        return self._layout(header, start, None)

    def _layout(self, header: list[int], start: int, named: int | None) -> Layout:
        while start and (cells := self._cells(start - 1)) and all(cell.lower() == "nan" for cell in cells):
            start -= 1  # It has no values, but may count as a period.
        header = [i for i in header if i < start]
        rows = [_header_cells(self._lines[i], self._separator, self._width) for i in header]
        body = (i for i in range(start, len(self._lines)) if not self._is_gap(i) and not self._is_comment(i))
        sample = [self._cells(i) for i in islice(body, 200)]
        width = len(rows[named]) if named is not None else max(map(len, rows), default=self._width)
        numeric = [j for j in self._numeric if j < width]
        return Layout(self._separator, rows, named, header[0] if header else start, start, width, sample, numeric)

    def _first_run(self) -> int | None:
        """The first three rows of numbers with no words between them, or else the last of the longest runs."""
        best: list[int] = []
        run: list[int] = []
        for i in range(len(self._lines)):
            if not self._is_gap(i) and not self._is_comment(i):
                run = [*run, i] if self._is_data(i, or_faulty=True) and not self._is_labelled(i) else []
                best = run if run and len(run) >= len(best) else best
                if len(best) == 3:
                    break
        return best[0] if best else None

    def _cells(self, i: int) -> list[str]:
        return cells_of(self._lines[i], self._separator)

    def _is_comment(self, i: int) -> bool:
        return bool(COMMENT.match(self._lines[i]))

    def _is_gap(self, i: int) -> bool:
        if not (text := self._lines[i].strip(f' \t"{self._separator}')):
            return True
        if self._separator == ALONE and text[0] == "[":
            return text.lower() == "[data]"
        if text[0] == "[" and (
            not cell_at(self._cells(i), 0) or find_unit(COMMON, text)
        ):  # The only unit in a row of them.
            return False
        return bool(_SECTION.fullmatch(text) or re.fullmatch(r"(?:-{3,}\W*)+", text))

    def _is_data(self, i: int, or_faulty: bool = False) -> bool:
        """Whether a line has numbers where the rows do. A faulty one starts with a number, and has words after it."""
        cells = self._cells(i)
        numeric = [cell_at(cells, j) for j in self._numeric]
        if len(cells) < min(self._width, 2) or not any(map(is_value, numeric)):
            return False
        is_faulty = any(map(is_word, numeric))
        return not is_faulty or (or_faulty and is_value(numeric[0]) and len(cells) >= self._width)

    def _is_labelled(self, i: int) -> bool:
        """Whether a line starts with a word, though the rows start with a blank."""
        return not any(cells[0] for cells in self._typical) and is_word(self._cells(i)[0])

    def _is_full(self, i: int) -> bool:
        return len(self._cells(i)) == self._width and self._is_data(i)

    def _is_header(self, i: int, may_be_narrow: bool) -> bool:
        cells = _header_cells(self._lines[i], self._separator, self._width)
        numeric = [cell_at(cells, j) for j in self._numeric]
        if not numeric or is_value(numeric[0]) or not any(map(is_word, numeric)) or is_setting(cells):
            return False
        if self._separator in (SPACES, ALONE):
            return len(cells) == self._width
        used = max(j for row in self._typical for j, cell in enumerate(row) if cell) + 1
        has_numbers = any(map(is_value, numeric))
        if len(cells) < used:
            return may_be_narrow and len(cells) > 1 and not has_numbers and not self._is_comment(i)
        # A row of units may have only one, but a title's one cell is the first.
        is_title = len(numeric) > 1 and not any(cells[1:])
        return not is_title or (i > 0 and len(cells[0]) < 9 and sum(map(bool, self._cells(i - 1))) >= used)

    def _counts_columns(self, i: int) -> bool:
        """Whether a line is the header that pandas writes for columns with no names."""
        cells = [cell for cell in self._cells(i) if not is_blank(cell)]
        return cells == [str(j) for j in range(len(cells))] and len(cells) > 2 and "." in "".join(self._typical[0])
