"""Finds the limits that no run of a scenario could meet. `check` refuses them; a run shows them as not met."""

import math
from collections.abc import Iterator, Mapping
from itertools import count

from coldloop.plant_server.plan import Plan
from coldloop.plant_server.rig.columns import absent_actuals
from coldloop.protocol.requirement import FEWEST_STEP_TICKS, Requirement

_Range = tuple[float, float]
_ANYTHING, _NOT_NEGATIVE = (-math.inf, math.inf), (0, math.inf)


def unmeetable_limits(plan: Plan, plant_ranges: Mapping[str, _Range]) -> Iterator[tuple[str, str]]:
    """Yield each such requirement's path, and the problem with its remedy."""
    ranges = {signal.name: (signal.low, signal.high) for signal in plan.setup.signals.actuators}
    ranges |= {**plant_ranges, **dict.fromkeys(("jitter_us", "loop_latency_us", "cmd_delay_s"), _NOT_NEGATIVE)}
    for requirement in plan.brief.requirements:
        if timed := requirement.step or requirement.reaction:
            problem = _step_problem(requirement, plan) or _window_problem(requirement, timed.start_s, timed.end_s, plan)
            low, high = _ANYTHING
        elif requirement.signal:
            problem = _window_problem(requirement, requirement.start_s or 0, requirement.end_s, plan)
            low, high = _ANYTHING if requirement.minus else ranges.get(requirement.signal, _ANYTHING)
        else:
            problem, (low, high) = _figure_problem(requirement, plan), _figure_range(requirement.path, plan, ranges)
        if requirement.max is not None and requirement.max < low:
            problem = f"is never under {low:g}, so no run could meet max = {requirement.max:g}. Raise it."
        elif requirement.min is not None and requirement.min > high:
            problem = f"is never over {high:g}, so no run could meet min = {requirement.min:g}. Lower it."
        if problem:
            yield requirement.path, problem


def _figure_problem(requirement: Requirement, plan: Plan) -> str:
    is_mean = any(metric.path == requirement.path and metric.kind == "mean_abs_error" for metric in plan.brief.metrics)
    # A change takes two ticks.
    last_change_s = (plan.setup.ticks - 2) * plan.setup.tick_ns / 1e9
    if (is_mean and plan.setup.last_tick_s < plan.brief.settle_s) or (
        requirement.path.startswith("activity.") and last_change_s < plan.brief.settle_s
    ):
        return f"counts from run.settle_s ({plan.brief.settle_s:g}), and the run is over by then. Lower that."
    return ""


def _figure_range(path: str, plan: Plan, ranges: Mapping[str, _Range]) -> _Range:
    if metric := next((metric for metric in plan.brief.metrics if metric.path == path), None):
        by_kind = {"final": ranges.get(metric.column, _ANYTHING), "first_time_at_least": (0, plan.setup.last_tick_s)}
        return by_kind.get(metric.kind, _NOT_NEGATIVE)
    if path.startswith("activity."):
        low, high = ranges[path.partition(".")[2]]
        return 0, high - low
    if path.startswith(("timing.", "target.")):
        return _NOT_NEGATIVE
    return plan.setup.ticks if path == "ticks.recorded" else 0, plan.setup.ticks


def _step_problem(requirement: Requirement, plan: Plan) -> str:
    if (step := requirement.step) is None:
        return ""
    tick_s = plan.setup.tick_ns / 1e9
    length_s = round(min(step.end_s or math.inf, plan.setup.ticks * tick_s) - step.start_s, 9)
    is_settling = requirement.path.endswith(".settling_time_s")
    if 0 <= length_s <= max((FEWEST_STEP_TICKS - 1) * tick_s, (requirement.max or 0) * is_settling):
        return f"cannot be decided in the {length_s:g} s after start_s. Raise end_s or run.duration_s."
    return ""


def _window_problem(requirement: Requirement, start_s: float, end_s: float | None, plan: Plan) -> str:
    setup = plan.setup
    duration_s = setup.ticks * setup.tick_ns / 1e9
    if start_s > setup.last_tick_s or (end_s or 0) > duration_s:
        return f"reaches past the run, which ends at {duration_s:g} s. Move the window, or raise run.duration_s."
    times_s = (tick * setup.tick_ns / 1e9 for tick in count(max(int(start_s * 1e9) // setup.tick_ns - 1, 0)))
    if end_s is not None and next(time_s for time_s in times_s if time_s >= start_s) > end_s:
        return "lies between two ticks. Widen the window."
    if absent := [name for name in requirement.columns if name in absent_actuals(plan)]:
        return f"{absent[0]} is recorded only with an actuator's fault or safe outputs. Use the command's column."
    return ""
