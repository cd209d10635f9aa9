"""The list of commands."""

import sys
from typing import Annotated

from typer import Context, Exit, Option, Typer

from coldloop._cli import (
    analysis_commands,
    bench_command,
    check_commands,
    host_commands,
    log_commands,
    loop_commands,
    result_commands,
    scenario_commands,
    sweep_command,
)
from loop_base import VERSION
from loop_base.host import require_system

_ON_ANY_SYSTEM = ("check", "compare", "export", "identify", "include", "init", "inspect", "report", "rga", "tune")

app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in (
    loop_commands.run,
    scenario_commands.init,
    scenario_commands.check,
    loop_commands.plant,
    loop_commands.ecu,
    loop_commands.monitor,
    result_commands.tune,
    result_commands.report,
    result_commands.export,
    check_commands.replay,
    check_commands.compare,
    sweep_command.sweep,
    bench_command.bench,
    log_commands.inspect,
    analysis_commands.identify,
    analysis_commands.rga,
    analysis_commands.reproduce,
    host_commands.doctor,
    host_commands.keygen,
    host_commands.include,
):
    app.command(cls=analysis_commands.ListsOfColumns if _command is analysis_commands.identify else None)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"coldloop {VERSION}")
        raise Exit


@app.callback()
def _root(
    context: Context,
    _: Annotated[bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """A processor-in-the-loop harness.

    Exit status: 0 done and every requirement met, 1 a requirement failed, 2 bad input, 3 run aborted.
    """
    if (command := context.invoked_subcommand) not in _ON_ANY_SYSTEM and "--help" not in sys.argv:
        require_system(f"coldloop {command}", only_linux=command == "bench")
