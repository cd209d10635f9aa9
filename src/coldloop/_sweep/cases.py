"""What a sweep asks of a worker, and the rows that it gets back."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from coldloop._base.errors import InputError
from coldloop._results.wording import caveat_of, figure_at
from coldloop._run.job import Job
from coldloop._scenario.references.resolve import ReferenceCache
from coldloop._sweep.file import Sweep, cell_of

Row = list[str]
_NOTED_CASES = 32


@dataclass(frozen=True)
class CaseRange:
    """Some cases to run."""

    sweep: Sweep
    figures: Sequence[str]
    cases: range
    #: For a trial, how many ticks to run.
    ticks: int | None = None


@dataclass
class Batch:
    """The cases' rows, a digest of each of the user's files that they read, and the last mistake in their input."""

    rows: list[Row] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    mistake: str = ""
    #: In how many cases Numba compiled the user's code.
    compiled: int = 0


def figures_of(job: Job) -> list[str]:
    """The paths in the summary that the table has columns for."""
    brief = job.plan.brief
    paths = ["ticks.missed", *(metric.path for metric in brief.metrics), *(r.path for r in brief.requirements)]
    return list(dict.fromkeys(paths))


def notes_of(sweep: Sweep) -> Iterator[str]:
    """What the sweep's file holds in vain, and the notes of a spread of its cases: the first about each thing."""
    yield from sweep.unused
    references, seen, last = ReferenceCache(), set(), sweep.count - 1
    for case in sorted({last * i // (_NOTED_CASES - 1) for i in range(_NOTED_CASES)}):
        with suppress(InputError):
            for note in sweep.job(case, references=references).plan.brief.notes:
                if (subject := re.sub(r"(?<= )-?\d[\d.e+-]*", "", note)) not in seen:
                    seen.add(subject)
                    yield f"Case {case}: {note}"


def row_of(order: CaseRange, case: int, summary: dict[str, Any]) -> Row:
    """A case's cells: its number, its values, its status and reason, and its figures."""
    judged = {verdict["path"]: verdict["value"] for verdict in summary.get("requirements", ())}
    figures = (judged.get(path, figure_at(summary, path)) for path in order.figures)
    unread = f"the controller never read {', '.join(summary['unread_keys'])}" if "unread_keys" in summary else ""
    cells = (
        case,
        *order.sweep.values(case).values(),
        summary["status"],
        "; ".join(filter(None, (summary["reason"], summary["status"] == "passed" and caveat_of(summary), unread))),
        *figures,
    )
    return [cell_of(value) for value in cells]
