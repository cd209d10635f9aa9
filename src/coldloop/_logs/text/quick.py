"""Splits a block of lines with pandas, if it is sure to give what the csv module would."""

import io
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coldloop._logs.numbers import BLANKS, Mark
from coldloop._logs.text.cells import COMMENT, SPACES
from coldloop._logs.text.layout import Layout

_MAX_SPARE_CELLS = 32
#: A stamp may be this much longer than its column's first, and still be taken as bytes.
_STAMP_SLACK = 10
_BLANK_SPELLINGS = sorted({"NaN", *BLANKS, *map(str.upper, BLANKS), *map(str.title, BLANKS)})
_ODD_LINE = re.compile(f"\n{COMMENT.pattern}")
_Bytes = NDArray[np.uint8]


class Wanted(NamedTuple):
    """The columns to keep. Those that are not stamps or labels should hold numbers."""

    columns: Sequence[int]
    stamps: Collection[int]
    labels: Collection[int]
    mark: Mark


class ParsedBlock(NamedTuple):
    """Rows, with no blank lines or comments among them."""

    #: Each row's line, from 1.
    lines: NDArray[np.uint32]
    #: For each column its cells; or an array, of stamps as bytes or of values that are all plain numbers or blank.
    columns: dict[int, NDArray[Any] | list[str]]
    next_line: int

    def cell(self, column: int, row: int) -> str:
        """One cell as text."""
        cell = self.columns[column][row]
        return (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()


def split_quickly(text: str, first: int, layout: Layout, wanted: Wanted) -> ParsedBlock | None:
    """Return None unless each line is one row that fits the header."""
    data = text.encode()
    starts = _line_starts(letters := np.frombuffer(data, np.uint8))
    lines, next_line = np.arange(first, first + len(starts), dtype=np.uint32), first + len(starts)
    has_comments = (b"#" in data or (b"/" in data and b"//" in data)) and _ODD_LINE.search(f"\n{text}")
    if has_comments or (letters[starts] == ord("\n")).any():
        kept = [
            (i, t) for i, t in enumerate(text.split("\n")) if t.strip(" ") and not (has_comments and COMMENT.match(t))
        ]
        if not kept:
            return None
        lines, data = lines[[i for i, _ in kept]], "".join(f"{t}\n" for _, t in kept).encode()
        starts = _line_starts(letters := np.frombuffer(data, np.uint8))
    if (dialect := _dialect(data, letters, starts, layout)) is None:
        return None
    columns = _parse(data, layout, wanted, *dialect)
    if columns is None or any(len(column) != len(lines) for column in columns.values()):
        return None
    return ParsedBlock(lines, columns, next_line)


def _line_starts(letters: _Bytes) -> NDArray[np.intp]:
    return np.concatenate(([0], np.flatnonzero(letters == ord("\n"))[:-1] + 1))


def _in_each_line(found: NDArray[np.bool_], starts: NDArray[np.intp]) -> NDArray[Any]:
    counts = np.add.reduceat(found.view(np.uint8), starts, dtype=np.uint8)  # Many times quicker, unless it overflows.
    return counts if counts.sum() == np.count_nonzero(found) else np.add.reduceat(found, starts, dtype=np.uint32)


def _dialect(
    data: bytes, letters: _Bytes, starts: NDArray[np.intp], layout: Layout
) -> tuple[dict[str, Any], int] | None:
    """How pandas is to split the lines, and the most cells in one. It is twice as quick with no spaces to skip."""
    if layout.separator == SPACES:
        is_ink = letters > ord(" ")
        is_last = np.append(is_ink[:-1] > is_ink[1:], False)
        if b'"' in data or (_in_each_line(is_last, starts) != layout.width).any():
            return None
        is_tight = b"\t" not in data and len(data) - np.count_nonzero(is_ink) == layout.width * len(starts)
        return {"sep": " " if is_tight else r"\s+"}, layout.width
    is_separator = letters == ord(layout.separator)
    counts = _in_each_line(is_separator, starts)
    least, most = int(counts.min()) + 1, int(counts.max()) + 1
    if most > layout.width + _MAX_SPARE_CELLS or (layout.is_strict and (least < most or least < layout.width)):
        return None
    is_padded = b" " in data and (
        (is_separator[:-1] & (letters[1:] == ord(" "))).any() or (letters[starts] == ord(" ")).any()
    )
    return {"sep": layout.separator, "skipinitialspace": bool(is_padded)}, max(most, layout.width)


def _parse(
    data: bytes, layout: Layout, wanted: Wanted, dialect: dict[str, Any], width: int
) -> dict[int, NDArray[Any] | list[str]] | None:
    # pandas says nothing of cells beyond the columns asked for, so those beyond the header are asked for too.
    beyond = range(layout.width, width)
    data = (layout.separator.join(map(str, range(width))) + "\n").encode() + data
    sizes = {j: len(layout.first_value(j).encode()) + _STAMP_SLACK + 1 for j in wanted.stamps}
    types: dict[int, Any] = {j: f"S{size}" for j, size in sizes.items()} | dict.fromkeys(wanted.labels, object)
    blanks = {j: _BLANK_SPELLINGS for j in wanted.columns if j not in types} | {j: [""] for j in beyond}
    frame = _read_csv(data, [*wanted.columns, *beyond], types, blanks, decimal=wanted.mark, **dialect)
    if frame is None or not all(frame[str(j)].isna().all() for j in beyond):
        return None
    found: dict[int, NDArray[Any] | list[str]] = {}
    for j in wanted.columns:
        column = frame[str(j)]
        if j in sizes:
            stamps = np.ascontiguousarray(column.to_numpy(), types[j])
            if not stamps.view(np.uint8)[sizes[j] - 1 :: sizes[j]].any():  # Else one may have been cut.
                found[j] = stamps
        elif j in wanted.labels:
            found[j] = column.tolist()
        elif column.dtype.kind in "fiu" and not np.isinf(values := column.to_numpy(np.float64)).any():
            found[j] = values
    if odd := [j for j in wanted.columns if j not in found]:
        if (frame := _read_csv(data, odd, dict.fromkeys(odd, object), {}, **dialect)) is None:
            return None
        found |= {j: [cell.strip() for cell in frame[str(j)].to_numpy(object, na_value="")] for j in odd}
    return found


def _read_csv(data: bytes, columns: list[int], types: dict[int, Any], blanks: dict[int, list[str]], **more: Any) -> Any:
    import pandas as pd

    if [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]:
        more["float_precision"] = "round_trip"  # Until then, pandas rounds as Python does only when it is told to.
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.read_csv(
                io.BytesIO(data),
                usecols=columns,
                dtype={str(j): kind for j, kind in types.items()},
                na_values={str(j): spellings for j, spellings in blanks.items()},
                keep_default_na=False,
                index_col=False,
                **more,
            )
    except ValueError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        return None
