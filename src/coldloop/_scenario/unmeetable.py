"""Finds the limits that no run of a scenario could meet. `check` refuses them; a run shows them as not met."""

import math
from collections.abc import Iterator, Mapping

from coldloop._scenario.tables import nanoseconds
from coldloop.plant_server.plan import Plan
from coldloop.plant_server.rig.columns import absent_actuals
from coldloop.protocol.messages import Metric, Setup
from coldloop.protocol.requirement import FEWEST_STEP_TICKS, Requirement

_Range = tuple[float, float]
_ANYTHING, _NOT_NEGATIVE = (-math.inf, math.inf), (0, math.inf)


def unmeetable_limits(plan: Plan, plant_ranges: Mapping[str, _Range]) -> Iterator[tuple[str, str]]:
    """Yield each such requirement's path, and the problem with its remedy."""
    ranges = {signal.name: (signal.low, signal.high) for signal in plan.setup.signals.actuators}
    ranges |= {**plant_ranges, **dict.fromkeys(("jitter_us", "loop_latency_us", "cmd_delay_s"), _NOT_NEGATIVE)}
    metrics, windows = {metric.path: metric for metric in plan.brief.metrics}, set(plan.windows)
    absent = set(absent_actuals(plan))
    for requirement in plan.brief.requirements:
        if timed := requirement.step or requirement.reaction:
            problem = _step_problem(requirement, plan) or _window_problem(timed.start_s, timed.end_s, plan.setup, False)
            low, high = _ANYTHING
        elif requirement.signal:
            has_steps = requirement.in_steps(plan.setup.step_ns) in windows
            problem = _window_problem(requirement.start_s or 0, requirement.end_s, plan.setup, has_steps)
            low, high = _ANYTHING if requirement.minus else ranges.get(requirement.signal, _ANYTHING)
        else:
            problem, (low, high) = (
                _figure_problem(requirement, plan),
                _figure_range(requirement.path, plan, metrics, ranges),
            )
        if not problem and (lack := [name for name in requirement.columns if name in absent]):
            problem = f"{lack[0]} is recorded only with an actuator's fault or safe outputs. Use the command's column."
        if requirement.max is not None and requirement.max < low:
            problem = f"is never under {low:g}, so no run could meet max = {requirement.max:g}. Raise it."
        elif requirement.min is not None and requirement.min > high:
            problem = f"is never over {high:g}, so no run could meet min = {requirement.min:g}. Lower it."
        if problem:
            yield requirement.path, problem


def _figure_problem(requirement: Requirement, plan: Plan) -> str:
    # A change takes two ticks.
    last_change_s = (plan.setup.ticks - 2) * plan.setup.tick_ns / 1e9
    if (requirement.path.startswith("tracking.") and plan.setup.last_tick_s < plan.brief.settle_s) or (
        requirement.path.startswith("activity.") and last_change_s < plan.brief.settle_s
    ):
        return f"counts from run.settle_s ({plan.brief.settle_s:g}), and the run is over by then. Lower that."
    return ""


def _figure_range(path: str, plan: Plan, metrics: Mapping[str, Metric], ranges: Mapping[str, _Range]) -> _Range:
    if metric := metrics.get(path):
        by_kind = {"final": ranges.get(metric.column, _ANYTHING), "first_time_at_least": (0, plan.setup.last_tick_s)}
        return by_kind.get(metric.kind, _NOT_NEGATIVE)
    if path.startswith("activity."):
        low, high = ranges[path.partition(".")[2]]
        return 0, high - low
    if path.startswith(("timing.", "target.", "tracking.")):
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


def _window_problem(start_s: float, end_s: float | None, setup: Setup, has_steps: bool) -> str:
    period_ns, run_ns = setup.step_ns if has_steps else setup.tick_ns, setup.ticks * setup.tick_ns
    first_ns = -(-nanoseconds(start_s) // period_ns) * period_ns
    if first_ns >= run_ns or nanoseconds(end_s or 0) > run_ns:
        return f"reaches past the run, which ends at {run_ns / 1e9:g} s. Move the window, or raise run.duration_s."
    if end_s is not None and first_ns > nanoseconds(end_s):
        return f"lies between two {'steps' if has_steps else 'ticks'}. Widen the window."
    return ""
