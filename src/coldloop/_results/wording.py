"""A summary in words, for whatever shows it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from coldloop.protocol.messages import Metric

NOTHING_CHECKED = "nothing was checked"
#: The reasons for which a run can pass with a requirement that was not checked, and what a headline calls them.
UNTIMED, NEVER_FIRED = "only a real-time run has timing", "its trigger never fired"
NEVER_BEGAN = "nothing began at its start_s, and the signal never left its band"
NOT_READ_BACK = "the coldloop that made this recording kept the value that it gave, and not the one that the model had"
ONLY_AT_TICKS = "it was checked only at the ticks, and not at the plant's steps between them"
#: So many names of one kind are listed in a sentence.
_MAX_NAMED = 40
_CAVEATS = {
    "not checked outside real time": (UNTIMED,),
    "never triggered": (NEVER_FIRED, NEVER_BEGAN),
    "not read from the model": (NOT_READ_BACK,),
}
STEAL_REMEDY = "No tick is served meanwhile. Use a physical host or dedicated cores, or run in lockstep."
TIMING_LABELS = {"jitter_us": "Jitter", "loop_latency_us": "Loop latency"}
_VERDICTS = {True: "met", False: "NOT MET", None: "not checked"}


class FigureRow(NamedTuple):
    """One line of the summary's table. The last two are empty for a figure with no requirement."""

    label: str
    value: str
    limit: str = ""
    verdict: str = ""


def figure_at(summary: Mapping[str, Any], path: str) -> Any:
    """Return the value at a dotted path, or None."""
    value: Any = summary
    for key in path.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def effort_figures(summary: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    """Yield the path, label and unit of each actuator's activity, and of each figure that a board gave."""
    for name, unit in summary["actuator_units"].items():
        yield f"activity.{name}", f"Activity of {name}", unit
    target = summary.get("target", {})
    for at in ("p50", "p99", "max") if "cycles" in target else ():
        yield f"target.cycles.{at}", f"Step on the target, {at}", target["cycles"]["unit"]
    if "stack_bytes" in target:
        yield "target.stack_bytes", "Stack on the target", "bytes"


def figure_rows(summary: Mapping[str, Any], metrics: Sequence[Metric]) -> Iterator[FigureRow]:
    """Yield the figures, each with its requirement if it has one."""
    verdicts = {verdict["path"]: verdict for verdict in summary["requirements"] if is_on_a_figure(verdict)}

    def row(path: str, label: str, unit: str) -> FigureRow:
        if (verdict := verdicts.pop(path, None)) is None:
            return FigureRow(label, _amount(figure_at(summary, path), unit))
        return FigureRow(label, _amount(verdict["value"], unit), limit_in_words(verdict), _VERDICTS[verdict["met"]])

    yield row("ticks.recorded", "Ticks recorded", f"of {summary['ticks']['expected']}")
    yield row("ticks.missed", "Ticks missed", "")
    for metric in metrics:
        yield row(metric.path, metric.label, metric.unit)
        if paths := metric.further_paths:
            name = metric.label.removesuffix(", mean error")
            if any(path in verdicts for path in paths):
                yield from map(row, paths, (f"{name}, RMS error", f"{name}, peak error"), [metric.unit] * 2)
            else:
                rms, peak = (figure_at(summary, path) for path in paths)
                yield FigureRow(f"{name}, RMS / peak error", f"{_amount(rms, '')} / {_amount(peak, metric.unit)}")
    for figure in effort_figures(summary):
        yield row(*figure)
    for name, figures in summary.get("timing", {}).items():
        shown = " / ".join(_amount(figures[at], "") for at in ("p50", "p99", "max"))
        yield FigureRow(f"{TIMING_LABELS[name]}, p50 / p99 / max", f"{shown} µs")
    for path in list(verdicts):
        yield row(path, path, "")
    for verdict in summary["requirements"]:
        if not is_on_a_figure(verdict):
            yield FigureRow(_label(verdict), _value(verdict), limit_in_words(verdict), _VERDICTS[verdict["met"]])


def is_on_a_figure(verdict: Mapping[str, Any]) -> bool:
    """Whether it is about a figure of the summary, and not about signals over time."""
    return not verdict.keys() & {"signal", "step", "reaction"}


def signal_in_words(names: Mapping[str, Any]) -> str:
    """A column, or the difference of two."""
    return " - ".join(names[word] for word in ("signal", "minus") if word in names)


def _label(verdict: Mapping[str, Any]) -> str:
    signal = signal_in_words(verdict.get("step", verdict))
    return f"{verdict['path']} ({signal})" if signal else str(verdict["path"])


def _value(verdict: Mapping[str, Any]) -> str:
    if "signal" in verdict:
        return _amount(verdict["value"], f"at {verdict.get('time_s', 0):g} s")
    return _amount(verdict["value"], "s" if "reaction" in verdict else verdict.get("unit", ""))


def _limit(value: float) -> str:
    return f"{value:.12g}"


def _beside(value: float, limits: Mapping[str, Any]) -> str:
    """A count keeps its digits, and a value that is just past its limit must not read as equal to it."""
    is_close = any(f"{value:g}" == f"{limits[side]:g}" for side in ("min", "max") if side in limits)
    return f"{value:.15g}" if is_close or value % 1 == 0 else f"{value:g}"


def _bounds_in_words(limits: Mapping[str, Any]) -> list[str]:
    return [f"{sign} {_limit(limits[side])}" for side, sign in (("min", ">="), ("max", "<=")) if side in limits]


def _condition_in_words(condition: Mapping[str, Any]) -> str:
    low, high, is_outside = condition.get("min"), condition.get("max"), condition.get("outside")
    if low is None or high is None:
        limits = f"{'not ' if is_outside else ''}{_bounds_in_words(condition)[0]}"
    elif low == high:
        limits = f"{'!=' if is_outside else '='} {_limit(low)}"
    else:
        limits = f"{'outside' if is_outside else 'in'} {_limit(low)} to {_limit(high)}"
    return f"{signal_in_words(condition)} {limits}"


def limit_in_words(verdict: Mapping[str, Any]) -> str:
    """A requirement's bounds, and when they apply."""
    bounds = _bounds_in_words(verdict)
    if "signal" in verdict:
        bounds.append(
            f"{verdict['start_s']:g} s to " + (f"{verdict['end_s']:g} s" if "end_s" in verdict else "the end")
        )
    elif step := verdict.get("step"):
        bounds.append(f"{step['start_s']:g} s" + (f" to {verdict['time_s']:g} s" if "time_s" in verdict else " on"))
    elif reaction := verdict.get("reaction"):
        whenever, then = (_condition_in_words(reaction[word]) for word in ("whenever", "then"))
        stay = f" for {reaction['for_s']:g} s" * bool(reaction["for_s"])
        return f"{bounds[0]} s from {whenever} until {then}{stay}"
    return ", ".join(bounds)


def violation_in_words(verdict: Mapping[str, Any]) -> str:
    """When a requirement was first broken, and the signal's value then; or nothing."""
    if (place := verdict.get("first_violation")) is None:
        return ""
    value = (
        "had no finite value" if place["value"] is None else f"was {_beside(place['value'], verdict)} {place['unit']}"
    )
    after = f", after the trigger at {place['trigger_s']:.10g} s" if "trigger_s" in place else ""
    return f"first broken at {place['time_s']:.10g} s{after}, where {signal_in_words(place)} {value}".strip()


def verdict_in_words(verdict: Mapping[str, Any]) -> str:
    """One sentence with all that a verdict holds."""
    label, why, value = _label(verdict), verdict.get("why"), verdict["value"]
    if verdict["met"] is None:
        return f"{label} was not checked: {why}."
    found = "it has no value"
    if value is not None:
        unit = f"at {verdict['time_s']:g} s" if "signal" in verdict else "s" * ("reaction" in verdict)
        found = f"it was {_beside(value, verdict)} {verdict.get('unit', unit)}".strip()
    clauses = f"{found}, and must be {limit_in_words(verdict)}", violation_in_words(verdict), why
    return f"{label} is {'met' if verdict['met'] else 'not met'}: {'; '.join(filter(None, clauses))}."


def caveat_of(summary: Mapping[str, Any]) -> str:
    """What a pass does not cover. It goes wherever the word PASSED does."""
    verdicts = summary["requirements"]
    if summary["status"] != "passed":
        return ""
    unchecked = [verdict for verdict in verdicts if verdict["met"] is None]
    lists = [(words, [v["path"] for v in unchecked if v["why"] in whys]) for words, whys in _CAVEATS.items()]
    caveat = "; ".join(f"{words}: {', '.join(paths)}" for words, paths in lists if paths)
    if len(unchecked) < len(verdicts):
        return caveat
    is_all_timing = all(verdict["why"] == UNTIMED for verdict in unchecked)
    because = (
        "it has no requirement" if not verdicts else "every requirement needs real time" if is_all_timing else caveat
    )
    return f"{NOTHING_CHECKED}: {because}"


def remarks(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield what a reader should know beside the figures."""
    paths_by_why: dict[str, list[str]] = {}
    for verdict in summary["requirements"]:
        if "why" in verdict:
            paths_by_why.setdefault(verdict["why"], []).append(verdict["path"])
    for verdict in summary["requirements"]:
        if "first_violation" in verdict:
            yield f"{verdict['path']}: {violation_in_words(verdict)}."
    yield from (f"{_listed(paths)}: {why}." for why, paths in paths_by_why.items())
    yield from summary["notes"]
    if summary.get("transport") == "udp":
        yield "The ticks went over UDP."
    if faults := [f"{name} {count}" for name, count in summary["faults"].items()]:
        yield f"Ticks with a fault in force: {_listed(faults)}."
    if overrun := summary["ticks"].get("overrun"):
        yield f"The plant overran {overrun} ticks: it sampled them over a tick late, and did not send them."
    if overrun and (stolen := summary.get("stolen_share")):
        yield f"A hypervisor took the plant's core away for {100 * stolen:.3g}% of the run. {STEAL_REMEDY}"
    if saturated := [f"{name} {count}" for name, count in summary["saturation"].items() if count]:
        yield f"Saturated ticks: {_listed(saturated)}."
    if dropped := [f"{count} {cause}" for cause, count in summary["dropped_frames"].items()]:
        yield f"Frames dropped by the plant: {', '.join(dropped)}."
    if gaps := [f"{first} to {last}" for first, last in summary["ticks"]["unrecorded"]]:
        yield f"Ticks not recorded: {', '.join(gaps[:10])}{', ...' if len(gaps) > 10 else ''}."
    if summary["mode"] == "realtime":
        granted = (f"{role} {summary['hosts'][role].get('priority', 'unknown')}" for role in ("plant", "ecu"))
        yield f"Real-time priority: {', '.join(granted)}."


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_MAX_NAMED]) + f", and {len(names) - _MAX_NAMED} more" * (len(names) > _MAX_NAMED)


def _amount(value: float | None, unit: str) -> str:
    if value is None:
        return "none"
    return f"{value:.0f} {unit}".strip() if 1000 <= abs(value) < 1e10 else f"{value:.4g} {unit}".strip()
