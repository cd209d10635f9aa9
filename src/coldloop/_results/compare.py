"""Finds where two runs first differ."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError, suggest
from coldloop._base.names import find_name
from coldloop._results.over_time.evidence import Flags
from coldloop._results.over_time.near_in_time import TimeTolerance, unexplained
from coldloop._results.reader import Run
from coldloop._results.signal_types import whole_columns

_COMPARED_ROLES = ("output", "reference", "command")
#: A tolerance in time may be so many ticks, and this share of the run. Beyond that, little would be compared.
_MAX_SHIFT_TICKS, _MAX_SHIFT_SHARE = 1000, 0.25


class Difference(NamedTuple):
    """The first tick at which a column differs, its two values there, and its largest difference."""

    tick: int
    column: str
    first: float
    second: float
    largest: float

    def words(self, tick_ns: int, names: tuple[str, str]) -> str:
        """Say it in a sentence."""
        first, second = ("nothing" if np.isnan(v) else repr(v).removesuffix(".0") for v in (self.first, self.second))
        place = f"tick {self.tick} ({self.tick * tick_ns / 1e9:g} s), {self.column}"
        return f"{place}: {first} {names[0]}, {second} {names[1]}"


@dataclass(frozen=True)
class Tolerance:
    """Two values agree if they are within the absolute tolerance plus a share of the first."""

    absolute: float = 0.0
    relative: float = 0.0
    by_column: Mapping[str, float] = field(default_factory=dict)
    #: By how much one run may be ahead of the other.
    time_s: float = 0.0
    #: The columns whose values must be equal, whatever the two general tolerances.
    exact: Collection[str] = ()

    def for_types(self, types: Mapping[str, str]) -> "Tolerance":
        """Whole values are exact, except integers that have a tolerance of their own."""
        for name, amount in self.by_column.items():
            if amount and types.get(name, "integer") != "integer":
                raise InputError(
                    f"--tolerance: {name} holds {types[name]}s, of which none is near another. Leave it out."
                )
        return replace(
            self, exact=types.keys() - self.by_column.keys() | {n for n, t in types.items() if t != "integer"}
        )

    def of(self, name: str) -> tuple[float, float]:
        """A column's absolute and relative tolerance."""
        return (0.0, 0.0) if name in self.exact else (self.by_column.get(name, self.absolute), self.relative)


def differences(
    ticks: Floats,
    first: Mapping[str, Floats],
    second: Mapping[str, Floats],
    tolerance: Tolerance,
    sift: Callable[[Floats, Floats, Flags, str], Flags] | None = None,
) -> list[Difference]:
    """Compare the first's columns with the second's, earliest difference first. Two blanks agree.

    ``sift`` is given two columns, the ticks that differ and their name, and returns those that count.
    """
    found = []
    for name in first:
        a, b = (np.where(np.isfinite(values), values, np.nan) for values in (first[name], second[name]))
        gap = np.abs(a - b)
        absolute, relative = tolerance.of(name)
        wrong = (gap > absolute + relative * np.abs(a)) | (np.isnan(a) != np.isnan(b))
        if sift and wrong.any():
            wrong = sift(a, b, wrong, name)
        if wrong.any():
            at = int(wrong.argmax())
            found.append(Difference(int(ticks[at]), name, float(a[at]), float(b[at]), float(np.fmax.reduce(gap))))
    return sorted(found, key=lambda difference: difference.tick)


def compare_runs(
    first: Run, second: Run, signals: Sequence[str], tolerance: Tolerance
) -> tuple[list[str], list[Difference]]:
    """Return the columns compared and how they differ. A tick that only one run has is a difference."""
    ticks_ms = [run.header.setup.tick_ns / 1e6 for run in (first, second)]
    if ticks_ms[0] != ticks_ms[1]:
        raise InputError(f"The runs have ticks of {ticks_ms[0]:g} and {ticks_ms[1]:g} ms. Run both with one tick.")
    shared = [name for name in first.data if find_name(name, second.data)]

    def spelt(name: str) -> str:
        if (found := find_name(name, shared)) is None:
            raise InputError(f"{name!r} is not a column of both runs. {suggest(name, shared)}")
        return found

    tolerance = replace(tolerance, by_column={spelt(name): amount for name, amount in tolerance.by_column.items()})
    types = (pair for run in (first, second) for pair in whole_columns(run.header).items())
    tolerance = tolerance.for_types({find_name(name, shared) or name: kind for name, kind in types})
    usual = [column.name for run in (first, second) for column in run.columns if column.role in _COMPARED_ROLES]
    if absent := [name for name in usual if not signals and not find_name(name, shared)]:
        raise InputError(f"Only one of the runs has {absent[0]!r}. Choose what to compare with --signal.")
    names = list(dict.fromkeys([*map(spelt, signals or usual), *tolerance.by_column]))
    ticks = np.union1d(first.data["tick"], second.data["tick"])
    if not len(ticks):
        raise InputError("Neither run has a tick. Give runs that were recorded.")

    def aligned(run: Run, names: Sequence[str] = names) -> dict[str, Floats]:
        table = np.full((len(names), len(ticks)), np.nan)
        table[:, np.searchsorted(ticks, run.data["tick"])] = [
            run.data[find_name(name, run.data) or name] for name in names
        ]
        return dict(zip(names, table, strict=True))

    if not tolerance.time_s:
        return names, differences(ticks, aligned(first), aligned(second), tolerance)
    shift_ticks = _shift_ticks(tolerance.time_s, first)
    a, b = (aligned(run, ("tick", "cmd_step")) for run in (first, second))
    is_in_one, lost = np.isnan(a["tick"] + b["tick"]), (np.isnan(a["cmd_step"]), np.isnan(b["cmd_step"]))

    def sift(a: Floats, b: Floats, wrong: Flags, name: str) -> Flags:
        return unexplained(a, b, lost, wrong, TimeTolerance(shift_ticks, *tolerance.of(name))) | (wrong & is_in_one)

    return names, differences(ticks, aligned(first), aligned(second), tolerance, sift)


def _shift_ticks(time_s: float, run: Run) -> float:
    tick_s = run.header.setup.tick_ns / 1e9
    most = min(_MAX_SHIFT_TICKS, _MAX_SHIFT_SHARE * len(run.data["tick"]))
    if (ticks := round(time_s / tick_s, 6)) > most:
        limits = f"{_MAX_SHIFT_TICKS:,} ticks and {_MAX_SHIFT_SHARE:.0%} of the run"
        raise InputError(
            f"A tolerance of {time_s:g} s is too long: at most {limits}. Give {most * tick_s:g} s or less."
        )
    return ticks


def doubt_about(run: Run, names: Sequence[str]) -> str:
    """Why finding no difference in these columns does not show that two runs are the same; or nothing."""
    if run.is_going_on:
        return "a run is still going on"
    if run.gaps() or run.lacks_its_end:
        return "a recording lacks some of its ticks"
    blank = [name for name in names if not np.isfinite(run.data[find_name(name, run.data) or name]).any()]
    return f"{blank[0]} has no value to compare" if blank else ""
