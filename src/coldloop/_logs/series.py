"""What every format gives: channels against time, and a list of what it holds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._logs.names import fold, shown_unit, split_unit
from coldloop._logs.numbers import Mark, is_blank
from coldloop._logs.units import TO_SECONDS, find_unit, names_of, unit_in_name

#: As seconds this is over 3,000 years, so it is a count of smaller units since 1970.
_LATEST_S = 1e11
#: The years 1990 to 2100, as Excel and as MATLAB number their days.
_DATES = (32_874, 73_051), (726_834, 767_011)


def key(name: str, value: str) -> str:
    """Say how to give a setting, in a scenario and on the command line."""
    return f"{name} = {value} in a scenario, or --{name.removesuffix('_s').replace('_', '-')} {value}"


NEEDS_TIME = f"Name one with {key('time', 'COLUMN')}. If there is none, give the time from one row to the next with "
NEEDS_TIME += f"{key('period_s', 'SECONDS')}."


@dataclass(frozen=True)
class Reading:
    """What a user says about a log. Whatever is None comes from the file."""

    time: str | None = None
    time_unit: str | None = None
    decimal: Mark | None = None
    period_s: float | None = None
    lap: int | None = None
    sheet: str | None = None
    #: In a log with a row for each sample, the column that says of which channel. "0" says that there is none.
    name_column: str | None = None
    #: Whether a text's cells ``true`` and ``false`` are 1 and 0.
    takes_booleans: bool = False

    def __post_init__(self) -> None:
        if self.period_s is not None and not 0 < self.period_s < math.inf:
            raise InputError(f"The period is {self.period_s:g} s. Give a number above 0.")
        if self.period_s is not None and (self.time is not None or self.time_unit is not None):
            raise InputError("A period stands in for a time column. Give either it, or the time and its unit.")
        if self.time_unit is not None and find_unit(TO_SECONDS, self.time_unit) is None:
            raise InputError(f"{self.time_unit!r} is not a unit of time. Set time_unit to {names_of(TO_SECONDS)}.")


@dataclass(frozen=True)
class Series:
    """One column at strictly rising times. Values that shared a time are averaged; blanks are left out."""

    name: str
    #: As the file gives it; else empty.
    unit: str
    times_s: Floats
    values: Floats
    #: When the log starts. It is the same for all of its channels, even one whose first sample comes later.
    origin_s: float = 0.0
    #: If different values shared a time: in place of ``values``, the latest at each time.
    latest: Floats | None = None


@dataclass(frozen=True)
class Entry:
    """One channel in a list of them."""

    number: int
    name: str
    unit: str = ""
    samples: int = 0
    #: The first and last time, and the lowest and highest value.
    span_s: tuple[float, float] | None = None
    range: tuple[float, float] | None = None
    remark: str = ""

    @classmethod
    def of(cls, number: int, series: Series, is_timed: bool = True, remark: str = "") -> "Entry":
        """Sum a channel up."""
        span_s = (float(series.times_s[0]), float(series.times_s[-1])) if is_timed else None
        extremes = float(series.values.min()), float(series.values.max())
        return cls(
            number, series.name, shown_unit(series.name, series.unit), len(series.values), span_s, extremes, remark
        )


@dataclass(frozen=True)
class Listing:
    """The channels of a file or of one sheet, and how it was read."""

    title: str
    channels: list[Entry] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Source(Protocol):
    """A log that is open."""

    def read(self, columns: Sequence[str]) -> list[Series]:
        """Read the channels with these names or numbers."""

    def survey(self) -> list[Listing]:
        """List every channel. One that cannot be read gets a remark, not an error."""


class Unusable(InputError):
    """One channel cannot be read. ``remark`` says why in a few words."""

    def __init__(self, message: str, remark: str = "") -> None:
        super().__init__(message)
        self.remark = remark


@dataclass(frozen=True)
class Clock:
    """The time of each row, NaN where it has none."""

    place: str
    times_s: Floats
    #: Names a row for a message, as ``line 7``.
    where: Callable[[int], str]
    #: When the log starts, if other clocks have a say in that.
    origin_s: float | None = None

    def laps(self, rows: NDArray[np.bool_] | None = None) -> NDArray[np.intp]:
        """The rows at which the time starts again. A log that is all newest first has none."""
        timed = np.isfinite(self.times_s) if rows is None else np.isfinite(self.times_s) & rows
        times_s = self.times_s if timed.all() else self.times_s[timed]
        back = np.flatnonzero(times_s[1:] < times_s[:-1]) + 1
        if not len(back) or not (times_s[1:] > times_s[:-1]).any():
            return back[:0]
        return np.flatnonzero(timed)[back]

    def series(
        self, name: str, unit: str, values: Floats, lap: int | None, rows: NDArray[np.bool_] | None = None
    ) -> Series:
        """Make a channel of a value for each row. With ``rows``, only those belong to it."""
        part = self._part(lap, rows)
        times_s, values = self.times_s[part], values[part]
        present = np.isfinite(times_s) & np.isfinite(values)
        if rows is not None:
            present &= rows[part]
        if not present.any():
            raise Unusable(f"{self.place}: the column {name!r} is empty. Choose another.", "empty")
        origin_s = float(np.fmin.reduce(times_s)) if lap or self.origin_s is None else self.origin_s
        if not present.all():
            times_s, values = times_s[present], values[present]
        way, latest = -1 if times_s[0] > times_s[-1] else 1, None
        if not (is_new := times_s[1:] != times_s[:-1]).all():
            if (values[1:] != values[:-1])[~is_new].any():
                latest = values[::way][np.append(is_new[::way], True)]
            is_new = np.concatenate(([True], is_new))
            group = np.cumsum(is_new)
            times_s, values = times_s[is_new], np.bincount(group, values)[1:] / np.bincount(group)[1:]
        times_s, values = np.ascontiguousarray(times_s[::way]), np.ascontiguousarray(values[::way])
        return Series(name, unit, times_s, values, origin_s, latest)

    def _part(self, lap: int | None, rows: NDArray[np.bool_] | None) -> slice:
        starts = self.laps(rows if lap is None else None)
        if lap is None and len(starts):
            where = self.where(int(starts[0]))
            raise Unusable(
                f"{self.place}, {where}: the time goes back, to {self.times_s[starts[0]]:g} s. If the log holds "
                f"{len(starts) + 1} laps or runs, choose one with {key('lap', 'NUMBER')}. If not, mend that time.",
                f"{where}: the time goes back; choose a lap from 1 to {len(starts) + 1}",
            )
        if lap is not None and not 1 <= lap <= len(starts) + 1:
            raise InputError(f"{self.place}: has no lap {lap}. Choose one from 1 to {len(starts) + 1}.")
        edges = [0, *starts[: lap or 1].tolist(), None]
        return slice(edges[(lap or 1) - 1], edges[lap or 1])


def seconds_per_unit(place: str, name: str, unit: str, stated: str | None, times: Floats | None = None) -> float:
    """What turns a time column's numbers into seconds. Without a unit, ``times`` must look like seconds."""
    unit = stated or ("" if is_blank(unit) else unit)
    in_name = unit_in_name(TO_SECONDS, split_unit(name)[0]) or (TO_SECONDS["h"] if fold(name)[-2:] == " h" else None)
    if conversion := find_unit(TO_SECONDS, unit) if unit else in_name:
        return conversion.scale
    if unit:
        raise Unusable(
            f"{place}: {unit!r} is not a unit of time for {name!r}. If the column counts rows, leave it out and give "
            f"{key('period_s', 'SECONDS')}. If it is a time, set time_unit to one of {names_of(TO_SECONDS)}.",
            f"its time is in {unit!r}",
        )
    firsts = np.empty(0) if times is None else times[np.isfinite(times).argmax() :][:1000]
    if len(firsts) and abs(firsts[0]) > _LATEST_S:
        raise Unusable(
            f"{place}: {name!r} starts at {firsts[0]:.0f}, too late for seconds. "
            f"Give its unit: {key('time_unit', 'ms')}.",
            "its time needs a unit",
        )
    if _are_dates(firsts):
        raise Unusable(
            f"{place}: {name!r} seems to count days, as the dates of Excel and MATLAB do. "
            f"Give its unit, days or s: {key('time_unit', 'days')}.",
            "its time needs a unit",
        )
    return 1.0


def _are_dates(times: Floats) -> bool:
    """Whether numbers lie where dates do, and their usual step is a round number of seconds only if they are days."""
    steps = np.diff(times)
    if not any(low < times[:1].sum() < high for low, high in _DATES) or not (steps > 0).any():
        return False
    step = float(np.median(steps[steps > 0]))
    as_days, as_seconds = (abs(float(f"{value:.2g}") / value - 1) for value in (86400 * step, step))
    return step < 1e-3 and as_days < 1e-3 and 3 * as_days < as_seconds


def even_times(indices: NDArray[Any], period_s: float, start_s: float = 0.0) -> Floats:
    """The times of evenly spaced samples, rounded as a file that wrote them out would give them."""
    top, bottom = Fraction(repr(float(period_s))).as_integer_ratio()
    times_s = indices.astype(np.float64, copy=False)
    if max(top, bottom) < 2**31:
        times_s *= top
        times_s /= bottom
    else:
        times_s *= period_s
    times_s += start_s
    return times_s
