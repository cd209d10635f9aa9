"""Figures that come from the ECU's answers. A limit on one is met only if the lost answers cannot have broken it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from coldloop._results.over_time.evidence import Flags
from coldloop._results.reader import Run
from coldloop._results.timing import STATISTICS, percentile
from coldloop.protocol.messages import CYCLES
from coldloop.protocol.requirement import Requirement

#: A mean, or a value at the end, can do without so many answers in a row. More are an outage, which may hide anything.
LONGEST_GAP_TICKS = 10
_ANYTHING = -math.inf, math.inf


def with_lost_commands(verdict: Mapping[str, Any], requirement: Requirement, run: Run) -> dict[str, Any]:
    """Hold a verdict on a figure against the ticks that got no answer."""
    is_lost = np.isnan(run.data["cmd_step"])
    if not (verdict["met"] and is_lost.any()) or not (
        bounds := _bounds_of(requirement.path, verdict["value"], run, is_lost)
    ):
        return dict(verdict)
    lost = f"{is_lost.sum()} ticks whose answers were lost"
    least, most = (-math.inf if requirement.min is None else requirement.min), requirement.max
    if requirement.answered_only or (least <= bounds[0] and (most is None or bounds[1] <= most)):
        return {"why": f"it passes over {lost}", **verdict}
    why = f"the {lost} may have broken it. To pass over such ticks, add answered_only = true beside the limit"
    return {**verdict, "met": False, "why": why}


def _bounds_of(path: str, value: float, run: Run, is_lost: Flags) -> tuple[float, float] | None:
    """The least and the most that the figure may have been; or None if it needs no answer."""
    group, _, name = path.partition(".")
    actuators = {signal.name: signal for signal in run.header.setup.signals.actuators}
    if group == "saturation" and name in actuators:
        return value, value + int(is_lost.sum())
    if group == "activity":
        return _activity_bounds(value, run, name, actuators[name].high - actuators[name].low)
    if name.startswith("cycles."):
        share = STATISTICS[name.removeprefix("cycles.")]
        least, most = (percentile(np.where(is_lost, count, run.data[CYCLES]), share) for count in (0, math.inf))
        return least, most
    reported = {quantity.name for quantity in run.header.ecu.diagnostics}
    if group == "target" or any(m.path == path and m.column in reported for m in run.header.brief.metrics):
        return _ANYTHING if is_lost[-LONGEST_GAP_TICKS - 1 :].all() else (value, value)
    return None


def _activity_bounds(value: float, run: Run, name: str, width: float) -> tuple[float, float]:
    """Across a gap, a command moved at least from the answer before it to the one after."""
    commands = run.data[name][run.data["time_s"] >= run.header.brief.settle_s]
    answered = np.flatnonzero(np.isfinite(commands))
    moved, pairs = np.abs(np.diff(commands[answered])).sum(), len(commands) - 1
    gaps = np.diff(answered, prepend=-1, append=len(commands)) - 1
    if not (unseen := (gaps[gaps > LONGEST_GAP_TICKS] + 1).sum()):
        return value, max(value, moved / pairs)
    return min(value, moved / pairs), max(value, (moved + unseen * width) / pairs)
