"""Finds the start and the increment that an instrument writes in place of times."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from coldloop._logs.names import fold, split_unit
from coldloop._logs.numbers import Mark, parse_number
from coldloop._logs.text.cells import cell_at
from coldloop._logs.units import TO_SECONDS, Conversion, Units, find_unit, units

_INCREMENT = re.compile(r"(x ?|time )?increment|delta ?[xt]|dt|sampl(e|ing) (interval|period)")
_RATE = re.compile(r"sampl(e|ing) ?(rate|frequency)")
_START = re.compile(r"start|[xt]0|x ?origin")
_TO_HERTZ = units((Conversion("Hz"), "Sa/s S/s"), (Conversion("kHz", 1e3), "kSa/s kS/s"))
_AMOUNT = re.compile(r"([-+]?[\d.,]+(?:[eE][-+]?\d+)?)\s*(.*)")


class Increment(NamedTuple):
    """The time of row ``k`` is ``start_s + k * period_s``."""

    start_s: float
    period_s: float


def is_setting(cells: Sequence[str]) -> bool:
    """Whether a line above the rows is a label and its value, which a header is not."""
    label = _label(cells[0]) if cells else ""
    is_known = any(pattern.fullmatch(label) for pattern in (_INCREMENT, _RATE, _START))
    return len(cells) > 1 and (cells[0].endswith((":", "=")) or is_known) and bool(_AMOUNT.fullmatch(cells[1]))


def find_increment(rows: Sequence[list[str]], mark: Mark) -> Increment | None:
    """Look in the rows above the data for labels, with their values beside or under them. All must agree."""
    rows = [
        [part.strip() for cell in cells for part in re.split(r"=|:(?!\d\d)", cell, maxsplit=1) if part or not cell]
        for cells in rows
    ]
    rates = _amounts(rows, _RATE, _TO_HERTZ, mark)
    periods = _amounts(rows, _INCREMENT, TO_SECONDS, mark) or {rate and 1 / rate for rate in rates}
    starts = _amounts(rows, _START, TO_SECONDS, mark) - {None} or {0.0}
    if len(periods) != 1 or len(starts) != 1 or not (period_s := periods.pop()) or period_s < 0:
        return None
    return Increment(starts.pop() or 0.0, period_s)


def _label(cell: str) -> str:
    return fold(split_unit(cell.rstrip(":= "))[0]).lstrip("% ")


def _amounts(rows: Sequence[list[str]], label: re.Pattern[str], table: Units, mark: Mark) -> set[float | None]:
    """The values that go with a label. One that cannot be read is None."""
    found: set[float | None] = set()
    for cells, under in zip(rows, [*rows[1:], []], strict=False):
        for j in (j for j, cell in enumerate(cells) if label.fullmatch(_label(cell))):
            beside = [cell for cell in cells[j + 1 :] if cell]
            unit = split_unit(cells[j])[1] or next((cell for cell in beside[1:2] if not _AMOUNT.fullmatch(cell)), "")
            if not (beside and _AMOUNT.fullmatch(beside[0])):
                beside, unit = [cell_at(under, j)], split_unit(cells[j])[1]
            for amount in filter(None, map(_AMOUNT.fullmatch, beside)):
                value, own = parse_number(amount[1], mark), amount[2] or unit
                conversion = find_unit(table, own) if own else Conversion("")
                found.add(None if value is None or conversion is None else value * conversion.scale)
    return found
