"""A benchmark's result as a page. The terminal shows the same page without its charts."""

from collections.abc import Iterator
from typing import Any

from coldloop._pages.charts import Chart, tail_chart
from coldloop._pages.page import Page, PageTable, Section
from coldloop.bench.budget import PERCENTILES, SERIAL_LINE, labels_of
from coldloop.bench.measure import HOLDS_MISSED, OURS, Result
from coldloop.bench.peers import Samples

_TOTAL = {"total": "Total"}
_FIGURES = (*PERCENTILES, "max")
_RATIOS = {"round_trip_p50": "round trip p50", "round_trip_p99": "round trip p99", "jitter_p99": "jitter p99"}


def page_of(result: Result, samples: dict[str, Samples]) -> Page:
    """Lay out a result."""
    total, tick_us, ticks = result["stages_us"]["total"], result["tick_us"], result["ticks"]
    lead = (
        f"From deadline to command, the slowest of {ticks['recorded']} ticks took {_us(total['max'])} µs, which leaves "
        f"{max(100 - 100 * total['max'] / tick_us, 0):.1f}% of the tick. {ticks['missed']} missed."
    )
    title, sections = f"Latency budget of a {tick_us / 1e3:g} ms tick", list(_sections(result, samples))
    if not result["budget"]:
        return Page(title, "MEASURED", "plain", lead, sections)
    if all(verdict["met"] for verdict in result["budget"]):
        return Page(title, "WITHIN BUDGET", "good", lead, sections)
    return Page(title, "OVER BUDGET", "bad", lead, sections)


def _sections(result: Result, samples: dict[str, Samples]) -> Iterator[Section]:
    if result["budget"]:
        rows = [
            (
                v["figure"],
                _us(v["value"], v.get("why", "too few samples")),
                f"<= {v['max']:g}",
                "met" if v["met"] else "NOT MET",
            )
            for v in result["budget"]
        ]
        yield Section("Limits", [PageTable(("Figure", "Value", "Limit", "Verdict"), rows)])
    for key, loop in result["loops"].items():
        if key in (OURS, f"{OURS}_{loop.get('transport')}"):
            yield _budget(loop, result["tick_us"])
    yield _loops(result, samples)
    if "search" in result:
        yield _search(result["search"])
    if "saved_stages_us" in result:
        yield _comparison(result["saved_stages_us"], result["stages_us"])
    hosts = [
        f"{role}: {', '.join(f'{name} {value}' for name, value in facts.items() if name in _HOST_FACTS)}."
        for role, facts in result["hosts"].items()
    ]
    usage = [(role, f"{100 * u['cpu_share']:.1f}", f"{u['peak_mb']:.0f}") for role, u in result["usage"].items()]
    table = PageTable(("Process", "CPU (% of a core)", "Peak memory (MB)"), usage)
    yield Section("Conditions", [table], [*result["notes"], *hosts])


_HOST_FACTS = ("system", "machine", "priority", "cpu", "memory", "idle")


def _budget(loop: Result, tick_us: float) -> Section:
    stages = loop["stages_us"]
    rows = [
        (label, *(_us(stages[name][at]) for at in _FIGURES), f"{100 * stages[name]['mean'] / tick_us:.3f}")
        for name, label in (labels_of(stages) | _TOTAL).items()
    ]
    bars = [
        {
            "type": "bar",
            "orientation": "h",
            "name": label,
            "y": ["mean", "p50"],
            "x": [stages[n]["mean"], stages[n]["p50"]],
        }
        for n, label in labels_of(stages).items()
    ]
    notes = [
        f"{stages['total']['samples']} samples of each stage, and {loop['ticks']['missed']} ticks missed. "
        "A dash is a percentile that so few cannot support.",
        f"The plant takes its other steps ahead of the deadline, in {_us(stages['catch_up']['mean'])} µs a tick.",
    ]
    if stolen := loop.get("stolen_share"):
        notes.append(f"A hypervisor took the plant's core away for {_percent(stolen)}% of the time.")
    if SERIAL_LINE in stages:
        notes.append("The serial line includes the board's step, unless the firmware gives the rate of its counter.")
    chart = Chart("Where the time goes", "Time (µs)", "Of each stage", bars, layout={"barmode": "stack"})
    return Section(
        f"Stages of {loop['label']} (µs)", [PageTable(("Stage", *_FIGURES, "Mean, % of tick"), rows)], notes, [chart]
    )


def _loops(result: Result, samples: dict[str, Samples]) -> Section:
    def cells(loop: dict[str, Any], name: str) -> str:
        return " / ".join(_us(loop[name][at]) for at in ("p50", "p99", "max")) if name in loop else ""

    def ratios(figures: dict[str, float | None]) -> str:
        return ", ".join(f"{_RATIOS[k]} {'-' if v is None else f'{v:.2g}×'}" for k, v in figures.items())

    rows = [
        (loop["label"], cells(loop, "round_trip_us"), cells(loop, "jitter_us"), _percent(loop.get("over_a_tick_share")))
        for loop in result["loops"].values()
    ]
    notes = [
        f"{loop['label']}, against {result['loops'][key]['label']}: {ratios(figures)}."
        for loop in result["loops"].values()
        for key, figures in loop.get("ratios", {}).items()
    ]
    if "curve_ratios" in result:
        notes.append(f"With keys against without: {ratios(result['curve_ratios'])}.")
    if notes:
        notes.append(f"Each ratio is taken within a run, and is the median of {result['runs']}.")
    notes += [
        f"{loop['label']} has one sample for a whole stall. With the wake-ups that it skipped, as the other loops "
        f"count, {_percent(share)}% were over a tick late."
        for loop in result["loops"].values()
        if (share := loop.get("over_a_tick_share_with_skipped"))
    ]
    charts = [
        tail_chart(title, {label: loop[name] for label, loop in samples.items() if name in loop})
        for name, title in (("round_trip_us", "Round-trip tails"), ("jitter_us", "Jitter tails"))
    ]
    head = ("Loop", "Round trip p50 / p99 / max", "Jitter p50 / p99 / max", "Over a tick (%)")
    return Section("Loops (µs)", [PageTable(head, rows)], notes, charts)


def _search(search: Result) -> Section:
    rows = [
        (
            f"{row['tick_us'] / 1e3:g}",
            f"{row['recorded']} of {row['expected']}",
            _percent(row["missed_share"]),
            "holds" if row["holds"] else row["reason"] or "DOES NOT HOLD",
        )
        for row in search["tried"]
    ]
    shortest = "none" if search["shortest_tick_us"] is None else f"{search['shortest_tick_us'] / 1e3:g} ms"
    note = f"The shortest tick with at most {100 * HOLDS_MISSED:g}% missed and all recorded: {shortest}."
    return Section("Shortest tick", [PageTable(("Tick (ms)", "Recorded", "Missed (%)", "Verdict"), rows)], [note])


def _comparison(saved: Result, now: Result) -> Section:
    def change(name: str, at: str) -> str:
        before, after = saved.get(name, {}).get(at), now[name][at]
        return f"{_us(before)} to {_us(after)}" + (f" ({after / before:.2f}×)" if before and after is not None else "")

    rows = [(label, change(name, "p50"), change(name, "p99")) for name, label in (labels_of(now) | _TOTAL).items()]
    return Section("From the saved result to this one (µs)", [PageTable(("Stage", "p50", "p99"), rows)])


def _us(value: float | None, absent: str = "-") -> str:
    return absent if value is None else f"{value:.1f}" if value < 100 else f"{value:.0f}"


def _percent(share: float | None) -> str:
    return "" if share is None else f"{100 * share:.3f}"
