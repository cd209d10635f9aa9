"""A window: limits on a signal throughout a stretch of time. The plant's own signals count at each of its steps."""

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.over_time import evidence
from coldloop._results.over_time.evidence import Verdict
from coldloop._results.reader import Run
from coldloop._results.wording import ONLY_AT_TICKS
from coldloop.protocol.read_back import NOT_FINITE, window_names
from coldloop.protocol.requirement import Requirement


def judge_window(requirement: Requirement, signal: str, run: Run) -> Verdict:
    """The value is the one that comes nearest to a limit, or goes furthest past it."""
    times_s, start_s = run.data["time_s"], requirement.start_s or 0
    inside = evidence.between(times_s, start_s, requirement.end_s)
    if requirement.answered_only:
        inside &= ~evidence.lost_of(run, signal, requirement.minus)
    values = evidence.values_of(run, signal, requirement.minus)
    why = evidence.why_lacking(run, start_s, requirement.end_s) or evidence.why_blank(run, values, inside)
    times_s, values, scope = times_s[inside], values[inside], dict[str, str]()
    if (steps := between_ticks(requirement, run)) is not None:
        times_s, values = merged((times_s, values), steps)
    elif _moves_between_ticks(requirement, run):
        scope = {"checked_at": "ticks", "why": ONLY_AT_TICKS}
    excess, broken = evidence.excess_of(values, requirement.min, requirement.max), Verdict()
    if (first := evidence.first_of(~(excess <= 0))) is not None:
        broken = evidence.violation_at(run, times_s[first], values[first], signal, requirement.minus)
    if not len(finite := np.flatnonzero(np.isfinite(values))):
        return scope | evidence.not_met(why or "it has no tick to check") | broken

    worst = finite[excess[finite].argmax()]
    outcome = {"value": float(values[worst]), "time_s": float(times_s[worst])}
    return outcome | scope | ({"met": False, "why": why} if why else {"met": not broken}) | broken


def between_ticks(requirement: Requirement, run: Run) -> tuple[Floats, Floats] | None:
    """If the rig checked this window: the time and value of its worst step after each tick, and of the first broken."""
    step_ns = run.header.setup.step_ns
    if (index := run.windows.get(requirement.in_steps(step_ns))) is None or not _is_of_the_rig(requirement, run):
        return None
    worst, worst_steps, first, first_steps = map(run.as_recorded, window_names(index))
    steps, at = np.unique(np.append(worst_steps, first_steps), return_index=True)
    values, is_there = np.append(worst, first)[at], np.isfinite(steps)
    return steps[is_there] * step_ns / 1e9, np.where(values == NOT_FINITE, np.nan, values)[is_there]


def merged(first: tuple[Floats, Floats], second: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """Two series of times and values as one, in order of time."""
    times_s, values = map(np.append, first, second)
    order = np.argsort(times_s, kind="stable")
    return times_s[order], values[order]


def _is_of_the_rig(requirement: Requirement, run: Run) -> bool:
    """A parameter that the scenario lists may turn out to have no column, and a controller may then use its name."""
    return all(name in run.plants_own or run.role_of(name) == "reference" for name in requirement.columns)


def _moves_between_ticks(requirement: Requirement, run: Run) -> bool:
    return run.header.setup.step_ns < run.header.setup.tick_ns and not run.plants_own.isdisjoint(requirement.columns)
