"""The report of a run, or of two laid over each other."""

import json
import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, get_args

import numpy as np

from coldloop._pages.charts import MAX_POINTS
from coldloop._pages.page import Page, PageTable, Section, Tone, fill
from coldloop._results.changes import RecordedChange, changes_of
from coldloop._results.over_time.charts import requirement_charts
from coldloop._results.panels import Group, panels_of
from coldloop._results.reader import Run
from coldloop._results.run_charts import RunCharts
from coldloop._results.summary import Summary, needed_columns, summarise
from coldloop._results.wording import caveat_of, figure_rows, remarks
from coldloop.protocol.messages import Header

_TONES: dict[str, Tone] = {"aborted": "warn", "running": "warn", "failed": "bad", "passed": "good"}
_MAX_CHANGES = 200


def report_columns(header: Header) -> Iterator[str]:
    """The columns that `report_of` reads."""
    yield from (*needed_columns(header), "sent")
    yield from (series.column for panel in panels_of(header) for series in panel.series)


def report_of(named_runs: Sequence[tuple[str, Run]], signals: Sequence[str] = ()) -> Page:
    """Lay out one run, or two. The names tell two apart. If there are ``signals``, only they are drawn at first."""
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
    courses = RunCharts(runs, {tag: summary["requirements"] for tag, summary in summaries.items()}, signals)
    sections += (Section(group, charts=charts) for group in get_args(Group) if (charts := list(courses.of(group))))
    if courses.hidden_points < min(MAX_POINTS, max(len(run.data["tick"]) for run in runs.values())):
        leads.append(
            f"A chart that you add has only {courses.hidden_points} points, which keep its lows and highs. "
            "For more, name its signal: coldloop report FOLDER --signal NAME."
        )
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
    value = "As in the scenario" if math.isnan(change.after) else f"{change.after:g}"
    return f"{change.start_s:g}", change.name, ramp if change.end_s > change.start_s else value


def _keys(table: dict[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")
        else:
            shown = json.dumps(value, ensure_ascii=False)
            yield f"{prefix}{key} = {shown[:1000]}{' ...' if len(shown) > 1000 else ''}"
