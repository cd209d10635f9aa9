"""Turns a table's rows into numbers, keeping only the columns that are wanted."""

import math
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._logs.names import fold
from coldloop._logs.numbers import Mark, ambiguous, is_blank, is_number, parse_number, shown_mark
from coldloop._logs.text import blocks
from coldloop._logs.text.cells import COMMENT, cell_at, cells_of, is_value, is_word
from coldloop._logs.text.layout import Layout
from coldloop._logs.text.long_form import LongForm
from coldloop._logs.text.quick import ParsedBlock, Wanted
from coldloop._logs.times import StampReader, UnclearStamp, as_bytes, is_date, is_stamp

MAX_CHANNELS = 10_000
_MAX_FOOTER_ROWS = 10
_BOOLEANS = {"false": 0.0, "true": 1.0}


class BadRow(NamedTuple):
    """A cell that cannot be read."""

    line: int
    cell: str
    problem: str


@dataclass(frozen=True)
class Request:
    """What to take from a table."""

    place: str
    path: Path
    layout: Layout
    times: Sequence[int]
    values: Sequence[int]
    long_form: LongForm | None = None
    #: The file's first time stamp, if another column has it.
    first_stamp: str = ""
    takes_booleans: bool = False

    @property
    def stamped(self) -> list[int]:
        """The time columns that hold stamps, not numbers."""
        return [j for j in self.times if is_stamp(self.layout.first_value(j))]


@dataclass
class Body:
    """The columns as numbers, NaN where there is none."""

    mark: Mark
    lines: NDArray[np.uint32] = field(init=False)
    numbers: dict[int, Floats] = field(init=False)
    #: In the long form: each row's channel, and for each channel its name and its unit.
    codes: NDArray[np.int16] = field(init=False)
    channels: dict[str, str] = field(default_factory=dict)
    #: The first of each column, or in the long form of each channel's rows in it.
    faults: dict[tuple[int, int | None], BadRow] = field(default_factory=dict)
    #: The first number whose other mark was taken to group thousands.
    grouped: BadRow | None = None
    has_commas: bool = False

    @property
    def against_its_mark(self) -> int | None:
        """The first line with a number that has the other decimal mark."""
        return min((fault.line for fault in self.faults.values() if "decimal" in fault.problem), default=None)


def read_body(request: Request, decimal: Mark | None) -> Body:
    """Read with the decimal mark that the first rows show. If they show none, all the rows must rule one out."""
    if decimal:
        return _Scan(request, decimal).run()
    sample, wanted = request.layout.sample, (*request.times, *request.values)
    shown = shown_mark(cell_at(row, j) for row in sample for j in wanted) or shown_mark(
        c for row in sample for c in row
    )
    # Of files whose numbers are all like 1.234, only one with semicolons is likely to group with points.
    body = _Scan(request, shown or ("," if request.layout.separator == ";" else ".")).run()
    against = body.against_its_mark
    if against is None and (shown or not (body.grouped or (body.mark == "," and body.has_commas))):
        return body
    other = _Scan(request, "." if body.mark == "," else ",").run()
    if against is not None:
        return other if (other.against_its_mark or math.inf) > against else body
    if other.against_its_mark is None and (grouped := body.grouped or other.grouped):
        raise ambiguous(f"{request.place}, line {grouped.line}", grouped.cell)
    return body


class _Scan:
    """One pass through the file."""

    def __init__(self, request: Request, mark: Mark) -> None:
        self._request, self._body, self._layout = request, Body(mark), request.layout
        seeded = StampReader()
        seeded.seconds([request.first_stamp])
        self._stamps = {j: copy(seeded) for j in request.stamped}
        for j, reader in self._stamps.items():
            reader.has_dates = is_date(re.split("[ T]", self._layout.first_value(j))[0])
        first = self._layout.sample[0] if self._layout.sample else []
        # A date in a column of its own stands just before its time of day.
        self._dated = {
            j for j in self._stamps if j and is_date(cell_at(first, j - 1)) and len(cell_at(first, j).split(":")[0]) < 3
        }
        self._labels = request.long_form.labels if request.long_form else {}
        self._numbers = {j: array("d") for j in (*request.times, *request.values)}
        self._lines, self._codes = array("I"), array("h")
        self._code_of: dict[str | tuple[str, ...], int] = {}

    def run(self) -> Body:
        request, body = self._request, self._body
        labels = {*self._labels, *(j - 1 for j in self._dated)}
        wanted = Wanted(sorted({*self._numbers, *labels}), set(self._stamps), labels, body.mark)
        line = self._layout.start + 1
        for text in self._texts():
            if self._layout.width == 1 and (gap := f"\n{text}".find("\n\n")) >= 0:
                raise InputError(
                    f"{request.place}, line {line + text.count(chr(10), 0, gap)}: is empty, which in a file of one "
                    "column may or may not stand for a sample. Delete it, or write NaN there."
                )
            body.has_commas = body.has_commas or "," in text
            self._take(block := blocks.split(request.place, text, line, self._layout, wanted))
            line = block.next_line
        body.lines, body.codes = np.frombuffer(self._lines, np.uint32), np.frombuffer(self._codes, np.int16)
        body.numbers = {j: np.frombuffer(values, np.float64) for j, values in self._numbers.items()}
        return body

    def _texts(self) -> Iterator[str]:
        """Yield the blocks from the first row to the last."""
        left = self._layout.start
        for text, is_last in blocks.text_blocks(self._request.place, self._request.path, blocks.BLOCK_BYTES):
            if left:
                *above, text = text.split("\n", left)
                left -= len(above)
            yield self._without_footer(text) if is_last else text

    def _without_footer(self, text: str) -> str:
        """Drop the rows with no time at the end, and a last cell that may have been cut in the middle."""
        lines, separator = text.rstrip(" \n").rsplit("\n", 200), self._layout.separator
        head = [lines.pop(0)] if len(lines) > 200 else []
        rows = [
            (i, cells_of(line, separator)) for i, line in enumerate(lines) if line.strip() and not COMMENT.match(line)
        ]
        if rows and rows[-1][0] == len(lines) - 1 and not lines[-1].count('"') % 2:
            cells = rows[-1][1]
            if len(cells) < (len(rows[-2][1]) if len(rows) > 1 else self._layout.width):
                kept = [f'"{cell.replace(chr(34), "")}"' if cell else '""' for cell in cells[:-1]]
                lines[-1] = separator.join(kept + ['""'] * (self._layout.width - len(kept))) if kept else ""
                rows[-1] = rows[-1][0], cells[:-1]
        for i, cells in rows[: -_MAX_FOOTER_ROWS - 1 : -1]:
            leads = [cell_at(cells, j) for j in self._request.times or self._layout.numeric[:1]]
            if any(is_value(cell) or cell[:1].isdigit() for cell in leads) or lines[i].count('"') % 2:
                break
            if self._request.times or any(map(is_word, leads)):
                del lines[i]
            elif any(cells):
                break
        return text + "\n" if (text := "\n".join(head + lines).rstrip("\n")) else ""

    def _take(self, block: ParsedBlock) -> None:
        numbers, unread = {}, {}
        for j in self._numbers:
            numbers[j], unread[j] = self._convert(j, block)
        kept = np.ones(len(block.lines), bool)
        long_form = self._request.long_form
        for j, rows in unread.items():
            for row in rows:
                kept[row] = kept[row] and not self._repeats_the_header(block, row)
                if kept[row] and not (long_form and j in long_form.values):
                    self._note_fault(j, None, block, row)
                    break
        if long_form:
            codes = self._codes_of(block, long_form, kept)
            for j in set(long_form.values) & unread.keys():
                for row in unread[j]:
                    if kept[row] and (j, codes[row]) not in self._body.faults:
                        self._note_fault(j, int(codes[row]), block, row)
            self._codes.frombytes(codes[kept].tobytes())
        rows_kept = slice(None) if kept.all() else kept
        self._lines.frombytes(block.lines[rows_kept].tobytes())
        for j, values in numbers.items():
            self._numbers[j].frombytes(np.ascontiguousarray(values[rows_kept]).view(np.uint8).data)

    def _convert(self, j: int, block: ParsedBlock) -> tuple[Floats, list[int]]:
        """Return a column's numbers, and the rows in which it has something else."""
        cells, body = block.columns[j], self._body
        if (j, None) in body.faults:
            return np.full(len(cells), np.nan), []
        if j in self._stamps:
            values = self._seconds(j, block)
        elif isinstance(cells, np.ndarray):
            return cells, []
        else:
            values = np.array([parse_number(cell, body.mark) for cell in cells], np.float64)
            if self._request.takes_booleans and j not in self._request.times:
                for row in np.flatnonzero(np.isnan(values)).tolist():
                    values[row] = _BOOLEANS.get(cells[row].casefold(), math.nan)
            grouping = "," if body.mark == "." else "."
            if not body.grouped and grouping in "".join(cells):
                found = (i for i, cell in enumerate(cells) if grouping in cell and math.isfinite(values[i]))
                body.grouped = next((BadRow(int(block.lines[i]), cells[i], "") for i in found), None)
        return values, [row for row in np.flatnonzero(np.isnan(values)).tolist() if not is_blank(block.cell(j, row))]

    def _seconds(self, j: int, block: ParsedBlock) -> Floats:
        stamps = as_bytes(block.columns[j])
        if j in self._dated:
            stamps = np.strings.add(np.strings.add(as_bytes(block.columns[j - 1]), b" "), stamps)
        try:
            return self._stamps[j].seconds(stamps)
        except UnclearStamp as error:
            row, problem = error.args
            fault = BadRow(int(block.lines[row]), block.cell(j, row), f"{problem}. Write it as ISO 8601")
            self._body.faults[j, None] = fault
            return np.full(len(stamps), np.nan)

    def _repeats_the_header(self, block: ParsedBlock, row: int) -> bool:
        texts = (j for j, column in block.columns.items() if isinstance(column, list) or j in self._stamps)
        cells = {j: block.cell(j, row) for j in texts}
        return any(all(cell == cell_at(above, j) for j, cell in cells.items()) for above in self._layout.header)

    def _note_fault(self, j: int, code: int | None, block: ParsedBlock, row: int) -> None:
        cell = block.cell(j, row)
        if j in self._stamps or (j in self._request.times and not is_number(cell)):
            problem = "is not a time like the others. Use a number, HH:MM:SS or ISO 8601"
        elif is_number(cell):
            problem = f"does not have the file's decimal mark {self._body.mark!r}. Mend it or delete the row"
        else:
            problem = "is not a number. Mend it or delete the row"
        self._body.faults.setdefault((j, code), BadRow(int(block.lines[row]), cell, problem))

    def _codes_of(self, block: ParsedBlock, long_form: LongForm, kept: NDArray[np.bool_]) -> NDArray[np.int16]:
        """Number the channels as they turn up. A row that names none gets -1."""
        columns = [block.columns[j] for j in long_form.labels]
        labels = list(zip(*columns, strict=True)) if len(columns) > 1 else list(columns[0])
        row = 0
        for label in dict.fromkeys(labels):
            if label not in self._code_of:
                row = labels.index(label, row)
                self._code_of[label] = self._code(block, long_form, row) if kept[row] else -1
        return np.fromiter(map(self._code_of.__getitem__, labels), np.int16, len(labels))

    def _code(self, block: ParsedBlock, long_form: LongForm, row: int) -> int:
        channels = self._body.channels
        if not (name := " ".join(unicodedata.normalize("NFC", block.cell(long_form.names, row)).split())):
            return -1
        if long_form.sources is not None:
            name = f"{block.cell(long_form.sources, row)}.{name}"
        unit = "" if long_form.units is None else block.cell(long_form.units, row)
        known = channels[name] = channels.get(name) or unit
        if len(channels) > MAX_CHANNELS:
            raise InputError(f"{self._request.place}: has over {MAX_CHANNELS:,} channels. Set name_column.")
        code = list(channels).index(name)
        if fold(unit) != fold(known) and not is_blank(unit):
            fault = BadRow(int(block.lines[row]), unit, f"is not its first unit, {known!r}. Split the log there")
            for j in long_form.values:
                self._body.faults.setdefault((j, code), fault)
        return code
