"""Goes through a text file a block at a time, and splits each block into the columns that are wanted.

pandas splits a large block. The csv module splits a small one, which spares the import, and any with a row that
needs a closer look.
"""

import codecs
import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from coldloop._base.errors import InputError
from coldloop._base.text import encoding_of, with_windows_1252
from coldloop._logs.text.cells import COMMENT, SEPARATORS, SPACES
from coldloop._logs.text.layout import Layout
from coldloop._logs.text.quick import ParsedBlock, Wanted, split_quickly

BLOCK_BYTES = 4_000_000
#: Under this many characters, importing pandas takes longer than doing without.
SMALL_BLOCK = 500_000
_HEAP_BYTES = 32_000_000
_MAX_LINE = 8_000_000


def text_blocks(place: str, path: Path, size: int) -> Iterator[tuple[str, bool]]:
    """Yield whole lines that each end in a line feed, and whether they are the last. The last block is not short."""
    with path.open("rb") as file:
        encoding, errors = encoding_of(file.read(4096))
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
        left, rest = file.seek(0, io.SEEK_END), ""
        file.seek(0)
        if left > _HEAP_BYTES:
            # Once glibc has freed this much at once, it keeps each block's memory for the next. That saves a third.
            np.empty(_HEAP_BYTES, np.uint8)
        while True:
            data = file.read(left if left < 1.5 * size else size)
            left = left - len(data) if data else 0
            if encoding.startswith("utf-8"):
                data = _without_returns(data)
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


def _without_returns(data: bytes) -> bytes:
    """Turn CR LF into LF if there is no other CR. The decoder would too, but several times slower."""
    if b"\r" not in data or b"\r" in (data[:1], data[-1:]):
        return data
    letters = np.frombuffer(data, np.uint8)
    return data if ((letters[:-1] == ord("\r")) > (letters[1:] == ord("\n"))).any() else data.replace(b"\r", b"")


def _end_of_rows(text: str) -> int:
    """Where to end a block: after a line, and not inside a quoted cell of several lines."""
    end = cut = text.rfind("\n") + 1
    quotes = text.count('"', 0, end) if '"' in text else 0
    while quotes % 2 and cut and end - cut < 10_000:
        above = text.rfind("\n", 0, cut - 1) + 1
        quotes, cut = quotes - text.count('"', above, cut), above
    return end if quotes % 2 else cut


def split(place: str, text: str, line: int, layout: Layout, wanted: Wanted) -> ParsedBlock:
    """Split lines, of which the first has the number ``line``."""
    block = split_quickly(text, line, layout, wanted) if len(text) > SMALL_BLOCK else None
    return block or _with_csv(place, text, line, layout, wanted.columns)


def _with_csv(place: str, text: str, first: int, layout: Layout, columns: Sequence[int]) -> ParsedBlock:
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
    found = {j: [row[k] for row in rows] for k, j in enumerate(columns)}
    return ParsedBlock(np.array(lines, np.uint32), dict(found), first + len(texts))


def _uneven(place: str, count: int, layout: Layout) -> InputError:
    usual = f"under a header of {layout.width}" if layout.header else f"where other rows have {layout.width}"
    if layout.separator == ",":
        remedy = "If its numbers have decimal commas, save it with semicolons between the cells."
    else:
        remedy = f"Give each row the same cells, apart by {SEPARATORS[layout.separator]}, with NaN for no value."
    return InputError(f"{place}: has {count} cells {usual}. {remedy}")
