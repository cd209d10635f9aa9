"""A chart for each step, and for each other requirement that was broken at some tick, with that place marked."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._pages.charts import LIMIT_COLOUR, Chart, Trace, line, mark, titled
from coldloop._results.in_force import at_plant
from coldloop._results.over_time.evidence import Verdict, between, unit_of, values_of
from coldloop._results.over_time.step import Response
from coldloop._results.over_time.window import between_ticks, merged
from coldloop._results.reader import Run
from coldloop._results.wording import signal_in_words
from coldloop.protocol.requirement import FEWEST_STEP_TICKS, Requirement, Step

MAX_CHARTS = 24
_TARGET_COLOUR, _TRIGGER_COLOUR = 2, 4


def requirement_charts(run: Run, verdicts: Sequence[Verdict]) -> Iterator[Chart]:
    """Those of requirements that are not met come first."""
    groups: dict[str, list[Verdict]] = {}
    for verdict in sorted(verdicts, key=lambda verdict: verdict["met"] is not False):
        if "step" in verdict and "time_s" in verdict:  # Without a time, it had no response to measure.
            groups.setdefault(verdict["path"].rpartition(".")[0] + ".", []).append(verdict)
        elif "first_violation" in verdict and ("signal" in verdict or "reaction" in verdict):
            groups[verdict["path"]] = [verdict]
    for name, group in list(groups.items())[:MAX_CHARTS]:
        seen = _as_judged(run, group[0])
        if "step" in group[0]:
            yield _step_chart(name.removesuffix("."), group, seen)
        else:
            yield _reaction_chart(group[0], seen) if "reaction" in group[0] else _window_chart(group[0], seen)


def _as_judged(run: Run, verdict: Verdict) -> Run:
    """With the commands as the plant had them, if the verdict is on those."""
    if "at_plant" not in verdict:
        return run
    return at_plant(run, Requirement.model_validate(verdict).columns)[0]


def marks_on(column: str, run: Run, verdicts: Sequence[Verdict], tag: str) -> Iterator[Trace]:
    """The marks for a chart of the whole run that shows a column."""
    for verdict in verdicts:
        if (place := verdict.get("first_violation")) and place["signal"] == column:
            value = place["value"]
            if "minus" in place:
                value = np.interp(place["time_s"], run.data["time_s"], values_of(_as_judged(run, verdict), column))
            yield mark(f"{tag}{verdict['path']} first broken", place["time_s"], value, showlegend=False)


def _step_chart(name: str, verdicts: Sequence[Verdict], run: Run) -> Chart:
    step = Step.model_validate(verdicts[0]["step"])
    with np.errstate(all="ignore"):
        response = Response(step, run)
    shown = slice(_telling_ticks(response, verdicts))
    times_s, aims = response.times_s[shown], response.aims[shown]
    lead_s = (times_s[-1] - step.start_s) / 20
    traces = [_signal_line(run, {"signal": step.signal}, step.start_s - lead_s, times_s[-1])]
    if step.target is not None:
        traces.append(line("Target", times_s, response.targets[shown], _TARGET_COLOUR, "dash"))
    for verdict in verdicts:
        figure, limit = verdict["path"].rpartition(".")[2], verdict["max"]
        if figure == "overshoot_percent" and response.size:
            traces.append(line("Overshoot limit", times_s, aims + response.size * limit / 100, _TRIGGER_COLOUR, "dot"))
        elif figure == "settling_time_s" and response.band:
            due = times_s >= min(step.start_s + limit, times_s[-2])
            for side in (-1, 1):
                edge = aims[due] + side * response.band
                traces.append(line("Settling band", times_s[due], edge, LIMIT_COLOUR, "dot", showlegend=side > 0))
    marks = (_mark(v, v["path"].rpartition(".")[2], kind) for kind, v in enumerate(verdicts) if "first_violation" in v)
    return _chart(f"{name}: step at {step.start_s:g} s", unit_of(run, step.signal), [*traces, *marks])


def _telling_ticks(response: Response, verdicts: Sequence[Verdict]) -> int:
    """Three times as many as it takes to settle and to show each violation. A long calm would squeeze those flat."""
    times_s = response.times_s
    if response.band is None or any("why" in verdict for verdict in verdicts):
        return len(times_s)
    outside = np.flatnonzero(np.abs(response.values - response.aims) > response.band)
    marked_s = [verdict["first_violation"]["time_s"] for verdict in verdicts if "first_violation" in verdict]
    return 3 * int(max([FEWEST_STEP_TICKS, *outside[-1:], *np.searchsorted(times_s, marked_s)]))


def _window_chart(verdict: Verdict, run: Run) -> Chart:
    start_s, end_s = verdict.get("start_s", 0), min(verdict.get("end_s", np.inf), run.data["time_s"][-1])
    margin_s = max((end_s - start_s) / 20, 5 * run.header.setup.tick_ns / 1e9)
    steps = between_ticks(Requirement.model_validate(verdict), run)
    traces = [
        _signal_line(run, verdict, start_s - margin_s, end_s + margin_s, steps),
        *_bounds(verdict, start_s, end_s),
    ]
    return _chart(verdict["path"], verdict["first_violation"]["unit"], [*traces, _mark(verdict)])


def _reaction_chart(verdict: Verdict, run: Run) -> Chart:
    place, then = verdict["first_violation"], verdict["reaction"]["then"]
    asked_s, broken_s = place["trigger_s"], place["time_s"]
    margin_s = max(broken_s - asked_s, 10 * run.header.setup.tick_ns / 1e9)
    end_s = min(broken_s + 2 * margin_s, run.data["time_s"][-1])
    traces = [_signal_line(run, then, asked_s - margin_s, end_s), *_bounds(then, asked_s, end_s), _mark(verdict)]
    allowed = {"type": "rect", "x0": asked_s, "x1": asked_s + verdict["max"], "yref": "paper", "y0": 0, "y1": 1}
    allowed |= {"fillcolor": "#e69f00", "opacity": 0.15, "line": {"width": 0}, "layer": "below"}
    allowed |= {"name": "Time allowed", "showlegend": True}
    return _chart(verdict["path"].rpartition(".")[0], place["unit"], traces, shapes=[allowed])


def _signal_line(
    run: Run, names: Mapping[str, Any], start_s: float, end_s: float, steps: tuple[Floats, Floats] | None = None
) -> Trace:
    times_s, values = run.data["time_s"], values_of(run, names["signal"], names.get("minus"))
    if steps:
        times_s, values = merged((times_s, values), steps)
    shown = between(times_s, start_s, end_s)
    return line(signal_in_words(names), times_s[shown], values[shown], 0)


def _bounds(limits: Mapping[str, Any], start_s: float, end_s: float) -> Iterator[Trace]:
    for index, value in enumerate(limits[side] for side in ("min", "max") if side in limits):
        yield line("Limit", [start_s, end_s], [value] * 2, LIMIT_COLOUR, "dot", showlegend=index == 0)


def _mark(verdict: Verdict, name: str = "First", kind: int = 0) -> Trace:
    place = verdict["first_violation"]
    return mark(f"{name} broken at {place['time_s']:g} s", place["time_s"], place["value"], kind)


def _chart(title: str, unit: str, traces: list[Trace], **layout: Any) -> Chart:
    return Chart(title, "Time (s)", titled("Value", unit), traces, layout=layout)
