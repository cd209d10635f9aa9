"""Tells a table with a row for each sample of a channel from one with a column for each channel."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

from log_reader.names import fold, is_time, matches, number_of, split_unit
from log_reader.text.cells import cell_at, is_word
from log_reader.text.header import Header
from log_reader.text.layout import Layout
from log_reader.times import is_date

_NAMES = re.compile(
    r"(pid|channel|signal|sensor|param(eter)?|variable|tag|metric|field|key|item|quantity|kanal|name|id) ?(name|id)?"
)
_VALUES = re.compile(r"(\w+ )?(values?|val|reading)|(mess)?wert|valeur|valor|data")
_UNITS = re.compile(r"units?|uom|einheit|unité")


class LongForm(NamedTuple):
    """The columns with the channel's name, its unit and its value. Some logs have several values in a row."""

    names: int
    units: int | None
    values: list[int]


def find_long_form(
    layout: Layout, header: Header, times: Collection[int], stated: int | None, unfound: Sequence[str]
) -> LongForm | None:
    """A column of words may name channels, or only a state. It takes two signs to mean channels, or one clear one.

    ``stated`` is the user's column of names, and ``unfound`` are the names asked for that no column has.
    """
    titles = [fold(split_unit(name)[0]) for name in header.names]
    others = [j for j in range(layout.width) if j not in times and not is_time(header.names[j])]
    units = next((j for j in others if _UNITS.fullmatch(titles[j])), None)
    generic = [j for j in others if _VALUES.fullmatch(titles[j])]
    best: tuple[float, LongForm | None] = 1.5, None
    for j in others if stated is None else [stated]:
        values = [k for k in generic or others if k != j and (generic or k in layout.numeric)]
        if j == stated:
            return LongForm(j, units, values)
        labels = [cell for row in layout.sample if (cell := cell_at(row, j))]
        is_titled = bool(_NAMES.fullmatch(titles[j]))
        if j == units or j in generic or not values or not labels or is_date(labels[0]):
            continue
        different = list(dict.fromkeys(labels))
        changes = sum(a != b for a, b in pairwise(labels))
        take_turns = changes >= max(len(different), len(layout.sample) / 3, 3)
        if all(map(is_word, labels)):
            is_asked_for = any(matches(name, different) for name in unfound if number_of(name) is None)
            signs = is_titled + bool(generic) + (units is not None) + take_turns + 2 * is_asked_for
            signs += take_turns and changes >= 8 and len(values) == 1
        else:  # Numbers may also count the rows, or be a signal.
            signs = 2 * (is_titled and bool(generic) and len(different) <= 0.7 * len(labels))
        if signs + is_titled / 4 > best[0]:
            best = signs + is_titled / 4, LongForm(j, units, values)
    return best[1]
