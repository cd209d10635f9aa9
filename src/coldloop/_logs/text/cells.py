"""Splits one line into cells, and tells their kinds."""

import csv
import re

from coldloop._logs.numbers import is_blank, is_number
from coldloop._logs.times import is_stamp

#: Stands for any run of spaces and tabs.
SPACES = " "
#: Stands for no separator, in a file of one column.
ALONE = "\x1f"
SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", SPACES: "spaces", ALONE: "nothing"}
# A spreadsheet's errors, such as #DIV/0! and #N/A, are not comments.
COMMENT = re.compile(r' *"? *(?://|#(?![A-Z/0]+[!?]|N/?[AV]\b))')


def cells_of(line: str, separator: str) -> list[str]:
    """Split one line, and trim its cells."""
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:
        return []


def cell_at(cells: list[str], column: int) -> str:
    """A row's cell, which is blank if the row is too short for it."""
    return cells[column] if column < len(cells) else ""


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a time stamp. ``12,`` is more likely a number and a separator."""
    return (is_number(cell) and cell[-1] != ",") or is_stamp(cell)


def is_word(cell: str) -> bool:
    """Whether a cell holds anything else."""
    return not is_blank(cell) and not is_value(cell)
