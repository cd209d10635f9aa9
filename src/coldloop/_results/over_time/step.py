"""The response to a step or a disturbance: its figures, and the verdict on each.

The definitions are those of python-control's ``step_info``, for a step from wherever the signal was.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.changes import set_ticks
from coldloop._results.over_time import evidence
from coldloop._results.over_time.evidence import Flags, Verdict, first_of
from coldloop._results.over_time.target import course_of, head_start_of
from coldloop._results.reader import Run
from coldloop._results.wording import NEVER_BEGAN
from coldloop.protocol.requirement import FEWEST_STEP_TICKS, Step, StepFigure

#: A rise is timed between these shares of the step.
RISE_FROM, RISE_TO = 0.1, 0.9
#: A change of less than this share of the signal is no step.
_SMALLEST_STEP = 1e-6
#: With no band, a signal is disturbed if it strays so many times as far as just before, and this share of its limit.
_STRAYS, _SHARE_OF_LIMIT = 2, 0.02
#: A time that falls between ticks may have been rounded either way.
_NEAR_TICKS = 2
_LONGER = "Give it longer"


@dataclass(frozen=True)
class StepResponse:
    """The figures of a step. One that the run does not decide is NaN, so it fails any comparison.

    Attributes
    ----------
    overshoot_percent
        How far the signal goes past its target, as a share of the step.
    rise_time_s
        From 10% to 90% of the step.
    settling_time_s
        From the step until the signal stays within its band.
    steady_error
        Its mean distance from the target over the last tenth of the response.
    peak_error
        Its largest distance from the target.
    why
        Why any figure is NaN.
    """

    overshoot_percent: float
    rise_time_s: float
    settling_time_s: float
    steady_error: float
    peak_error: float
    why: str = ""


class Undecided(Exception):
    """The run has no response to measure. The message says why."""


class _Reading(NamedTuple):
    #: What the run shows so far, and why that may not be the whole truth.
    value: float | None
    doubt: str = ""
    #: The ticks that break the limit.
    broken: Flags | None = None


class Response:
    """A signal's ticks from a step to its end."""

    def __init__(self, step: Step, run: Run) -> None:
        times_s, self._step = run.data["time_s"], step
        if run.gaps():
            raise Undecided("the recording lacks some ticks")
        self.first = int(np.searchsorted(times_s, step.start_s))
        end = len(times_s) if step.end_s is None else int(np.searchsorted(times_s, step.end_s))
        if end - self.first < FEWEST_STEP_TICKS:
            short = f"the response has only {max(end - self.first, 0)} ticks, and needs {FEWEST_STEP_TICKS}"
            raise Undecided(evidence.why_lacking(run, step.start_s, step.end_s) or short)
        if isinstance(step.target, str):
            wanted = evidence.values_of(run, step.target, held=step.answered_only)
        else:
            wanted = np.full(len(times_s), step.target or 0.0)
        course = course_of(wanted[:end], self.first, until_it_moves=step.end_s is None)
        self._goals, last = course.targets, self.first + len(course.targets)
        if len(self._goals) < FEWEST_STEP_TICKS:
            raise Undecided(f"{step.target} moves at {times_s[last]:g} s, too soon after start_s. Check that time")
        signal = evidence.values_of(run, step.signal, held=step.answered_only)
        self.times_s, self.values, self.targets = (values[self.first : last] for values in (times_s, signal, wanted))
        before = max(self.first - 1, 0)  # At the step's own tick, a signal may already have jumped.
        inside = evidence.between(times_s, times_s[before], self.times_s[-1])
        for name, values in ((step.signal, signal), (str(step.target), wanted)):
            if why := evidence.why_blank(run, values, inside, name):
                raise Undecided(why)
        self._last_third, self._last_tenth = (slice((n - 1) * len(self.values) // n, None) for n in (3, 10))
        for name in (step.signal, str(step.target)):
            if name in run.data and np.isnan(run.data[name][self.first : last][self._last_tenth]).all():
                raise Undecided(f"every answer in the last tenth of the response was lost, so {name} is not known")
        self._lacking = evidence.why_lacking(run, step.start_s, times_s[last] if last < end else step.end_s)
        self._tick_s = run.header.setup.tick_ns / 1e9
        self._elapsed_s = np.round(self.times_s - step.start_s, 9)
        jump = course.jump if isinstance(step.target, str) and self.first else None
        self._head_start = head_start_of((signal - wanted)[: before + 1], jump or 0.0)
        self._measure(float(signal[before] - self._head_start[-1]), jump)
        self._has_a_cause = bool(self.size and jump) or _something_begins(run, self.first, step.target)
        earlier = (signal - wanted)[max(self.first - FEWEST_STEP_TICKS, 0) : self.first] - (
            self.aims[0] - self._goals[0]
        )
        self._strayed = float(np.fmax.reduce(np.abs(earlier), initial=0))
        self._just_before = signal[max(self.first - FEWEST_STEP_TICKS, 0) : before + 1]

    def never_began(self, limit: float = 0.0) -> bool:
        """Whether there was nothing to respond to. A disturbance that the run cannot see shows in the signal."""
        smallest = _SMALLEST_STEP * float(np.abs(self.values).max())
        if self.size is not None:  # What is left of its distance from a target is no step, unless the signal sets off.
            moved, drift = (np.nanmax(np.abs(v - self._just_before[-1])) for v in (self.values, self._just_before))
            is_still = moved <= max(_STRAYS * drift, _SHARE_OF_LIMIT * limit, smallest)
            return not (self._has_a_cause or self._lacking) and bool(is_still)
        band = self.band or max(_STRAYS * self._strayed, _SHARE_OF_LIMIT * limit, smallest)
        # At its end, a controller with preview may be setting off for a later step.
        return not (self._has_a_cause or self._lacking) and bool(
            np.abs(self._deviations[: self._last_third.start]).max() <= band
        )

    def _measure(self, initial: float, jump: float | None) -> None:
        step, count = self._step, len(self.values)
        self._errors, self._distances = self.values - self._goals, np.abs(self.values - self.targets)
        final_error = float(self._errors[self._last_tenth].mean())
        #: What overshoot, rise and settling are measured against.
        self.aims = self._goals + (final_error if step.relative_to == "final" else 0.0)
        self._deviations = self.values - self.aims
        size = float(self.aims[0]) - initial
        self._no_step = self._why_no_step(size, initial, jump)
        self.size = None if self._no_step else size
        scale = abs(self.size or np.abs(self._errors - final_error).max())
        rest_band = step.band or step.band_percent / 100 * scale
        #: A disturbance has no size to take a share of.
        self.band = rest_band if step.band or self.size else None
        # Where nothing says what the final value is, the crest of a wave must not be taken for it.
        resting = slice(count // 2, None) if step.relative_to == "final" else self._last_third
        is_at_rest = np.abs(self._errors[resting] - final_error).max() <= rest_band
        restless = f"{step.signal} has not come to rest by {self.times_s[-1]:g} s. {_LONGER}, or widen the band"
        self._restless = "" if is_at_rest else restless

    def _why_no_step(self, size: float, initial: float, jump: float | None) -> str:
        step, at = self._step, f"at {self._step.start_s:g} s"
        if jump == 0:
            return f"{step.target} does not step {at}"
        if abs(size) <= max(step.band or 0, _SMALLEST_STEP * abs(initial)) or (jump or size) * size < 0:
            return f"{step.signal} makes no step {at}: it was already at {initial:g}"
        return ""

    def read(self, figure: str, limit: float = math.inf) -> _Reading:
        """Measure one figure, and find the ticks that break a limit on it."""
        if figure in ("steady_error", "peak_error"):
            if self._step.target is None:
                return _Reading(None, f"{self._step.signal} has no reference. Give a target")
            reading = self._steady_error(limit) if figure == "steady_error" else self._peak_error(limit)
        elif self._step.relative_to == "final" and self._restless:
            return _Reading(None, self._lacking or self._restless)
        elif figure == "settling_time_s":
            reading = self._settling_time(limit)
        elif self.size is None:
            return _Reading(None, f"{self._no_step}. For a disturbance, limit peak_error")
        else:
            progress = 1 + self._deviations / self.size
            reading = (self._rise_time if figure == "rise_time_s" else self._overshoot)(progress, limit)
        return reading._replace(doubt=self._lacking or reading.doubt)

    def _overshoot(self, progress: Floats, limit: float) -> _Reading:
        # Rounded, or a response that just meets its limit would be over it by the error of the division.
        percents = np.round(100 * (progress - 1), 9)
        return _Reading(max(float(percents.max()), 0.0), self._unrisen(progress) or self._restless, percents > limit)

    def _unrisen(self, progress: Floats) -> str:
        if (progress >= RISE_TO).any():
            return ""
        how_far = f"{self._step.signal} came only {max(progress.max(), 0):.1%} of the way by {self.times_s[-1]:g} s"
        return how_far + '. To measure against where it comes to rest, set relative_to = "final"' * (not self._restless)

    def _rise_time(self, progress: Floats, limit: float) -> _Reading:
        whole = np.concatenate((self._head_start[1:] / (self.size or 1.0), progress))
        began, done = first_of(whole >= RISE_FROM), first_of(whole >= RISE_TO)
        since_s = np.round((np.arange(len(whole)) - (began or 0)) * self._tick_s, 9)
        broken = ~np.logical_or.accumulate(whole >= RISE_TO) & self._is_due(since_s, limit)
        value = None if done is None else float(since_s[done])
        return _Reading(value, self._unrisen(progress), broken[-len(progress) :])

    def _is_due(self, times_s: Floats, limit_s: float) -> Flags:
        """Whether each tick is the last that a limit allows, or later."""
        return np.round(times_s + self._tick_s, 9) > limit_s

    def _settling_time(self, limit: float) -> _Reading:
        if self.band is None:
            return _Reading(None, f"{self._no_step}. For a disturbance, give a band in the signal's unit")
        is_out, end_s = np.abs(self._deviations) > self.band, self.times_s[-1]
        broken = is_out & self._is_due(self._elapsed_s, limit)
        if is_out[-1]:
            return _Reading(None, f"{self._step.signal} is still outside its band at {end_s:g} s", broken)
        settled_s = float(self._elapsed_s[np.flatnonzero(is_out)[-1] + 1]) if is_out.any() else 0.0
        doubt = ""
        if is_out[self._last_third].any():
            doubt = f"by {end_s:g} s it has not stayed in its band for half as long as it took to settle. {_LONGER}"
        elif math.isfinite(limit) and not self._is_due(self._elapsed_s, limit)[-1]:
            doubt = f"the response ends at {end_s:g} s, before the time that it may take to settle. {_LONGER}"
        return _Reading(settled_s, doubt, broken)

    def _steady_error(self, limit: float) -> _Reading:
        distances = self._distances
        broken = distances > limit
        stays_within = math.isfinite(limit) and not broken[self._last_third].any()
        broken[: self._last_tenth.start] = False
        return _Reading(float(distances[self._last_tenth].mean()), "" if stays_within else self._restless, broken)

    def _peak_error(self, limit: float) -> _Reading:
        distances = self._distances
        may_grow = distances.argmax() >= self._last_third.start
        return _Reading(float(distances.max()), self._restless if may_grow else "", distances > limit)


def _something_begins(run: Run, tick: int, target: str | float | None) -> bool:
    """Whether anything began at a tick that a signal could respond to.

    The run's start counts, a fault, a live change, a reference or stimulus that sets off, and a moving target.
    """
    near = slice(max(tick - _NEAR_TICKS, 0), tick + _NEAR_TICKS + 1)
    if tick < _NEAR_TICKS or (isinstance(target, str) and target in run.data and np.ptp(run.data[target][near])):
        return True
    header = run.header
    return (
        any(np.ptp(run.data[column.name][near]) for column in header.columns if column.role == "fault")
        or any(set_ticks(run, tunable)[near].any() for tunable in (*header.knobs, *header.parameters))
        or any(_sets_off(run, column.name, tick, near) for column in header.columns if column.role == "reference")
    )


def _sets_off(run: Run, reference: str, tick: int, near: slice) -> bool:
    values = run.data[reference]
    was_level = not np.ptp(values[max(near.start - 2, 0) : near.start + 1])
    return bool(was_level and np.ptp(values[near])) or bool(course_of(values, tick, until_it_moves=False).jump)


def judge_step(step: Step, figure: str, limit: float, run: Run) -> Verdict:
    """A value over its limit is not met. One within it is met only if the run was long enough to be sure of it."""
    unit = "s" if figure.endswith("_s") else "%" if figure.endswith("_percent") else evidence.unit_of(run, step.signal)
    try:
        with np.errstate(all="ignore"):
            response = Response(step, run)
            value, doubt, broken = response.read(figure, limit)
    except Undecided as undecided:
        return evidence.not_met(str(undecided))
    value = value if value is not None and math.isfinite(value) else None
    is_within = value is not None and value <= limit
    outcome = {"value": value, "unit": unit, "time_s": float(response.times_s[-1]), "met": is_within and not doubt}
    if is_within and response.never_began(limit if figure.endswith("_error") else 0.0):
        advice = ". Check that time, or if nothing need happen, add must_fire = false"
        if step.must_fire is False:
            outcome |= {"met": None, "why": NEVER_BEGAN}
        else:
            outcome |= {"met": False, "why": NEVER_BEGAN + advice}
    elif doubt and (is_within or value is None):
        outcome["why"] = doubt
    if not is_within and broken is not None and (index := first_of(broken)) is not None:
        outcome |= evidence.violation(run, response.first + index, step.signal)
    return outcome


def response_of(step: Step, run: Run) -> StepResponse:
    """Measure every figure."""
    names = get_args(StepFigure)
    try:
        with np.errstate(all="ignore"):
            response = Response(step, run)
            if step.must_fire is not False and response.never_began():
                raise Undecided(NEVER_BEGAN)
            readings = [response.read(name) for name in names]
    except Undecided as undecided:
        readings = [_Reading(None, str(undecided))] * len(names)
    figures = {n: math.nan if r.doubt or r.value is None else r.value for n, r in zip(names, readings, strict=True)}
    return StepResponse(**figures, why="; ".join(dict.fromkeys(reading.doubt for reading in readings if reading.doubt)))
