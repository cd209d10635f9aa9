"""What a sweep asks of a worker, and the rows that it gets back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from coldloop._launch.job import Job
from coldloop._sweep.file import Sweep, cell_of
from run_results.wording import caveat_of, figure_at

Row = list[str]


@dataclass(frozen=True)
class Order:
    """Some cases to run."""

    sweep: Sweep
    figures: Sequence[str]
    cases: range
    #: Whether the keeper may import users' code ahead. That is quicker, but a crash in it ends the keeper.
    ahead: bool = True
    #: For a trial, how many ticks to run.
    ticks: int | None = None


@dataclass
class Batch:
    """The cases' rows, a digest of each of the user's files that they read, and the last mistake in their input."""

    rows: list[Row] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    mistake: str = ""


def figures_of(job: Job) -> list[str]:
    """The paths in the summary that the table has columns for."""
    brief = job.plan.brief
    paths = ["ticks.missed", *(metric.path for metric in brief.metrics), *(r.path for r in brief.requirements)]
    return list(dict.fromkeys(paths))


def row_of(order: Order, case: int, summary: dict[str, Any]) -> Row:
    """A case's cells: its number, its values, its status and reason, and its figures."""
    judged = {verdict["path"]: verdict["value"] for verdict in summary.get("requirements", ())}
    figures = (judged.get(path, figure_at(summary, path)) for path in order.figures)
    cells = (
        case,
        *order.sweep.values(case).values(),
        summary["status"],
        "; ".join(filter(None, (summary["reason"], summary["status"] == "passed" and caveat_of(summary)))),
        *figures,
    )
    return [cell_of(value) for value in cells]
