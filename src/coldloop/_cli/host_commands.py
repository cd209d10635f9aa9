"""The commands that prepare and examine a host."""

from pathlib import Path
from typing import Annotated

from rich.text import Text
from typer import Exit, Option

from coldloop._base.text import printable
from coldloop._cli import options
from coldloop._cli.display import console, say
from coldloop.protocol.address import parse_address
from coldloop.protocol.keys import default_folder, make_keys, peer_key_for
from coldloop.protocol.link import PeerLink

_STYLES = {"ok": "green", "warn": "yellow", "FAIL": "bold red"}


def keygen(
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Where to put them. Without it, ~/.config/coldloop.")
    ] = None,
    add: Annotated[list[str] | None, Option(metavar="NAME", help="Make a key for one more peer.")] = None,
) -> None:
    """Make keys for a plant, an ECU and a monitor. Keys that exist are kept."""
    folder = out or default_folder()
    is_first = not (folder / "plant.key").exists()
    made = make_keys(folder, [*(("ecu", "monitor") if is_first else ()), *(add or ())])
    for path in made:
        print(printable(f"Made {path}"))
    if not made:
        print(printable(f"The keys in {folder} are kept. For one more peer, use --add NAME."))
    elif peers := [path for path in made if path.stem not in ("plant", "monitor")]:
        print(printable(f"To pair an ECU, copy {peers[0]} to ~/.config/coldloop/ecu.key on its host."))


def doctor(
    address: Annotated[
        str | None, Option("--plant", metavar="tcp://HOST:PORT", help="Also time the round trip to this plant.")
    ] = None,
    key: options.Key = None,
    insecure: options.Insecure = False,
) -> None:
    """Check how fit this host is for real time, and say how to mend each finding."""
    from coldloop.bench import doctor as checks

    findings = list(checks.examine_host())
    if address:
        with PeerLink(where := parse_address(address), peer_key_for("ecu", where, key, insecure, say)) as link:
            findings.append(checks.round_trip(link, say))
    out = console()
    for finding in findings:
        grade = (f"{finding.grade:<5}", _STYLES[finding.grade])
        out.print(Text.assemble(grade, printable(f"{finding.topic}: {finding.found}")), soft_wrap=True)
        if finding.grade != "ok":
            out.print(printable(f"     {finding.remedy}"), soft_wrap=True)
    raise Exit(options.FAILED if any(finding.grade == "FAIL" for finding in findings) else options.PASSED)


def include() -> None:
    """Print the folder that holds coldloop.h, for a C compiler's -I, and a board's coldloop_serial.c."""
    print(Path(__file__).parent.with_name("include"))
