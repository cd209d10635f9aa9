"""A reaction: whenever this, then that within so long."""

import numpy as np

from coldloop._base.arrays import Floats, Integers
from coldloop._results.in_force import at_plant, commands_among
from coldloop._results.over_time import evidence
from coldloop._results.over_time.evidence import Flags, Verdict
from coldloop._results.reader import Run
from coldloop._results.wording import NEVER_FIRED
from coldloop.protocol.requirement import Condition, Reaction


def judge_reaction(reaction: Reaction, within_s: float, run: Run) -> Verdict:
    """The value is the longest wait. There is none if a wait never ended.

    A command counts from when the plant got it. But one that the plant merely still holds may stand in for a wrong
    answer that was late or lost, so the ECU's answers must meet the requirement too.
    """
    if run.gaps():
        return evidence.not_met("the recording lacks some ticks")
    triggers, responses = (
        [s.name for s in commands_among(run.header, (c.signal, c.minus))] for c in (reaction.whenever, reaction.then)
    )
    at_once = np.zeros(len(run.data["tick"]), np.int64)
    if not (triggers or responses):
        return _judge(reaction, within_s, run, run, (at_once, at_once))
    received, found = at_plant(run, (*triggers, *responses))
    lags_ns = found.after_ns if triggers and responses else at_once, found.after_ns if responses else at_once
    outcomes = [_judge(reaction, within_s, received, run, lags_ns) | {"at_plant": True}]
    if responses:
        outcomes.append(_judge(reaction, within_s, run, run, (at_once, at_once)))
    return min(outcomes, key=lambda o: (o["met"] is not False, o["met"] is True, -o["value"] if o["met"] else 0))


def _judge(reaction: Reaction, within_s: float, run: Run, answers: Run, lags_ns: tuple[Integers, Integers]) -> Verdict:
    """``answers`` has the columns as the ECU gave them. The lags are from each sample to each condition's values."""
    times_s, tick_ns, whenever, then = run.data["time_s"], run.header.setup.tick_ns, reaction.whenever, reaction.then
    inside = evidence.between(times_s, reaction.start_s, reaction.end_s)
    if reaction.answered_only:  # Before the first answer, there is none to hold.
        inside &= np.logical_or.accumulate(~evidence.lost_of(answers, whenever.signal, whenever.minus))
    why = evidence.why_lacking(run, reaction.start_s, reaction.end_s)
    why = why or evidence.why_blank(run, _values(answers, whenever, reaction), inside, whenever.signal)
    is_true = _holds(whenever, _values(run, whenever, reaction))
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
    asked_lags_ns, answer_lags_ns = (_where_it_begins(*pair) for pair in zip((is_true, holds), lags_ns, strict=True))
    is_open = answered == len(holds)
    waits_ns = np.maximum((answered - asked) * tick_ns + answer_lags_ns[answered] - asked_lags_ns[asked], 0)
    outcome: Verdict = {
        "value": None if is_open.any() else int(waits_ns.max()) / 1e9,
        "fired": len(np.unique(fired_at[fires])),
    }
    allowed_ns = round(within_s * 1e9)
    if (late := evidence.first_of(is_open | (waits_ns > allowed_ns))) is not None:
        asked_s, due = float(times_s[asked[late]]), int(asked[late]) + allowed_ns // tick_ns
        # What holds at the deadline may yet stay long enough, so it is broken only when that ends.
        broken = evidence.first_of(~holds & (np.arange(len(holds)) >= due))
        outcome |= evidence.violation(run, broken, then.signal, then.minus, trigger_s=asked_s)
        if not is_open[late] and answered[late] <= due:
            # The command came in the last tick allowed, and too late in it.
            before = evidence.violation(run, max(due - 1, 0), then.signal, then.minus, trigger_s=asked_s)
            outcome["first_violation"] = before["first_violation"] | {"time_s": float(times_s[due])}
        elif broken is None:
            why = why or f"the run ends too soon after the trigger at {asked_s:g} s. Run for longer, or set end_s"
    return outcome | {"met": late is None and not why} | ({"why": why} if why else {})


def _values(run: Run, condition: Condition, reaction: Reaction) -> Floats:
    return evidence.values_of(run, condition.signal, condition.minus, held=reaction.answered_only)


def _holds(condition: Condition, values: Floats) -> Flags:
    """A blank is neither inside nor outside."""
    excess = evidence.excess_of(values, condition.min, condition.max)
    return excess > 0 if condition.outside else excess <= 0


def _where_it_begins(flags: Flags, lags_ns: Integers) -> Integers:
    """The lags of the ticks at which a condition becomes true, and one more zero for a wait that never ends."""
    return np.append(np.where(flags & ~np.append(False, flags[:-1]), lags_ns, 0), 0)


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
