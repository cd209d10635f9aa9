"""Decides whether each requirement is met, and whether a run passes. Absent evidence never counts as met.

A requirement's ``met`` is true, false, or None if it could not be checked. Where its value does not explain
that, ``why`` does.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from loop_base.arrays import Floats
from protocol.messages import CONTROLLER_ENDED, ENDED, TIMING_COLUMNS
from protocol.requirement import Requirement
from run_results.reader import Run
from run_results.timing import STATISTICS, percentile, waited_us
from run_results.wording import figure_at

Verdict = dict[str, Any]
_UNTIMED: Verdict = {"value": None, "met": None, "why": "only a real-time run has timing"}
_LATENCY = "loop_latency_us"


def flaw_of(run: Run) -> str:
    """Why a run proves nothing, whatever its figures; or nothing."""
    if not run.ending.completed:
        return run.ending.reason or "it was ended with no reason given"
    if gaps := run.gaps():
        return f"the recording lacks {sum(last - first + 1 for first, last in gaps)} ticks, so it proves nothing"
    is_controlled = np.isfinite(run.data["cmd_delay_s"]).any() or not run.header.setup.signals.actuators
    return "" if is_controlled else "no command took effect, so nothing was controlled"


def status_of(run: Run, verdicts: list[Verdict]) -> tuple[str, str]:
    """Return ``passed``, ``failed``, ``aborted`` or ``running``, and the reason."""
    if not run.ending.completed:
        return "running" if run.is_going_on else "aborted", flaw_of(run)
    if flaw := flaw_of(run):
        return "failed", "; ".join([flaw, *_early_ends(run)])
    unmet = [verdict["path"] for verdict in verdicts if verdict["met"] is False]
    reasons = [f"not met: {', '.join(unmet)}"] * bool(unmet)
    return "failed" if unmet else "passed", "; ".join([*reasons, *_early_ends(run)])


def _early_ends(run: Run) -> Iterator[str]:
    """A model or a script that ends the run has not failed, but the figures then cover less than was asked for."""
    brief, planned = run.header.brief, run.header.setup.ticks
    if run.ending.by_model or (run.ending.by_script and run.length < planned):
        yield f"{run.ending.reason}, so the figures are of {run.length} of the {planned} planned ticks"
    if len(applying(run)) < len(brief.requirements):
        yield f"tracking was not judged by its default limits, which count from run.settle_s ({brief.settle_s:g} s)"
    if len(times_s := run.data["time_s"][run.data.get(CONTROLLER_ENDED, np.zeros(len(run.data["time_s"]))) > 0]):
        yield f"the controller's model {ENDED}, and held its commands from {times_s[0]:g} s"


def applying(run: Run) -> list[Requirement]:
    """The run's requirements. One that was ended before it settled has only those that a run so short would have."""
    return [limit for limit in run.header.brief.requirements if not limit.implied or _lasts_until_settled(run)]


def _lasts_until_settled(run: Run) -> bool:
    return (run.length - 1) * run.header.setup.tick_ns / 1e9 >= run.header.brief.settle_s


def judge(requirement: Requirement, run: Run, figures: Mapping[str, Any]) -> Verdict:
    """Return the requirement with its ``value`` and ``met``."""
    outcome = _judge_window(requirement, run) if requirement.signal else _judge_figure(requirement, run, figures)
    return requirement.model_dump(exclude_none=True, exclude={"implied"}) | outcome


def _bounds(requirement: Requirement) -> tuple[float, float]:
    low, high = requirement.min, requirement.max
    return -math.inf if low is None else low, math.inf if high is None else high


def _judge_figure(requirement: Requirement, run: Run, figures: Mapping[str, Any]) -> Verdict:
    path, outcome = requirement.path, {"value": figure_at(figures, requirement.path)}
    if (path.startswith("timing.") or path == "ticks.overrun") and "timing" not in figures:
        return _UNTIMED
    if path.startswith(f"timing.{_LATENCY}.") and outcome["value"] is not None:
        outcome["value"] = percentile(_column(run, _LATENCY), STATISTICS[path.rpartition(".")[2]])
        if unanswered := int(np.isnan(run.data[_LATENCY]).sum()):
            outcome["why"] = f"it counts {unanswered} unanswered ticks as waiting for the next command"
    if path.startswith("tracking.") and not _lasts_until_settled(run):
        outcome["why"] = f"it counts from run.settle_s ({run.header.brief.settle_s:g} s), and the run was over by then"
    low, high = _bounds(requirement)
    if outcome["value"] is None or not low <= outcome["value"] <= high:
        return outcome | {"met": False}
    if not run.ending.completed or run.gaps():
        return outcome | {"met": None, "why": "the figure is of only a part of the run"}
    return outcome | {"met": True}


def _column(run: Run, name: str) -> Floats:
    return waited_us(run.data, run.header.setup.tick_ns / 1e3) if name == _LATENCY else run.data[name]


def _judge_window(requirement: Requirement, run: Run) -> Verdict:
    """The value is the one that comes nearest to a limit, or goes furthest past it."""
    names, times_s = [name for name in (requirement.signal, requirement.minus) if name], run.data["time_s"]
    if absent := [name for name in names if name not in run.data]:
        unknown = [name for name in absent if name not in TIMING_COLUMNS]
        return {"value": None, "met": False, "why": f"the run has no column {unknown[0]!r}"} if unknown else _UNTIMED

    start_s, end_s = requirement.start_s or 0, math.inf if requirement.end_s is None else requirement.end_s
    inside = (times_s >= start_s) & (times_s <= end_s)
    why = _what_is_lacking(run, start_s, end_s, int(inside.sum()))
    if requirement.answered_only:
        inside &= np.isfinite(run.data["cmd_step"])
    with np.errstate(all="ignore"):
        values = _column(run, names[0]) - (_column(run, names[1]) if len(names) > 1 else 0)
    if not why and len(blank := np.flatnonzero(inside & ~np.isfinite(values))):
        why = f"it has no finite value at {len(blank)} of its {inside.sum()} ticks, first at {times_s[blank[0]]:g} s"
        if np.isnan(run.data["cmd_step"][blank]).all():
            why += ". Their answers were lost: to pass over such ticks, add answered_only = true"
    if not len(ticks := np.flatnonzero(inside & np.isfinite(values))):
        return {"value": None, "met": False, "why": why or "it has no tick to check"}

    low, high = _bounds(requirement)
    excess = np.maximum(values[ticks] - high, low - values[ticks])
    worst = ticks[excess.argmax()]
    outcome = {"value": float(values[worst]), "time_s": float(times_s[worst])}
    return outcome | ({"met": False, "why": why} if why else {"met": bool(excess.max() <= 0)})


def _what_is_lacking(run: Run, start_s: float, end_s: float, recorded: int) -> str:
    """Which part of a window the run or its recording does not have."""
    setup = run.header.setup
    if (duration_s := run.length * setup.tick_ns / 1e9) < max(start_s, 0 if math.isinf(end_s) else end_s):
        return f"the run ends at {duration_s:g} s, before the window does"
    if len(run.data["tick"]) == run.length:
        return ""
    times_s = np.arange(run.length) * setup.tick_ns / 1e9
    planned = int(((times_s >= start_s) & (times_s <= end_s)).sum())
    return f"only {recorded} of its {planned} ticks are recorded" if recorded < planned else ""
