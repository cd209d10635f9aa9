"""Goes through a text file a block at a time, and splits each block into the columns that are wanted.

pandas splits a large block. The csv module splits a small one, which spares the import, and any with a row that
needs a closer look.
"""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from log_reader.numbers import BLANKS, Mark
from log_reader.text.cells import COMMENT, SEPARATORS, SPACES
from log_reader.text.layout import Layout
from loop_base.arrays import Floats
from loop_base.errors import InputError
from loop_base.text import encoding_of, with_windows_1252

BLOCK_BYTES = 4_000_000
#: Under this many characters, importing pandas takes longer than doing without.
SMALL_BLOCK = 500_000
_MAX_LINE = 8_000_000
_MAX_SPARE_CELLS = 32
_BLANK_SPELLINGS = sorted({"NaN", *BLANKS, *map(str.upper, BLANKS), *map(str.title, BLANKS)})
_ODD_LINE = re.compile(f"\n{COMMENT.pattern}")


class Block(NamedTuple):
    """Rows, with no blank lines or comments among them."""

    #: Each row's line, from 1.
    lines: NDArray[np.uint32]
    #: For each column its cells, or its values if they are all plain numbers or blank.
    columns: dict[int, Floats | list[str]]


def text_blocks(place: str, path: Path, size: int) -> Iterator[tuple[str, bool]]:
    """Yield whole lines that each end in a line feed, and whether they are the last. The last block is not short."""
    with path.open("rb") as file:
        encoding, errors = encoding_of(file.read(4096))
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
        left, rest = file.seek(0, io.SEEK_END), ""
        file.seek(0)
        while True:
            data = file.read(left if left < 1.5 * size else size)
            left = left - len(data) if data else 0
            text = rest + with_windows_1252(decoder.decode(data, final=not left))
            # A logger that loses power leaves the rest of its file filled with zeros.
            if (zero := text.find("\0")) >= 0:
                if text[zero:].strip("\0") or any(more.strip(b"\0") for more in iter(lambda: file.read(size), b"")):
                    raise InputError(f"{place}: has binary data among its text, so it is damaged. Cut that part out.")
                text, left = text[:zero], 0
            if not left:
                yield text.rstrip("\x1a").rstrip("\n") + "\n", True
                return
            cut = _end_of_rows(text)
            if len(rest := text[cut:]) > _MAX_LINE:
                raise InputError(
                    f"{place}: has a line of over {_MAX_LINE:,} characters. A log has a line for each row."
                )
            if cut:
                yield text[:cut], False


def _end_of_rows(text: str) -> int:
    """Where to end a block: after a line, and not inside a quoted cell of several lines."""
    end = cut = text.rfind("\n") + 1
    quotes = text.count('"', 0, end) if '"' in text else 0
    while quotes % 2 and cut and end - cut < 10_000:
        above = text.rfind("\n", 0, cut - 1) + 1
        quotes, cut = quotes - text.count('"', above, cut), above
    return end if quotes % 2 else cut


def split(
    place: str, text: str, line: int, layout: Layout, columns: Sequence[int], as_text: Collection[int], mark: Mark
) -> Block:
    """Split lines, of which the first has the number ``line``."""
    block = _with_pandas(text, line, layout, columns, as_text, mark) if len(text) > SMALL_BLOCK else None
    return block or _with_csv(place, text, line, layout, columns)


def _with_csv(place: str, text: str, first: int, layout: Layout, columns: Sequence[int]) -> Block:
    separator, width = layout.separator, layout.width
    texts = text.split("\n")[:-1]
    if separator == SPACES:
        texts = [line.replace("\t", " ").strip() for line in texts]
    reader = csv.reader(("" if COMMENT.match(t) else t for t in texts), delimiter=separator, skipinitialspace=True)
    lines, rows, read = [], [], 0
    try:
        for cells in reader:
            if reader.line_num > read + 1 and "".join(cells).count(separator) >= width - 1:
                raise csv.Error("a quotation mark is not closed, and hides the rows after it")
            line, read = first + read, reader.line_num
            if len(cells) < 2 and not "".join(cells).strip():
                continue
            if len(cells) != width and (
                any(map(str.strip, cells[width:])) or (layout.is_strict and len(cells) < width)
            ):
                raise _uneven(f"{place}, line {line}", len(cells), layout)
            lines.append(line)
            rows.append([cells[j].strip() if j < len(cells) else "" for j in columns])
    except csv.Error as error:
        raise InputError(f"{place}, line {first + read}: {error}. Mend it.") from None
    return Block(np.array(lines, np.uint32), {j: [row[k] for row in rows] for k, j in enumerate(columns)})


def _uneven(place: str, count: int, layout: Layout) -> InputError:
    usual = f"under a header of {layout.width}" if layout.header else f"where other rows have {layout.width}"
    if layout.separator == ",":
        remedy = "If its numbers have decimal commas, save it with semicolons between the cells."
    else:
        remedy = f"Give each row the same cells, apart by {SEPARATORS[layout.separator]}, with NaN for no value."
    return InputError(f"{place}: has {count} cells {usual}. {remedy}")


def _with_pandas(
    text: str, first: int, layout: Layout, columns: Sequence[int], as_text: Collection[int], mark: Mark
) -> Block | None:
    """Return None unless each line is one row that fits the header."""
    import pandas as pd

    separator, width = layout.separator, layout.width
    data = text.encode()
    marks = _only(data, f"{separator}\n#/")
    lines = np.arange(first, first + marks.count(b"\n"), dtype=np.uint32)
    has_comments = (b"#" in marks or b"//" in marks) and _ODD_LINE.search(f"\n{text}")
    if has_comments or text[0] == "\n" or (b"\n\n" in marks and "\n\n" in text):
        kept = [
            (i, t) for i, t in enumerate(text.split("\n")) if t.strip(" ") and not (has_comments and COMMENT.match(t))
        ]
        lines, data = lines[[i for i, _ in kept]], "".join(f"{t}\n" for _, t in kept).encode()
        marks = _only(data, f"{separator}\n")
    marks = _only(marks, f"{separator}\n")

    # pandas says nothing of cells beyond the columns asked for, so those beyond the header are asked for too.
    if separator == SPACES:
        is_ink = np.frombuffer(b" " + data, np.uint8) > ord(" ")
        spare, is_short = 1, np.count_nonzero(is_ink[1:] > is_ink[:-1]) != width * len(lines)
    else:
        spare = next((n for n in range(_MAX_SPARE_CELLS) if separator.encode() * (width + n) not in marks), -1)
        is_short = layout.is_strict and marks != marks[: marks.find(b"\n") + 1] * len(lines)
        is_short = is_short or (layout.is_strict and marks.find(b"\n") < width - 1)
    if is_short or spare < 0 or not len(lines):
        return None
    beyond, names = range(width, width + spare), separator.join(map(str, range(width + spare)))
    # Before 3.1, pandas rounds as Python does only when it is told to.
    is_old = [int(part) for part in pd.__version__.split(".")[:2]] < [3, 1]
    exactly: dict[str, Any] = {"float_precision": "round_trip"} if is_old else {}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = pd.read_csv(
                io.BytesIO(f"{names}\n".encode() + data),
                sep=r"\s+" if separator == SPACES else separator,
                usecols=[*columns, *beyond],
                dtype={str(j): object for j in as_text},
                na_values={
                    str(j): [""] if j >= width else _BLANK_SPELLINGS for j in (*columns, *beyond) if j not in as_text
                },
                keep_default_na=False,
                decimal=mark,
                skipinitialspace=True,
                index_col=False,
                low_memory=False,
                **exactly,
            )
    except ValueError as error:
        if "out of memory" in str(error):
            raise MemoryError from None
        return None
    if len(frame) != len(lines) or not all(frame[str(j)].isna().all() for j in beyond):
        return None
    found: dict[int, Floats | list[str]] = {}
    for j in columns:
        column = frame[str(j)]
        if j in as_text:
            found[j] = column.tolist()
        elif column.dtype.kind not in "fiu":
            found[j] = [str(cell).strip() for cell in column.to_numpy(object, na_value="")]
        elif np.isinf(values := column.to_numpy(np.float64)).any():
            return None
        else:
            found[j] = values
    return Block(lines, found)


def _only(data: bytes, kept: str) -> bytes:
    return data.translate(None, bytes(set(range(256)) - set(kept.encode())))
