"""The command that lists a log's channels, and the options that say how to read one."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from coldloop._base.errors import InputError
from coldloop._base.files import check_writable, write_json
from coldloop._base.text import printable
from coldloop._cli import options
from coldloop._cli.display import console, show_table
from coldloop._logs.numbers import Mark

if TYPE_CHECKING:
    from coldloop._logs.series import Entry

Time = Annotated[str | None, Option(metavar="COL", help="The time column's name or number, if that is not clear.")]
Period = Annotated[float | None, Option(metavar="SECONDS", help="The time from row to row, if no column has it.")]
TimeUnit = Annotated[str | None, Option(metavar="UNIT", help="The time column's unit, if the log does not say.")]
Decimal = Annotated[str | None, Option(metavar=".|,", help="The decimal mark, where the file leaves it open.")]
Lap = Annotated[int | None, Option(min=1, metavar="N", help="Which lap, if the time starts again with each.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="A workbook's sheet, by name or number.")]
NameColumn = Annotated[
    str | None, Option(metavar="COL", help="The column that names each row's channel, or 0 if none does.")
]
_HEAD = ("No.", "Channel", "Unit", "Samples", "Span (s)", "Values", "")


def inspect(
    log: Annotated[Path, Argument(metavar="LOG", help="A log of any format, or a run folder.")],
    time: Time = None,
    period: Period = None,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    lap: Lap = None,
    sheet: Sheet = None,
    name_column: NameColumn = None,
    json_file: options.JsonFile = None,
) -> None:
    """List a log's channels, as a scenario and identify read them."""
    from coldloop._logs.log import inspect_log
    from coldloop._logs.series import Reading
    from coldloop._results.export import as_channels

    check_targets([log], json_file)
    how = Reading(time, time_unit, mark_of(decimal), period, lap, sheet, name_column)
    listings = inspect_log(log, how, as_channels)
    if json_file:
        write_json(json_file, {"format": 1, "tables": [asdict(listing) for listing in listings]})
    for number, listing in enumerate(listings):
        console().print("\n" * bool(number) + printable(listing.title), style="bold", soft_wrap=True)
        if listing.channels:
            show_table(_HEAD, map(_row, listing.channels))
        for note in listing.notes:
            console().print(printable(note), soft_wrap=True)


def mark_of(text: str | None) -> Mark | None:
    """The value of ``--decimal``."""
    if text not in (None, ".", ","):
        raise InputError(f"--decimal {text}: give a point or a comma.")
    return None if text is None else "." if text == "." else ","


def check_targets(sources: list[Path], *targets: Path | None) -> None:
    """Refuse a place for a result before the work is done, and never write over what is being read."""
    for target in filter(None, targets):
        if target.resolve() in [source.resolve() for source in sources]:
            raise InputError(f"{target}: is also being read. Save the result under another name.")
        check_writable(target)


def _row(entry: "Entry") -> tuple[str, ...]:
    span = "{:.13g} to {:.13g}".format(*(round(end_s, 9) for end_s in entry.span_s)) if entry.span_s else ""
    values = "{:g} to {:g}".format(*entry.range) if entry.range else ""
    return (
        str(entry.number),
        entry.name,
        entry.unit,
        f"{entry.samples:,}" if entry.samples else "",
        span,
        values,
        entry.remark,
    )
