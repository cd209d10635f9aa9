"""Whether two signals agree if either may be a little early or late.

Each value of one must be a value that the other takes near that time, and they must take them in the same order.
"""

import math
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.over_time.evidence import Flags

#: The walk can go back within a stretch unseen, so a tick is cut into several.
_STRETCHES_IN_A_TICK = 4
_BLOCK_STRETCHES = 1024


class TimeTolerance(NamedTuple):
    """In time, as a number of ticks that need not be whole; and in value, with a share of the first signal's."""

    ticks: float
    absolute: float
    relative: float

    def at(self, first_values: Floats) -> Floats:
        """The tolerance in value."""
        return self.absolute + self.relative * np.abs(first_values)


def unexplained(
    first: Floats, second: Floats, lost: tuple[Flags, Flags], wrong: Flags, tolerance: TimeTolerance
) -> Flags:
    """Of the ticks at which two signals differ, those that no such shift explains. A lost answer is no value."""
    is_whole = all(np.array_equal(values, np.round(values), equal_nan=True) for values in (first, second))
    is_near = _is_among if is_whole else _is_passed_through
    found = np.ones(len(first), bool)
    for own, other, (own_lost, other_lost), is_first in (
        (first, second, lost, True),
        (second, first, lost[::-1], False),
    ):
        is_blank_nearby = _range_near((np.isnan(other) & ~other_lost).astype(float), int(tolerance.ticks))[1] > 0
        found &= np.where(np.isnan(own), own_lost | is_blank_nearby, is_near(own, other, tolerance, is_first))
    if not (wrong := wrong & ~found).any() and (tick := _first_out_of_order(first, second, tolerance)) is not None:
        wrong[tick] = True
    return wrong


def _range_near(values: Floats, ticks: int) -> tuple[Floats, Floats]:
    """The lowest and the highest value within so many ticks of each. Blanks are passed over."""
    from scipy.ndimage import maximum_filter1d  # It is slow to import, and a replay needs none of this.

    low, high = (
        sign * maximum_filter1d(np.where(np.isnan(values), -np.inf, sign * values), 2 * ticks + 1, mode="nearest")
        for sign in (-1, 1)
    )
    return low, high


def _is_passed_through(own: Floats, other: Floats, tolerance: TimeTolerance, is_first: bool) -> Flags:
    """The other signal is taken to be straight between its ticks."""
    ticks, longer = np.arange(len(own)), _carried_on(other, math.ceil(tolerance.ticks))
    low, high = (edge[: len(own)] for edge in _range_near(longer, int(tolerance.ticks)))
    for shift in (-tolerance.ticks, tolerance.ticks):
        at_the_limit = np.interp(ticks + shift, np.arange(len(longer)), longer)
        low, high = np.fmin(low, at_the_limit), np.fmax(high, at_the_limit)
    nearest: Floats = np.minimum(np.maximum(own, low), high)
    nearest[np.isinf(nearest)] = np.nan  # There were only blanks.
    return np.abs(own - nearest) <= tolerance.at(own if is_first else nearest)


def _carried_on(values: Floats, ticks: int) -> Floats:
    """A signal that lags would get further after the run's end. It is carried on at the least of its last slopes."""
    slopes = np.diff(values[-max(ticks, 2) - 1 :])
    is_steady = len(slopes) > 1 and ((slopes > 0).all() or (slopes < 0).all())
    slope = slopes[np.abs(slopes).argmin()] if is_steady else 0.0
    return np.append(values, values[-1] + slope * np.arange(1, ticks + 1))


def _is_among(own: Floats, other: Floats, tolerance: TimeTolerance, is_first: bool) -> Flags:
    """Whole numbers, such as a gear, have no values between their ticks."""
    left = np.flatnonzero(~np.isnan(own))
    for shift in sorted(range(-int(tolerance.ticks), int(tolerance.ticks) + 1), key=abs):
        nearby = other[np.clip(left + shift, 0, len(own) - 1)]
        left = left[~(np.abs(own[left] - nearby) <= tolerance.at(own[left] if is_first else nearby))]
    return ~np.isin(np.arange(len(own)), left)


def _first_out_of_order(first: Floats, second: Floats, tolerance: TimeTolerance) -> int | None:
    """Walk along both without going back, pairing short stretches that share a value. Return where that ends.

    Without this, two quick oscillations of one size would agree, whatever their frequencies.
    """
    reach, ticks = math.ceil(tolerance.ticks * _STRETCHES_IN_A_TICK), np.arange(len(first))
    finely = np.arange(ticks[-1] * _STRETCHES_IN_A_TICK + 1) / _STRETCHES_IN_A_TICK
    first, second = np.interp(finely, ticks, first), np.interp(finely, ticks, second)
    (low, high), (other_low, other_high) = _stretches(first), _stretches(np.pad(second, reach, constant_values=np.nan))
    margin = tolerance.at(np.maximum(np.abs(low), np.abs(high)))
    low, high = (low - margin)[:, None], (high + margin)[:, None]
    lows, highs = (np.lib.stride_tricks.sliding_window_view(x, 2 * reach + 1) for x in (other_low, other_high))
    # A bit for each shift that the walk may have come to.
    shifts = (1 << 2 * reach + 1) - 1
    for start in range(0, len(low), _BLOCK_STRETCHES):
        block = slice(start, start + _BLOCK_STRETCHES)
        is_apart = (low[block] > highs[block]) | (high[block] < lows[block])  # Never so beside a blank.
        for offset, row in enumerate(np.packbits(~is_apart, axis=1, bitorder="little")):
            free = int.from_bytes(row.tobytes(), "little")
            if not (entered := (shifts | shifts >> 1) & free):
                return (start + offset) // _STRETCHES_IN_A_TICK
            # The carry of the sum runs on through each row of free shifts: the second moves while the first waits.
            shifts = ((entered + free) ^ free) & free | entered
    return None


def _stretches(values: Floats) -> tuple[Floats, Floats]:
    return np.minimum(values[:-1], values[1:]), np.maximum(values[:-1], values[1:])
