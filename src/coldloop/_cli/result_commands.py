"""The commands that work on a recording, or on a run that is going on."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from coldloop._base.errors import InputError
from coldloop._cli import options
from coldloop._cli.display import say, show_table


def export(
    folder: options.RunFolder,
    to: Annotated[Path, Option(metavar="FILE", help="Ends in .csv, .mf4 (ASAM MDF 4) or .xml (JUnit).")],
    overwrite: options.Overwrite = False,
) -> None:
    """Export a recording, or the verdicts on its requirements."""
    from coldloop._results.export import export as write

    run = write(folder, to, overwrite)
    say(f"Wrote {len(run.data['tick'])} of {run.header.setup.ticks} ticks to {to}.")
    if run.is_going_on:
        say("The run is still going on.")
    elif not run.ending.completed:
        say(f"The run was aborted: {run.ending.reason}.")


def report(
    folder: options.RunFolder,
    other: Annotated[Path | None, Argument(metavar="[DIR]", help="A second run, to lay over the first.")] = None,
    out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Without it, report.html in the folder; for two runs, comparison.html."),
    ] = None,
    signal: Annotated[list[str] | None, Option(metavar="NAME", help="Draw only these signals at first.")] = None,
) -> None:
    """Make a recording's report, one file that opens anywhere."""
    from coldloop._pages.page import save
    from coldloop._results.folder import REPORT
    from coldloop._results.reader import read_run
    from coldloop._results.report import report_columns, report_of

    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {out}: end the name with .html.")
    runs = [(str(path), read_run(path, report_columns)) for path in (folder, other) if path]
    out = out or (folder if folder.is_dir() else folder.parent) / ("comparison.html" if other else REPORT)
    save(report_of(runs, signal or ()), out)
    say(f"Wrote {out}.")


def tune(
    run: Annotated[
        str, Argument(metavar="DIR|ADDRESS", help="The folder of a running run, or its live page's address.")
    ],
    assignments: Annotated[
        list[str] | None, Argument(metavar="[NAME=VALUE]...", help="Without any, list the names.")
    ] = None,
) -> None:
    """Change gains, offsets or fault switches while a run goes on."""
    from coldloop._run import tune as live
    from coldloop._scenario.file import parse_assignments

    if assignments:
        print(f"In force from tick {live.tune(run, parse_assignments(assignments))}.")
    else:
        rows = [
            (k["name"], f"{k['value']:g}", f"{k['low']:g} to {k['high']:g} {k['unit']}")
            for k in live.list_tunables(run)
        ]
        show_table(("Name", "Value", "Range"), rows)
