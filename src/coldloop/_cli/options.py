"""The options and exit statuses that several commands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from coldloop._cli import ABORTED
from coldloop._cli import FAILED as FAILED
from coldloop._cli import PASSED as PASSED

EXIT_STATUS = {"passed": PASSED, "failed": FAILED, "aborted": ABORTED}


class AnyMode(StrEnum):
    realtime = "realtime"
    lockstep = "lockstep"
    offline = "offline"


class NetworkMode(StrEnum):
    realtime = "realtime"
    lockstep = "lockstep"


MODE = Option(case_sensitive=False, help="Paced, or waiting for each answer, or in one process.")
ScenarioFile = Annotated[Path | None, Argument(help="A TOML scenario. Without one, the default cold start.")]
RunFolder = Annotated[Path, Argument(metavar="DIR", help="A run folder.")]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a scenario key. May be repeated.")
]
Out = Annotated[Path | None, Option(metavar="DIR", help="The run folder. Without it, a new one under ./runs.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already there.")]
PlantAddress = Annotated[str, Option("--plant", metavar="tcp://HOST:PORT", help="The plant's address.")]
Wait = Annotated[float, Option(min=0, metavar="SECONDS", help="How long to wait for the others. 0 is for ever.")]
Priority = Annotated[int, Option(metavar="N", help="The real-time priority to ask for. 0 asks for none.")]
Cpu = Annotated[int | None, Option(metavar="N", help="The CPU to stay on. Without it, the last one.")]
Key = Annotated[
    Path | None, Option(metavar="FILE", help="A key from keygen. Off loopback, the one in ~/.config/coldloop.")
]
Insecure = Annotated[bool, Option("--insecure", help="Use no key, though the link crosses a network.")]
JsonFile = Annotated[Path | None, Option("--json", metavar="FILE", help="Also save the result as JSON.")]
HtmlFile = Annotated[Path | None, Option("--html", metavar="FILE", help="Also save the result as a page with plots.")]
Page = Annotated[bool, Option(help="Serve the live page.")]
PagePort = Annotated[int, Option(min=0, max=65535, metavar="N", help="Its port. If that is busy, a free one is taken.")]
Controller = Annotated[
    str | None,
    Option(
        metavar="FILE[:NAME]",
        help="Your own controller: a Python file or module, a C library, an FMU, or a board as serial:PORT.",
    ),
]
Baud = Annotated[int | None, Option(metavar="RATE", help="The rate of a board's serial line. Without it, 115200.")]
