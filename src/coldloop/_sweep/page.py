"""A sweep's page: for each pair of keys, a map of the share of cases that passed."""

import csv
from collections import Counter
from itertools import combinations
from pathlib import Path

from coldloop._pages.charts import Chart, text
from coldloop._pages.page import Page, PageTable, Section
from coldloop._sweep.file import Sweep, cell_of
from coldloop.protocol.messages import ENDED

_BINS = 8
_MAX_MAPS = 15
_MAX_LISTED = 10
_RED_TO_BLUE = [[0, "#d55e00"], [0.5, "#f2f2f2"], [1, "#0072b2"]]


class _Axis:
    """A key's values, or for a drawn number, equal bins of them."""

    def __init__(self, sweep: Sweep, key: str) -> None:
        draw, self._span = sweep.draws.get(key), None
        if draw is None or draw.choice:
            self.labels = list(dict.fromkeys(map(cell_of, sweep.grid[key] if draw is None else draw.choice or ())))
            return
        mean, sigma = draw.normal or (0.0, 0.0)
        low, high = sorted(draw.uniform or draw.integers or (mean - 3 * sigma, mean + 3 * sigma))
        width = (high + bool(draw.integers) - low) / _BINS
        self._span = low, max(width, 1) if draw.integers else width or 1.0
        bins = min(int(high - low) + 1, _BINS) if draw.integers else _BINS
        middle = 0.5 if not draw.integers or width > 1 else 0
        self.labels = [f"{low + (i + middle) * self._span[1]:.4g}" for i in range(bins)]

    def place(self, cell: str) -> int:
        if self._span is None:
            return self.labels.index(cell)
        return min(max(int((float(cell) - self._span[0]) / self._span[1]), 0), len(self.labels) - 1)


def sweep_page(sweep: Sweep, table: Path) -> Page:
    """Read the table once, keeping only counts."""
    axes = {key: _Axis(sweep, key) for key in sweep.keys}
    # Seeds have no order, so a map over them shows nothing.
    mapped = [key for key in sweep.keys if key != "run.seed"] or sweep.keys
    pairs = list(combinations(mapped, 2))[:_MAX_MAPS] or [(mapped[0], "")]
    totals: Counter[tuple[str, str, int, int]] = Counter()
    passes: Counter[tuple[str, str, int, int]] = Counter()
    statuses: Counter[str] = Counter()
    caveats: Counter[str] = Counter()
    listed: list[tuple[str, ...]] = []
    with table.open(newline="", encoding="utf-8") as file:
        rows = csv.reader(file)
        next(rows)
        for case, *cells in rows:
            status, reason = cells[len(axes) : len(axes) + 2]
            places = {key: axis.place(cell) for (key, axis), cell in zip(axes.items(), cells, strict=False)} | {"": 0}
            statuses[status] += 1
            if status == "passed" and reason:
                # Each early end has its own time, and a title has room for only a few clauses.
                caveats.update({"a model ended early" if ENDED in part else part for part in reason.split("; ")})
            for x, y in pairs:
                totals[x, y, places[x], places[y]] += 1
                passes[x, y, places[x], places[y]] += status == "passed"
            if status != "passed" and len(listed) < _MAX_LISTED:
                listed.append((case, status, reason))

    def chart(x: str, y: str) -> Chart:
        across, up = axes[x].labels, axes[y].labels if y else ["all"]
        shares = [
            [round(100 * passes[x, y, i, j] / n, 1) if (n := totals[x, y, i, j]) else None for i in range(len(across))]
            for j in range(len(up))
        ]
        trace = {
            "type": "heatmap",
            "z": shares,
            "zmin": 0,
            "zmax": 100,
            "colorscale": _RED_TO_BLUE,
            "xgap": 1,
            "ygap": 1,
        }
        trace |= {"showscale": False, "texttemplate": "%{z:.0f}", "hoverinfo": "z"}
        ticks = (
            {
                "tickvals": list(range(len(labels))),
                "ticktext": [text(label[-24:]) for label in labels],
                "showgrid": False,
            }
            for labels in (across, up)
        )
        return Chart(f"Passed (%), by {x}{f' and {y}' if y else ''}", x, y, [trace], *ticks)

    sections = [Section("Maps", charts=[chart(x, y) for x, y in pairs])]
    if listed:
        note = f"To rerun one in full: coldloop sweep {sweep.name} --case {listed[0][0]}"
        sections.append(
            Section("The first cases that did not pass", [PageTable(("Case", "Status", "Reason"), listed)], [note])
        )
    counts = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
    title = "".join((sweep.name, *(f", but in {count} {caveat}" for caveat, count in caveats.most_common(3))))
    lead = f"{counts}. Every case is a row of {table.name}."
    verdict = f"{statuses['passed']} OF {statuses.total()} PASSED"
    return Page(title, verdict, "bad" if listed else "good", lead, sections)
