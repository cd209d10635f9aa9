"""The commands of the paper's coupling analysis, and the check of its claims."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option
from typer.core import TyperCommand

from coldloop._base.errors import InputError
from coldloop._base.files import check_writable, write_json
from coldloop._cli import log_commands as log
from coldloop._cli import options
from coldloop._cli.display import say, show_page


class ListsOfColumns(TyperCommand):
    """Lets ``--input``, ``--output`` and ``--rest`` each take several values, which Click does not."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spread: list[str] = []
        option = None
        for word in args:
            if word.startswith("--"):
                option = word if word in ("--input", "--output", "--rest") else None
            elif option and spread[-1] != option:
                spread.append(option)
            spread.append(word)
        return super().parse_args(ctx, spread)


def identify(
    logs: Annotated[list[Path], Argument(metavar="LOG...", help="Logs or run folders of one system.")],
    time: log.Time = None,
    inputs: Annotated[list[str] | None, Option("--input", metavar="COL...", help="For a run, its commands.")] = None,
    outputs: Annotated[
        list[str] | None, Option("--output", metavar="COL...", help="For a run, what it tracks.")
    ] = None,
    dead_time: Annotated[bool, Option("--dead-time", help="Also fit a dead time for each channel.")] = False,
    rest: Annotated[
        list[float] | None,
        Option(metavar="U...", help="The inputs before the first row. Without it, those of the first row."),
    ] = None,
    period: log.Period = None,
    time_unit: log.TimeUnit = None,
    decimal: log.Decimal = None,
    lap: log.Lap = None,
    sheet: log.Sheet = None,
    name_column: log.NameColumn = None,
    json_file: options.JsonFile = None,
    html: options.HtmlFile = None,
) -> None:
    """Fit a first-order model from each input to each output."""
    from coldloop._analysis.identify import identify as fit
    from coldloop._analysis.model_files import model_of
    from coldloop._analysis.presentation import identified_page
    from coldloop._analysis.records import read_records
    from coldloop._logs.series import Reading

    log.check_targets(logs, json_file, html)
    how = Reading(time, time_unit, log.mark_of(decimal), period, lap, sheet, name_column)
    records = read_records(logs, inputs or (), outputs or (), how, rest or ())
    identified, modelled = fit(records, dead_time)
    if json_file:
        write_json(json_file, identified)
    show_page(identified_page(identified, model_of("the fit", identified), records, modelled), html)


def rga(
    model: Annotated[Path | None, Argument(help="JSON from identify, transfer functions, or a CSV of gains.")] = None,
    speed: Annotated[float | None, Option(help="Without a model: the engine's speed in rad/s [125].")] = None,
    afr: Annotated[float | None, Option(help="Its air-fuel ratio [14.7].")] = None,
    exhaust_temp: Annotated[float | None, Option(help="Its exhaust temperature in °C [650].")] = None,
    decimal: log.Decimal = None,
    json_file: options.JsonFile = None,
    html: options.HtmlFile = None,
) -> None:
    """Compute a relative gain array and recommend a pairing. Without a model, for the engine, linearised."""
    from coldloop._analysis.model_files import read_model
    from coldloop._analysis.models import linearised_engine
    from coldloop._analysis.presentation import rga_page
    from coldloop._analysis.rga import analyse

    given = {"speed_rad_s": speed, "afr": afr, "exhaust_temp_c": exhaust_temp}
    point = {name: value for name, value in given.items() if value is not None}
    if model and point:
        raise InputError("An operating point is for the built-in engine. Give either it or a model.")
    log.check_targets([model] if model else [], json_file, html)
    linear = read_model(model, log.mark_of(decimal)) if model else linearised_engine(**point)
    result = analyse(linear)
    if json_file:
        write_json(json_file, result)
    show_page(rga_page(result, linear), html)


def reproduce(
    out: Annotated[Path, Option(metavar="DIR", help="Where to write claims.html and claims.json.")] = Path(
        "runs/paper"
    ),
) -> None:
    """Run the paper's experiments, and say which of its claims hold."""
    from coldloop._pages.page import save
    from coldloop._reproduce import reproduce as check_claims

    check_writable(out / "claims.html")
    claims, page = check_claims()
    save(page, out / "claims.html")
    write_json(out / "claims.json", {"format": 1, "claims": claims})
    show_page(replace(page, sections=page.sections[:1]))
    say(f"The page with the plots is {out / 'claims.html'}.")
    raise Exit(options.FAILED if page.tone == "bad" else options.PASSED)
