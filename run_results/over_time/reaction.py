"""A reaction: whenever this, then that within so long."""

import numpy as np

from loop_base.arrays import Floats, Integers
from protocol.requirement import Condition, Reaction
from run_results.over_time import evidence
from run_results.over_time.evidence import Flags, Verdict
from run_results.reader import Run
from run_results.wording import NEVER_FIRED


def judge_reaction(reaction: Reaction, within_s: float, run: Run) -> Verdict:
    """The value is the longest wait. There is none if a wait never ended."""
    if run.gaps():
        return evidence.not_met("the recording lacks some ticks")
    times_s, tick_ns, then = run.data["time_s"], run.header.setup.tick_ns, reaction.then
    inside = evidence.between(times_s, reaction.start_s, reaction.end_s)
    if reaction.answered_only:  # Before the first answer, there is none to hold.
        inside &= np.logical_or.accumulate(np.isfinite(run.data["cmd_step"]))
    watched = _values(run, reaction.whenever, reaction)
    why = evidence.why_lacking(run, reaction.start_s, reaction.end_s)
    why = why or evidence.why_blank(run, watched, inside, reaction.whenever.signal)
    is_true = _holds(reaction.whenever, watched)
    fires = inside & is_true
    if reaction.edge:
        fires[1:] &= ~is_true[:-1]
    if not fires.any():
        if why or not inside.any():
            return evidence.not_met(why or "it has no tick to check")
        advice = ". If it need not, add must_fire = false" * reaction.must_fire
        return {"value": None, "met": False if reaction.must_fire else None, "why": NEVER_FIRED + advice, "fired": 0}

    fired_at, asked = _starts(fires), np.flatnonzero(fires)
    last = fired_at[asked[-1]]
    if reaction.answered_only and np.isnan(evidence.values_of(run, then.signal, then.minus)[last:]).all():
        why = why or f"{then.signal} has no value after the trigger at {times_s[last]:g} s"
    holds = _holds(then, _values(run, then, reaction))
    answered = _answers(asked, fired_at, holds, stay_ticks=-(-round(reaction.for_s * 1e9) // tick_ns))
    is_open, waits = answered == len(holds), answered - asked
    outcome: Verdict = {
        "value": None if is_open.any() else int(waits.max()) * tick_ns / 1e9,
        "fired": len(np.unique(fired_at[fires])),
    }
    allowed_ticks = round(within_s * 1e9) // tick_ns
    if (late := evidence.first_of(is_open | (waits > allowed_ticks))) is not None:
        asked_s = float(times_s[asked[late]])
        # What holds at the deadline may yet stay long enough, so it is broken only when that ends.
        broken = evidence.first_of(~holds & (np.arange(len(holds)) >= int(asked[late]) + allowed_ticks))
        outcome |= evidence.violation(run, broken, then.signal, then.minus, trigger_s=asked_s)
        if broken is None:
            why = why or f"the run ends too soon after the trigger at {asked_s:g} s. Run for longer, or set end_s"
    return outcome | {"met": late is None and not why} | ({"why": why} if why else {})


def _values(run: Run, condition: Condition, reaction: Reaction) -> Floats:
    return evidence.values_of(run, condition.signal, condition.minus, held=reaction.answered_only)


def _holds(condition: Condition, values: Floats) -> Flags:
    """A blank is neither inside nor outside."""
    excess = evidence.excess_of(values, condition.min, condition.max)
    return excess > 0 if condition.outside else excess <= 0


def _starts(flags: Flags) -> Integers:
    """For each flag that is set, where its stretch of them begins."""
    return np.maximum.accumulate(np.where(flags, 0, np.arange(1, len(flags) + 1)))


def _answers(asked: Integers, fired_at: Integers, holds: Flags, stay_ticks: int) -> Integers:
    """For each tick that is asked about, the first from then on that is part of a long enough stay; or the count.

    What a stay had lasted before the trigger fired does not count.
    """
    count, starts = len(holds), _starts(holds)
    ends = count - 1 - _starts(holds[::-1])[::-1]
    is_there = holds[asked] & (ends[asked] - np.maximum(starts[asked], fired_at[asked]) >= stay_ticks)
    coming = np.append(np.unique(starts[holds & (ends - starts >= stay_ticks)]), count)
    return np.where(is_there, asked, coming[np.searchsorted(coming, asked, "right")])
