"""What a run has to show for a requirement: a signal's values, what is lacking of them, and the place of a failure."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coldloop._base.arrays import Floats
from coldloop._results.reader import Run
from coldloop._results.timing import waited_us
from coldloop._results.wording import UNTIMED
from coldloop.protocol.messages import TIMING_COLUMNS

Verdict = dict[str, Any]
Flags = NDArray[np.bool_]
LATENCY = "loop_latency_us"


def not_met(why: str) -> Verdict:
    """The outcome of a requirement that the run gives no value for."""
    return {"value": None, "met": False, "why": why}


def untimed() -> Verdict:
    """The outcome of a requirement on timing, outside real time."""
    return {"value": None, "met": None, "why": UNTIMED}


def without_columns(run: Run, names: Sequence[str]) -> Verdict | None:
    """The outcome of a requirement on these columns, if the run lacks one."""
    parameters = [parameter.name for parameter in run.header.parameters]
    absent = [name for name in names if name not in run.data and name not in parameters]
    if unknown := [name for name in absent if name not in TIMING_COLUMNS]:
        return not_met(f"the run has no column {unknown[0]!r}")
    return untimed() if absent else None


def values_of(run: Run, signal: str, minus: str | None = None, held: bool | None = False) -> Floats:
    """A column, less another. If ``held``, a blank at a tick whose answer was lost is as at the last answer."""
    if minus:
        with np.errstate(all="ignore"):
            return values_of(run, signal, held=held) - values_of(run, minus, held=held)
    if signal not in run.data:  # A parameter that never moved has no column.
        return np.full(len(run.data["tick"]), next(p.value for p in run.header.parameters if p.name == signal))
    values = waited_us(run.data, run.header.setup.tick_ns / 1e3) if signal == LATENCY else run.data[signal]
    if held:
        return values[
            np.maximum.accumulate(np.where(np.isnan(values) & lost_of(run, signal), 0, np.arange(len(values))))
        ]
    return values


def lost_of(run: Run, *names: str | None) -> Flags:
    """The ticks at which one of these columns is blank because the answer was lost."""
    blanks = [np.isnan(run.data[name]) for name in names if name and name in run.data]
    is_lost: Flags = np.any(blanks, axis=0) & np.isnan(run.data["cmd_step"])
    return is_lost


def excess_of(values: Floats, low: float | None, high: float | None) -> Floats:
    """How far each value is beyond its limits: zero or less within them, and NaN for one that is not finite."""
    values = np.where(np.isfinite(values), values, np.nan)
    return np.maximum(values - (math.inf if high is None else high), (-math.inf if low is None else low) - values)


def first_of(flags: Flags) -> int | None:
    """The index of the first that is set."""
    return int(flags.argmax()) if flags.any() else None


def unit_of(run: Run, name: str) -> str:
    """A column's unit."""
    return run.declared[name].unit if name in run.declared else ""


def violation(run: Run, index: int | None, signal: str, minus: str | None = None, **more: float) -> Verdict:
    """The part of a verdict that says at which of the recorded ticks it was first broken, if at any."""
    if index is None:
        return {}
    return violation_at(run, run.data["time_s"][index], values_of(run, signal, minus)[index], signal, minus, **more)


def violation_at(run: Run, time_s: float, value: float, signal: str, minus: str | None, **more: float) -> Verdict:
    """The same, at any time."""
    place = {"time_s": float(time_s), "value": float(value) if math.isfinite(value) else None}
    names = {"signal": signal} | ({"minus": minus} if minus else {})
    return {"first_violation": place | names | {"unit": unit_of(run, signal)} | more}


def why_blank(run: Run, values: Floats, inside: Flags, subject: str = "it") -> str:
    """Which of these ticks have no value; or nothing."""
    if not len(blank := np.flatnonzero(inside & ~np.isfinite(values))):
        return ""
    first_s = run.data["time_s"][blank[0]]
    why = f"{subject} has no finite value at {len(blank)} of its {inside.sum()} ticks, first at {first_s:g} s"
    if np.isnan(run.data["cmd_step"][blank]).all():
        why += ". Their answers were lost: to pass over such ticks, add answered_only = true"
    return why


def why_lacking(run: Run, start_s: float, end_s: float | None) -> str:
    """Which part of a window the run or its recording does not have; or nothing."""
    tick_ns = run.header.setup.tick_ns
    if (duration_s := run.length * tick_ns / 1e9) < max(start_s, end_s or 0):
        return f"the run ends at {duration_s:g} s, before the window does"
    if len(run.data["tick"]) == run.length:
        return ""
    every_s = np.arange(run.length) * tick_ns / 1e9
    recorded, planned = (int(between(times_s, start_s, end_s).sum()) for times_s in (run.data["time_s"], every_s))
    return f"only {recorded} of its {planned} ticks are recorded" if recorded < planned else ""


def between(times_s: Floats, start_s: float, end_s: float | None) -> Flags:
    """Which times are in a window, with both its ends."""
    return (times_s >= start_s) & (times_s <= (math.inf if end_s is None else end_s))
