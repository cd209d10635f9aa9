"""The changes that were made to settings and to the plant's parameters while a run went on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from loop_base.arrays import Floats
from run_results.reader import Run

#: Fewer equal steps in a row are shown one by one.
_SHORTEST_RAMP = 3


class Change(NamedTuple):
    """A value went from ``before`` to ``after``: at once, or along a ramp if the two times differ."""

    start_s: float
    end_s: float
    name: str
    before: float
    after: float


def changes_of(run: Run) -> list[Change]:
    """Return them in order of time."""
    return sorted(
        change
        for knob in (*run.header.knobs, *run.header.parameters)
        if not knob.name.startswith("fault_") and knob.name in run.data
        for change in _changes(knob.name, knob.value, run.data[knob.name], run.data["time_s"])
    )


def _changes(name: str, first_value: float, values: Floats, times_s: Floats) -> Iterator[Change]:
    before = np.concatenate(([first_value], values[:-1]))
    steps = values - before
    rounding = 1e-6 * np.abs(steps) + 8 * np.spacing(np.abs(values))
    goes_on = (steps[1:] != 0) & (steps[:-1] != 0) & (np.abs(np.diff(steps)) <= rounding[1:])
    firsts = np.flatnonzero((steps != 0) & ~np.insert(goes_on, 0, False))
    lasts = np.flatnonzero((steps != 0) & ~np.append(goes_on, False))
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        if last - first + 1 >= _SHORTEST_RAMP:  # It began a tick before its value first moved.
            yield Change(times_s[max(first - 1, 0)], times_s[last], name, before[first], values[last])
        else:
            yield from (Change(times_s[at], times_s[at], name, before[at], values[at]) for at in range(first, last + 1))
