"""A window: limits on a signal at every tick of a stretch of time."""

import numpy as np

from coldloop._results.over_time import evidence
from coldloop._results.over_time.evidence import Verdict
from coldloop._results.reader import Run
from coldloop.protocol.requirement import Requirement


def judge_window(requirement: Requirement, signal: str, run: Run) -> Verdict:
    """The value is the one that comes nearest to a limit, or goes furthest past it."""
    times_s, start_s = run.data["time_s"], requirement.start_s or 0
    inside = evidence.between(times_s, start_s, requirement.end_s)
    if requirement.answered_only:
        inside &= ~evidence.lost_of(run, signal, requirement.minus)
    values = evidence.values_of(run, signal, requirement.minus)
    why = evidence.why_lacking(run, start_s, requirement.end_s) or evidence.why_blank(run, values, inside)
    excess = evidence.excess_of(values, requirement.min, requirement.max)
    broken = evidence.violation(run, evidence.first_of(inside & ~(excess <= 0)), signal, requirement.minus)
    if not len(ticks := np.flatnonzero(inside & np.isfinite(values))):
        return evidence.not_met(why or "it has no tick to check") | broken

    worst = ticks[excess[ticks].argmax()]
    outcome = {"value": float(values[worst]), "time_s": float(times_s[worst])}
    return outcome | ({"met": False, "why": why} if why else {"met": not broken}) | broken
