"""The report of a run, or of two laid over each other."""

import json
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, get_args

import numpy as np

from coldloop._pages.charts import LIMIT_COLOUR, Chart, Trace, line, tail_chart, text, titled
from coldloop._pages.page import Page, PageTable, Section, Tone, fill
from coldloop._results.changes import RecordedChange, changes_of
from coldloop._results.over_time.charts import marks_on, requirement_charts
from coldloop._results.panels import Curve, Group, Panel, panels_of, plotted
from coldloop._results.reader import Run
from coldloop._results.summary import TIMINGS, Summary, needed_columns, summarise
from coldloop._results.wording import TIMING_LABELS, caveat_of, figure_rows, remarks
from coldloop.protocol.messages import Header

_TONES: dict[str, Tone] = {"aborted": "warn", "running": "warn", "failed": "bad", "passed": "good"}
_MAX_CHANGES = 200


def report_columns(header: Header) -> Iterator[str]:
    """The columns that `report_of` reads."""
    yield from (*needed_columns(header), "sent")
    yield from (series.column for panel in panels_of(header) for series in panel.series)


def report_of(named_runs: Sequence[tuple[str, Run]]) -> Page:
    """Lay out one run, or two. The names tell two apart."""
    tags = [""] if len(named_runs) == 1 else ["A: ", "B: "]
    runs = dict(zip(tags, (run for _, run in named_runs), strict=True))
    summaries = {tag: summarise(run) for tag, run in runs.items()}
    leads = [
        (f"{tag}{name}. " if tag else "") + _lead(run, summaries[tag])
        for tag, (name, run) in zip(tags, named_runs, strict=True)
    ]
    sections = [_figures(f"{tag}Requirements and figures", runs[tag], summary) for tag, summary in summaries.items()]
    sections += [
        Section(f"{tag}Steps and violations", charts=charts)
        for tag, run in runs.items()
        if (charts := list(requirement_charts(run, summaries[tag]["requirements"])))
    ]
    for group in get_args(Group):
        if charts := list(charts_of(runs, group, summaries)):
            sections.append(Section(group, charts=charts))
    for tag, run in runs.items():
        sections += _events(tag, run)
    for tag, run in runs.items():
        hosts = summaries[tag]["hosts"]
        facts = dict.fromkeys(name for host in hosts.values() for name in host)
        table = PageTable(("", *hosts), [(name, *(host.get(name, "") for host in hosts.values())) for name in facts])
        sections.append(Section(f"{tag}Scenario", listing="\n".join(_keys(run.header.brief.scenario))))
        sections.append(Section(f"{tag}Hosts", [table]))
    statuses = [summary["status"] for summary in summaries.values()]
    return Page(
        title=" against ".join(summary["name"] for summary in summaries.values()),
        verdict=", ".join(f"{tag}{status.upper()}" for tag, status in zip(tags, statuses, strict=True)),
        tone=next(tone for status, tone in _TONES.items() if status in statuses),
        lead=" ".join(leads),
        sections=sections,
    )


def fragment_of(run: Run, summary: Summary) -> str:
    """The head of a run's report, as HTML for a notebook's cell."""
    status, sections = summary["status"], [_figures("", run, summary)]
    return fill(
        "fragment.html", page=Page(summary["name"], status.upper(), _TONES[status], _lead(run, summary), sections)
    )


def _lead(run: Run, summary: Summary) -> str:
    began = datetime.fromtimestamp(run.header.started_unix_ns // 10**9, UTC)
    reason = f"Reason: {summary['reason']}. " if summary["reason"] else ""
    if caveat := caveat_of(summary):
        reason = f"But {caveat}. {reason}"
    return f"{reason}Controller {summary['controller']}, {summary['mode']}, {began:%Y-%m-%d %H:%M} UTC."


def _figures(title: str, run: Run, summary: Summary) -> Section:
    rows = sorted(
        figure_rows(summary, run.header.brief.metrics), key=lambda row: (not row.verdict, row.verdict == "met")
    )
    return Section(title, [PageTable(("Figure", "Value", "Limit", "Verdict"), rows)], list(remarks(summary)))


def charts_of(runs: dict[str, Run], group: Group, summaries: dict[str, Summary] | None = None) -> Iterator[Chart]:
    """One group's charts. Each run's key goes before the names of its lines. Its summary's violations are marked."""
    panels: dict[tuple[str, str], dict[str, Panel]] = {}
    for tag, run in runs.items():
        for panel in panels_of(run.header):
            if panel.group == group:
                panels.setdefault((panel.title, panel.unit), {})[tag] = panel
    for (title, unit), by_run in panels.items():
        first = next(iter(by_run.values()))
        if first.scale == "flag":
            yield _flags(title, runs, by_run)
            continue
        traces = [_trace(tag, runs[tag], series) for tag, panel in by_run.items() for series in panel.series]
        limits = dict.fromkeys(limit for panel in by_run.values() for limit in panel.limits)
        traces += [line(x.label, [x.start_s, x.end_s], [x.value] * 2, LIMIT_COLOUR, "dot") for x in limits]
        for tag, panel in by_run.items():
            verdicts = summaries[tag]["requirements"] if summaries else ()
            traces += [mark for s in panel.series for mark in marks_on(s.column, runs[tag], verdicts, tag)]
        axis = {"type": "log", "dtick": 1} if first.scale == "log" else {}
        yield Chart(title, "Time (s)", titled(title if len(title) < 26 else "Value", unit), traces, y=axis)
    if group == "Tracking":
        for (title, unit), by_run in panels.items():
            yield Chart(f"{title}: error once settled", "Time (s)", titled("Error", unit), list(_errors(runs, by_run)))
    timed = {tag: run for tag, run in runs.items() if run.header.setup.mode == "realtime"}
    if group == "Timing and link" and timed:
        yield tail_chart(
            "Tails", {tag + TIMING_LABELS[name]: run.data[name] for tag, run in timed.items() for name in TIMINGS[::-1]}
        )


def _trace(tag: str, run: Run, series: Curve) -> Trace:
    values = plotted(run.header, series.column, run.data[series.column], run.data["sent"])
    behind = {"opacity": 0.5, "zorder": -1} if series.is_behind else {}
    return line(tag + series.label, run.data["time_s"], values, None, series.dash, **behind)


def _errors(runs: dict[str, Run], by_run: dict[str, Panel]) -> Iterator[Trace]:
    for tag, panel in by_run.items():
        data, (actual, reference, *_) = runs[tag].data, panel.series
        settled = data["time_s"] >= runs[tag].header.brief.settle_s
        settled |= not settled.any()
        yield line(f"{tag}Error", data["time_s"][settled], (data[actual.column] - data[reference.column])[settled])


def _flags(title: str, runs: dict[str, Run], by_run: dict[str, Panel]) -> Chart:
    """Each flag has a lane, and is raised in it while it is set."""
    lanes = [
        (tag + series.label, runs[tag].data, series.column) for tag, panel in by_run.items() for series in panel.series
    ]
    traces = [
        line(label, data["time_s"], lane + 0.7 * data[column]) for lane, (label, data, column) in enumerate(lanes)
    ]
    axis = {
        "tickvals": list(range(len(lanes))),
        "ticktext": [text(lane[0]) for lane in lanes],
        "range": [-0.2, len(lanes)],
    }
    return Chart(title, "Time (s)", "", traces, y=axis, layout={"showlegend": False})


def _events(tag: str, run: Run) -> Iterator[Section]:
    times_s, faults = run.data["time_s"], []
    for fault in run.header.plan.get("faults", ()):
        edges = np.flatnonzero(np.diff(np.pad(run.data[f"fault_{fault['name']}"], 1)))
        spans = [f"{times_s[on]:g} to {times_s[off - 1]:g} s" for on, off in edges.reshape(-1, 2)[:10]]
        faults.append((fault["name"], fault["kind"], fault["target"], ", ".join(spans) or "never"))
    if faults:
        yield Section(f"{tag}Faults", [PageTable(("Name", "Kind", "On", "In force"), faults)])
    if changes := changes_of(run):
        rows = [_change_in_words(change) for change in changes[:_MAX_CHANGES]]
        notes = [f"The first {_MAX_CHANGES} of {len(changes)}."] if len(changes) > _MAX_CHANGES else []
        yield Section(f"{tag}Live changes", [PageTable(("From (s)", "Setting", "Value"), rows)], notes)


def _change_in_words(change: RecordedChange) -> tuple[str, str, str]:
    ramp = f"Ramps from {change.before:g} to {change.after:g}, until {change.end_s:g} s"
    return f"{change.start_s:g}", change.name, ramp if change.end_s > change.start_s else f"{change.after:g}"


def _keys(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            shown = json.dumps(value, ensure_ascii=False)
            yield f"{prefix}{key} = {shown[:1000]}{' ...' if len(shown) > 1000 else ''}"
