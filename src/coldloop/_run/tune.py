"""Changes a running run's settings, through its monitor's page."""

import json
import math
from collections.abc import Mapping
from http.client import HTTPConnection, HTTPException
from os import PathLike, fspath
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.names import as_column
from coldloop._monitor.page_address import TOKEN_HEADER
from coldloop._results.folder import LIVE_ADDRESS

_WORDS = {"on": 1.0, "off": 0.0, "true": 1.0, "false": 0.0, "auto": -1.0}
_TIMEOUT_S = 10


def tune(run: str | PathLike[str], changes: Mapping[str, object]) -> int:
    """Change settings of a run that is going on, all at one tick, and return that tick.

    Parameters
    ----------
    run
        Its run folder, or the address that it printed for its live page.
    changes
        Values by name, such as ``{"beta_air": 0.2, "adaptive": False}``. A fault's switch takes ``"on"``,
        ``"off"`` or ``"auto"``. A stimulus keeps its new value until it is set to ``"auto"``.

    Raises
    ------
    InputError
        If the change was refused. Then none of it was made.
    RunAborted
        If the plant did not answer.
    """
    values = {tunable_name(name): tunable_value(name, value) for name, value in changes.items()}
    return int(_request(run, "change", {"values": values})["tick"])


def tunable_name(name: str) -> str:
    """A scenario's own spelling will do: controller.beta.air, faults.cut."""
    own = (
        name.removeprefix("controller.")
        .removeprefix("settings.")
        .removeprefix("stimulus.")
        .replace("faults.", "fault_")
    )
    return own if own.isidentifier() else as_column(own)


def tunable_value(name: str, value: object) -> float:
    """Return what a user wrote as a number. For a stimulus, ``auto`` is NaN."""
    try:
        number = _WORDS[value.lower()] if isinstance(value, str) else float(value)  # type: ignore[arg-type]
    except (KeyError, TypeError, OverflowError):
        raise InputError(f"{name}: {value!r} is neither a number with a decimal point nor on, off or auto.") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}.")
    is_auto = isinstance(value, str) and number < 0
    return math.nan if is_auto and not tunable_name(name).lower().startswith("fault_") else number


def list_tunables(run: str) -> list[dict[str, Any]]:
    """List what can be changed."""
    if (layout := _request(run, "layout", None)) is None:
        raise InputError("The run has not begun. Try again in a moment.")
    return list(layout["knobs"])


def _request(run: str | PathLike[str], route: str, body: object) -> Any:
    address = fspath(run)
    try:
        if not address.startswith("http://"):
            address = (Path(address) / LIVE_ADDRESS).read_text().strip()
        url = urlsplit(address)
        headers = {TOKEN_HEADER: url.fragment, "Origin": f"http://{url.netloc}", "Host": url.netloc}
        connection = HTTPConnection(url.hostname or "", url.port, timeout=_TIMEOUT_S)
        try:
            connection.request("POST" if body else "GET", f"/api/{route}", json.dumps(body) if body else None, headers)
            response = connection.getresponse()
            reply = json.load(response)
        finally:
            connection.close()
        if response.status != 200:
            raise (RunAborted if response.status == 504 else InputError)(reply["refusal"])
    except InputError:
        raise
    except (OSError, ValueError, HTTPException, LookupError):
        raise InputError(
            f"{fspath(run)}: no run is going on there. Give a running run's folder, or its page's address in quotes."
        ) from None
    return reply
