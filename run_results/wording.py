"""A summary in words, for whatever shows it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from protocol.messages import Metric

NOTHING_CHECKED = "nothing was checked"
_TIMING_LABELS = {"jitter_us": "Jitter", "loop_latency_us": "Loop latency"}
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
    verdicts = {verdict["path"]: verdict for verdict in summary["requirements"] if "signal" not in verdict}

    def row(path: str, label: str, unit: str) -> FigureRow:
        if (verdict := verdicts.pop(path, None)) is None:
            return FigureRow(label, _amount(figure_at(summary, path), unit))
        return FigureRow(label, _amount(verdict["value"], unit), limit_in_words(verdict), _VERDICTS[verdict["met"]])

    yield row("ticks.recorded", "Ticks recorded", f"of {summary['ticks']['expected']}")
    yield row("ticks.missed", "Ticks missed", "")
    for metric in metrics:
        yield row(metric.path, metric.label, metric.unit)
    for figure in effort_figures(summary):
        yield row(*figure)
    for name, figures in summary.get("timing", {}).items():
        shown = " / ".join(_amount(figures[at], "") for at in ("p50", "p99", "max"))
        yield FigureRow(f"{_TIMING_LABELS[name]}, p50 / p99 / max", f"{shown} µs")
    for path in list(verdicts):
        yield row(path, path, "")
    for verdict in summary["requirements"]:
        if "signal" in verdict:
            signal = " - ".join(verdict[word] for word in ("signal", "minus") if word in verdict)
            value = _amount(verdict["value"], f"at {verdict.get('time_s', 0):g} s")
            yield FigureRow(f"{verdict['path']} ({signal})", value, limit_in_words(verdict), _VERDICTS[verdict["met"]])


def limit_in_words(verdict: Mapping[str, Any]) -> str:
    """A requirement's bounds, and its window if it has one."""
    bounds = [f"{sign} {verdict[side]:g}" for side, sign in (("min", ">="), ("max", "<=")) if side in verdict]
    if "signal" in verdict:
        bounds.append(
            f"{verdict['start_s']:g} s to " + (f"{verdict['end_s']:g} s" if "end_s" in verdict else "the end")
        )
    return ", ".join(bounds)


def caveat_of(summary: Mapping[str, Any]) -> str:
    """What a pass does not cover. It goes wherever the word PASSED does."""
    verdicts = summary["requirements"]
    unchecked = [verdict["path"] for verdict in verdicts if verdict["met"] is None]
    if summary["status"] != "passed":
        return ""
    if len(unchecked) == len(verdicts):
        return f"{NOTHING_CHECKED}: {'every requirement needs real time' if verdicts else 'it has no requirement'}"
    return f"not checked outside real time: {', '.join(unchecked)}" if unchecked else ""


def remarks(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield what a reader should know beside the figures."""
    paths_by_why: dict[str, list[str]] = {}
    for verdict in summary["requirements"]:
        if "why" in verdict:
            paths_by_why.setdefault(verdict["why"], []).append(verdict["path"])
    yield from (f"{', '.join(paths)}: {why}." for why, paths in paths_by_why.items())
    yield from summary["notes"]
    if faults := [f"{name} {count}" for name, count in summary["faults"].items()]:
        yield f"Ticks with a fault in force: {', '.join(faults)}."
    if overrun := summary["ticks"].get("overrun"):
        yield f"The plant overran {overrun} ticks: it sampled them over a tick late, and did not send them."
    if saturated := [f"{name} {count}" for name, count in summary["saturation"].items() if count]:
        yield f"Saturated ticks: {', '.join(saturated)}."
    if dropped := [f"{count} {cause}" for cause, count in summary["dropped_frames"].items()]:
        yield f"Frames dropped by the plant: {', '.join(dropped)}."
    if gaps := [f"{first} to {last}" for first, last in summary["ticks"]["unrecorded"]]:
        yield f"Ticks not recorded: {', '.join(gaps[:10])}{', ...' if len(gaps) > 10 else ''}."
    if summary["mode"] == "realtime":
        granted = (f"{role} {summary['hosts'][role].get('priority', 'unknown')}" for role in ("plant", "ecu"))
        yield f"Real-time priority: {', '.join(granted)}."


def _amount(value: float | None, unit: str) -> str:
    if value is None:
        return "none"
    return f"{value:.0f} {unit}".strip() if 1000 <= abs(value) < 1e9 else f"{value:.4g} {unit}".strip()
