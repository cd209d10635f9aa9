"""Whether anything began at a tick that a signal could respond to."""

import numpy as np

from coldloop._results.changes import set_ticks
from coldloop._results.over_time.target import course_of
from coldloop._results.reader import Run

#: A time that falls between ticks may have been rounded either way.
_NEAR_TICKS = 2


def something_begins(run: Run, tick: int, target: str | float | None) -> bool:
    """The run's start counts, as does a fault, a live change, any reference's step, and a target that is moving."""
    near = slice(max(tick - _NEAR_TICKS, 0), tick + _NEAR_TICKS + 1)
    if tick < _NEAR_TICKS or (isinstance(target, str) and target in run.data and np.ptp(run.data[target][near])):
        return True
    header = run.header
    return (
        any(np.ptp(run.data[column.name][near]) for column in header.columns if column.role == "fault")
        or any(set_ticks(run, tunable)[near].any() for tunable in (*header.knobs, *header.parameters))
        or any(_sets_off(run, reference.name, tick, near) for reference in header.setup.references)
    )


def _sets_off(run: Run, reference: str, tick: int, near: slice) -> bool:
    values = run.data[reference]
    was_level = not np.ptp(values[max(near.start - 2, 0) : near.start + 1])
    return bool(was_level and np.ptp(values[near])) or bool(course_of(values, tick, until_it_moves=False).jump)
