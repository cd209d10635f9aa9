"""The changes that were made to settings and to the plant's parameters while a run went on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.over_time.evidence import Flags
from coldloop._results.reader import Run, is_before
from coldloop.protocol.messages import Tunable
from coldloop.protocol.read_back import NOT_FINITE, SET_COUNTS, count_bits, set_name

#: Fewer equal steps in a row are shown one by one.
_SHORTEST_RAMP = 3


class RecordedChange(NamedTuple):
    """A value went from ``before`` to ``after``: at once, or along a ramp if the two times differ.

    A stimulus that goes back to its scenario has NaN for both.
    """

    start_s: float
    end_s: float
    name: str
    before: float
    after: float


def changes_of(run: Run) -> list[RecordedChange]:
    """Return them in order of time."""
    changes, times_s = list[RecordedChange](), run.data["time_s"]
    for tunable in (*run.header.knobs, *run.header.parameters):
        if (is_set := set_ticks(run, tunable)).any():
            if _is_a_stimulus(run, tunable):
                is_over = is_set & np.isnan(run.internal[set_name(tunable.name)])
                changes += (RecordedChange(at_s, at_s, tunable.name, np.nan, np.nan) for at_s in times_s[is_over])
                is_set &= ~is_over
            changes += _changes(tunable, given_values(run, tunable), is_set, times_s)
    return sorted(changes)


def _is_a_stimulus(run: Run, tunable: Tunable) -> bool:
    return run.role_of(tunable.name) == "reference"


def given_values(run: Run, tunable: Tunable) -> Floats:
    """At each tick, the value that a setting or a parameter had last been given. Its model may have moved it since."""
    if not _is_a_stimulus(run, tunable) and tunable not in run.header.parameters:
        return run.as_recorded(tunable.name)
    if is_before(run.header.plant_host, "0.1.1"):  # Its own column had that.
        return np.nan_to_num(run.as_recorded(tunable.name), nan=tunable.value)
    given = np.append(tunable.value, run.as_recorded(set_name(tunable.name)))
    return given[np.maximum.accumulate(np.where(np.isnan(given), 0, np.arange(len(given))))][1:]


def set_ticks(run: Run, tunable: Tunable) -> Flags:
    """The ticks at which a setting or a parameter was set, also to the value that it had last been given."""
    if _is_a_stimulus(run, tunable):
        overrides = np.nan_to_num(np.append(np.nan, run.as_recorded(set_name(tunable.name))), nan=NOT_FINITE)
        is_new: Flags = overrides[1:] != overrides[:-1]
        return is_new
    if set_name(tunable.name) in run.internal:
        return np.isfinite(run.internal[set_name(tunable.name)])
    if tunable.name not in run.data or run.role_of(tunable.name) == "fault":
        return np.zeros(len(run.data["tick"]), bool)
    is_set: Flags = np.diff(given_values(run, tunable), prepend=tunable.value) != 0
    if SET_COUNTS in run.internal and tunable in run.header.ecu.tunables:
        bits = count_bits(run.header.ecu)
        counts = run.internal[SET_COUNTS].astype(np.int64) >> run.header.ecu.tunables.index(tunable) * bits
        is_set |= np.diff(counts % (1 << bits), prepend=0) != 0
    return is_set


def _changes(tunable: Tunable, values: Floats, is_set: Flags, times_s: Floats) -> Iterator[RecordedChange]:
    name, before = tunable.name, np.concatenate(([tunable.value], values[:-1]))
    steps = values - before
    rounding = 1e-6 * np.abs(steps) + 8 * np.spacing(np.abs(values))
    goes_on = (steps[1:] != 0) & (steps[:-1] != 0) & (np.abs(np.diff(steps)) <= rounding[1:])
    firsts = np.flatnonzero((steps != 0) & ~np.insert(goes_on, 0, False))
    lasts = np.flatnonzero((steps != 0) & ~np.append(goes_on, False))
    begins_a_ramp = np.append((steps != 0)[1:], False)
    for at in np.flatnonzero(is_set & (steps == 0) & ~begins_a_ramp).tolist():
        yield RecordedChange(times_s[at], times_s[at], name, before[at], values[at])
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        if last - first + 1 >= _SHORTEST_RAMP:  # It began a tick before its value first moved.
            yield RecordedChange(times_s[max(first - 1, 0)], times_s[last], name, before[first], values[last])
        else:
            yield from (
                RecordedChange(times_s[at], times_s[at], name, before[at], values[at]) for at in range(first, last + 1)
            )
