"""Numbers with a decimal point or a decimal comma, with or without grouped thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Literal

from coldloop._base.errors import InputError

Mark = Literal[".", ","]
BLANKS = frozenset({"", "-", "--", "–", "nan", "na", "n/a", "#n/a", "null", "none"})


def _pattern(mark: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups} '\u2019][0-9]{{3}})+(?![eE]))"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_FORMS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.casefold() in BLANKS


def parse_number(cell: str, mark: Mark) -> float | None:
    """Return a cell's value if it is a finite number with this decimal mark."""
    if cell.isascii() and "_" not in cell and (mark == "." or "." not in cell):
        try:  # Most cells are plain, and this is many times quicker than the pattern.
            value = float(cell if mark == "." else cell.replace(",", "."))
        except ValueError:
            pass
        else:
            return value if math.isfinite(value) else None
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if not _FORMS[mark].fullmatch(cell):
        return None
    value = float(cell.translate(_TO_PYTHON[mark]))
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def shown_mark(cells: Iterable[str]) -> Mark | None:
    """Return the mark of the first cell that can be read in only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            as_point, as_comma = parse_number(cell, "."), parse_number(cell, ",")
            if (as_point is None) != (as_comma is None):
                return "." if as_comma is None else ","
    return None


def choose_mark(path: Path, cells: Sequence[tuple[int, str]], separator: str) -> Mark:
    """Return the mark that the cells show, or refuse them if it matters. They come with their lines."""
    if mark := shown_mark(cell for _, cell in cells):
        return mark
    for line, cell in cells:
        # Of files whose numbers are all like 1.234, only one with semicolons is likely to group with points.
        if is_number(cell) and ("," in cell or ("." in cell and separator == ";")):
            raise ambiguous(f"{path}, line {line}", cell)
    return "."


def ambiguous(place: str, cell: str) -> InputError:
    """The error for a number that can be read in two ways."""
    return InputError(
        f"{place}: {cell!r} is ambiguous: its mark may be decimal or may group thousands. "
        'Say which mark is decimal: decimal = "," in a scenario, or --decimal ",".'
    )
