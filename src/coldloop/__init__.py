"""A processor-in-the-loop harness. What this module exports is the whole public API."""

# ruff: noqa: E402

import os
import sys


def _end_quietly_if_interrupted(kind: type[BaseException], error: BaseException, trace: "TracebackType | None") -> None:
    if kind is KeyboardInterrupt:
        os.write(2, b"Aborted: interrupted\n")
        os._exit(3)
    sys.__excepthook__(kind, error, trace)


# The command cannot catch Ctrl-C until this package has been imported, so this comes before any slow import.
_IS_COMMAND = sys.orig_argv[1:3] == ["-m", "coldloop"] or "".join(sys.argv[:1]).rpartition(os.sep)[2] == "coldloop"
if _IS_COMMAND:
    sys.excepthook = _end_quietly_if_interrupted

from importlib import import_module
from typing import TYPE_CHECKING

if sys.orig_argv[1:3] == ["-m", "coldloop"] and sys.path[0] == os.getcwd():  # noqa: PTH109
    sys.path.append(sys.path.pop(0))  # As for the command: the working folder hides no library.

from coldloop._base import VERSION as __version__
from coldloop._base.errors import InputError, RunAborted

if TYPE_CHECKING:
    from types import TracebackType

    from coldloop._api import Recording, ScriptedRun, WaitTimeout, control_model, load, run, start, tune

__all__ = [
    "InputError",
    "Recording",
    "RunAborted",
    "ScriptedRun",
    "WaitTimeout",
    "__version__",
    "control_model",
    "load",
    "run",
    "start",
    "tune",
]


def __getattr__(name: str) -> object:
    # Loaded on demand, so that the plant and ECU processes do not carry the recording libraries.
    if name in __all__:
        return getattr(import_module("coldloop._api"), name)
    raise AttributeError(f"module 'coldloop' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
