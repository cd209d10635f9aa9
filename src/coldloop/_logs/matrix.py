"""Reads a small matrix of numbers, with or without names above and beside it."""

from pathlib import Path

from coldloop._base.errors import InputError
from coldloop._base.text import read_text
from coldloop._logs.files import check_is_text
from coldloop._logs.numbers import Mark, choose_mark, is_blank, is_number, parse_number
from coldloop._logs.text.cells import cells_of
from coldloop._logs.units import COMMON, find_unit


def read_matrix(path: Path, decimal: Mark | None = None) -> tuple[list[list[float]], list[str], list[str]]:
    """Return the numbers, the rows' names and the columns' names. Names that are not there are empty lists."""
    check_is_text(path)
    lines = [
        (n, line)
        for n, line in enumerate(read_text(path, 1, every_word_counts=True).split("\n"), 1)
        if line.strip()[:2] not in ("", "# ")
    ]
    last = lines[-1][1] if lines else ""
    separator = next((mark for mark in (";", "\t", "|") if mark in last), " " if _is_spaced(last) else ",")
    rows = [(number, _trimmed(cells_of(line.strip(" "), separator))) for number, line in lines]
    rows = [(number, cells) for number, cells in rows if cells]
    width = len(rows[-1][1]) if rows else 0
    # Titles and the header have no number, beyond a first cell that stands alone.
    first = next((i for i, (_, cells) in enumerate(rows) if any(map(is_number, cells[width > 1 :]))), None)
    if first is None:
        raise InputError(f"{path}: holds no numbers. Give a row of gains for each output.")
    body, has_names = rows[first:], not any(is_number(cells[0]) for _, cells in rows[first:])
    for number, cells in body:
        if len(cells) != len(body[0][1]):
            raise InputError(
                f"{path}, line {number}: has {len(cells)} cells, unlike line {body[0][0]}. Fill every row."
            )
    numbered = [(number, cell) for number, cells in body for cell in cells[has_names:]]
    mark = decimal or choose_mark(path, numbered, separator)
    for number, cell in numbered:
        if parse_number(cell, mark) is None:
            raise InputError(f"{path}, line {number}: {cell[:40]!r} is not a number. Write 0 for no gain.")
    values = [[parse_number(cell, mark) or 0.0 for cell in cells[has_names:]] for _, cells in body]
    widths = len(values[0]), len(values[0]) + has_names
    headers = [cells for _, cells in rows[max(first - 2, 0) : first] if len(cells) in widths]
    columns = _row_of_names(headers, len(values[0]))[-len(values[0]) :] if headers else []
    if has_names and body[-1][1][0].lower().rstrip(":") in ("total", "sum"):
        raise InputError(f"{path}, line {body[-1][0]}: looks like a row of sums. Delete it, or rename that output.")
    return values, [cells[0] for _, cells in body] if has_names else [], columns


def _row_of_names(rows: list[list[str]], count: int) -> list[str]:
    """Two rows of words are names above their units, or a heading above the names."""
    upper, lower = rows[0], rows[-1]
    cells, corner = lower[-count:], "".join(lower[:-count]).lower()
    units = [is_blank(cell) or cell[0] in "([" or "/" in cell or bool(find_unit(COMMON, cell)) for cell in cells]
    if "unit" in corner or len(set(cells)) < count or (all(units) and len(upper) >= len(lower)):
        return upper
    is_heading = len(set(filter(None, upper[-count:]))) < count or not is_blank(corner)
    is_heading = is_heading or (len(upper) < len(lower) and not all(units))
    return lower if is_heading else upper


def _is_spaced(line: str) -> bool:
    return len(line.split()) > 1 and all(is_number(word) for word in line.split()[1:]) and "," not in line


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells
