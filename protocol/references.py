"""The value of a reference at a time. Plant and ECU share this rule, so they agree on it exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats, Integers
from coldloop._base.jit import inner
from coldloop.protocol.messages import Reference


class Points(NamedTuple):
    """All references end to end: reference ``i`` has the points from ``starts[i]`` to ``starts[i + 1]``."""

    times_s: Floats
    values: Floats
    starts: Integers


def points_of(references: Sequence[Reference]) -> Points:
    """Return the references in the form that the kernels take."""
    return Points(
        np.array([time_s for reference in references for time_s in reference.times_s], np.float64),
        np.array([value for reference in references for value in reference.values], np.float64),
        np.cumsum([0, *(len(reference.values) for reference in references)], dtype=np.int64),
    )


@inner
def reference_at(points: Points, index: int, time_s: float) -> float:
    """Interpolate one reference."""
    times_s, values = points.times_s, points.values
    before, after = points.starts[index], points.starts[index + 1] - 1
    if time_s <= times_s[before]:
        return float(values[before])
    if time_s >= times_s[after]:
        return float(values[after])
    while after - before > 1:
        middle = (before + after) // 2
        if times_s[middle] <= time_s:
            before = middle
        else:
            after = middle
    share = (time_s - times_s[before]) / (times_s[after] - times_s[before])
    return float(values[before] + share * (values[after] - values[before]))
