"""What the command line shows. Text from users and from the wire is never read as markup."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from coldloop._base.text import printable
from coldloop._results.wording import caveat_of, figure_rows, remarks
from coldloop.protocol.messages import Metric

if TYPE_CHECKING:
    from coldloop._pages.page import Page

_TONE_STYLES = {"good": "bold green", "bad": "bold red", "warn": "bold yellow", "plain": "bold"}
_STYLES = {"passed": "bold green", "failed": "bold red", "aborted": "bold yellow", "running": "bold yellow"}
_MAX_ROWS = 60
_VERDICT_STYLES = {"met": "green", "NOT MET": "bold red"}


def say(message: str) -> None:
    """Tell the user what is going on, apart from the results."""
    print(printable(message), file=sys.stderr, flush=True)


def console() -> Console:
    """The console for results."""
    # A file or a pipe has no width to keep to.
    return Console(width=None if sys.stdout.isatty() else 160, markup=False, highlight=False, emoji=False)


@contextmanager
def progress_display(unit: str = "ticks") -> Iterator[Callable[[int, int], None]]:
    """Yield a function of the count done and the count expected: a bar on a terminal, else a few lines."""
    if not sys.stderr.isatty():
        shown = -1

        def report(done: int, total: int) -> None:
            nonlocal shown
            if (quarter := 4 * done // total) > shown:
                shown = quarter
                say(f"{done} of {total} {unit}")

        yield report
        return
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task("Starting", total=None)
        drawn_s = 0.0

        def draw(done: int, total: int) -> None:
            """Only progress redraws the bar, so it leaves a debugger's prompt alone."""
            nonlocal drawn_s
            if is_due := time.monotonic() > drawn_s + 0.25:
                drawn_s = time.monotonic()
            bar.update(task, description=unit.capitalize(), completed=done, total=total, refresh=is_due)

        yield draw


def show_summary(summary: dict[str, object], metrics: Sequence[Metric], folder: Path) -> None:
    """Print the verdict, the figures against their limits, and the remarks."""
    out, status = console(), str(summary["status"])
    title = f"  {summary['name']} ({summary['mode']}, {summary['controller']})"
    if caveat := caveat_of(summary):
        title += f", but {caveat}"
    out.print(Text.assemble((status.upper(), _STYLES[status]), printable(title)), soft_wrap=True)
    if summary["reason"]:
        out.print(printable(f"Reason: {summary['reason']}"), soft_wrap=True)
    rows = list(figure_rows(summary, metrics))
    # Every limit that is not met is shown. Of the other rows, those with a limit come first.
    ranked = sorted(range(len(rows)), key=lambda i: ("NOT MET", "not checked", "met", "").index(rows[i].verdict))
    shown = sorted(index for rank, index in enumerate(ranked) if rank < _MAX_ROWS or rows[index].verdict == "NOT MET")
    out.print("", _table(("Figure", "Value", "Limit", ""), (rows[index] for index in shown)), "", sep="\n")
    rest = [f"The report and the summary have {len(rows) - len(shown):,} more figures."] * (len(shown) < len(rows))
    for line in (*rest, *remarks(summary), f"Run folder: {folder}"):
        out.print(printable(line), soft_wrap=True)


def show_verdict(verdict: str, sentence: str, good: bool = False) -> None:
    """Print a word and a sentence."""
    style = _TONE_STYLES["good" if good else "bad"]
    console().print(Text.assemble((verdict, style), printable(f"  {sentence}")), soft_wrap=True)


def show_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows of text."""
    console().print(_table(head, rows))


def show_page(page: "Page", html: Path | None = None) -> None:
    """Print a page without its charts, and save all of it if there is a place for it."""
    from coldloop._pages.page import save

    if html:  # First: whoever reads the output may stop early.
        save(page, html)
    out = console()
    out.print(Text.assemble((page.verdict, _TONE_STYLES[page.tone]), printable(f"  {page.title}")), soft_wrap=True)
    out.print(printable(page.lead), soft_wrap=True)
    for section in page.sections:
        if section.tables or section.notes:
            out.print(Text(printable(f"\n{section.title}"), "bold"))
        for table in section.tables:
            out.print(_table(table.head, table.rows))
        for note in section.notes:
            out.print(printable(note), soft_wrap=True)


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    table = Table(box=None, padding=(0, 1), header_style="bold")
    for cell in head:
        table.add_column(Text(printable(cell)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell), _VERDICT_STYLES.get(cell, "")) for cell in row))
    return table
