"""Where a limit on one of the summary's figures was first broken, for the figures that have such a place."""

import numpy as np

from coldloop._results.over_time.evidence import Verdict, excess_of, first_of, values_of, violation
from coldloop._results.reader import Run
from coldloop.protocol.messages import Metric
from coldloop.protocol.requirement import Requirement


def violation_of_figure(requirement: Requirement, run: Run) -> Verdict:
    """For a limit that is not met. A figure that is too small was so at no one tick, unless it is a last value."""
    path, data, most = requirement.path, run.data, requirement.max
    metrics = (m for m in run.header.brief.metrics if m.path == path or (m.reference and path in m.further_paths))
    metric = next((m for m in metrics if m.column in data), None)
    if metric and metric.kind == "final":
        return violation(run, _beyond_for_good(requirement, metric, run), metric.column)
    if most is None:
        return {}
    if metric and metric.kind == "mean_abs_error":
        is_over = ~(np.abs(values_of(run, metric.column, metric.reference)) <= most)
        is_settled = data["time_s"] >= run.header.brief.settle_s
        return violation(run, first_of(is_over & is_settled), metric.column, metric.reference)
    if metric:
        has_come = np.logical_or.accumulate(data[metric.column] >= (metric.threshold or 0.0))
        next_times_s = (data["tick"] + 1) * run.header.setup.tick_ns / 1e9
        return violation(run, first_of(~has_come & (next_times_s > most)), metric.column)
    if path == "ticks.missed":
        return violation(run, first_of(np.cumsum(data["missed"]) > most), "missed")
    if path.startswith("timing."):
        column = path.split(".")[1]
        return violation(run, first_of(values_of(run, column) > most), column)
    return {}


def _beyond_for_good(requirement: Requirement, metric: Metric, run: Run) -> int | None:
    """The tick from which a signal stayed beyond its limit."""
    excess = excess_of(run.data[metric.column], requirement.min, requirement.max)
    within = np.flatnonzero(excess <= 0)
    is_later = np.arange(len(excess)) > (within[-1] if len(within) else -1)
    return first_of(is_later & (excess > 0))
