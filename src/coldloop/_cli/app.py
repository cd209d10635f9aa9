"""The list of commands."""

import sys
from importlib import import_module
from typing import Annotated

from typer import Context, Exit, Option, Typer

from coldloop._base import VERSION
from coldloop._base.host import require_system

_ON_ANY_SYSTEM = ("check", "compare", "export", "identify", "include", "init", "inspect", "report", "rga", "tune")
#: The module of each command, in the order of the help.
_MODULES = {
    "run": "loop_commands",
    "init": "scenario_commands",
    "check": "scenario_commands",
    **dict.fromkeys(("plant", "ecu", "monitor"), "loop_commands"),
    **dict.fromkeys(("tune", "report", "export"), "result_commands"),
    **dict.fromkeys(("replay", "compare"), "check_commands"),
    "sweep": "sweep_command",
    "bench": "bench_command",
    "inspect": "log_commands",
    **dict.fromkeys(("identify", "rga", "reproduce"), "analysis_commands"),
    **dict.fromkeys(("doctor", "keygen", "include"), "host_commands"),
}


def app_for(first_word: str = "") -> Typer:
    """If the word is a command, only that one is loaded, which starts sooner."""
    app = Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in [first_word] if first_word in _MODULES else _MODULES:
        module = import_module(f"coldloop._cli.{_MODULES[name]}")
        app.command(cls=module.ListsOfColumns if name == "identify" else None)(getattr(module, name))
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"coldloop {VERSION}")
        raise Exit


def _root(
    context: Context,
    _: Annotated[bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """A processor-in-the-loop harness.

    Exit status: 0 done and every requirement met, 1 a requirement failed, 2 bad input, 3 run aborted.
    """
    if (command := context.invoked_subcommand) not in _ON_ANY_SYSTEM and "--help" not in sys.argv:
        require_system(f"coldloop {command}", only_linux=command == "bench")
