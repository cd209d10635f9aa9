"""What a run of users' code has read, and whether it has left anything behind in its process.

A fork costs more than a whole case of a sweep. So one fork runs case after case, each on newly imported modules, for
as long as none leaves a trace that the next could meet.
"""

import ctypes
import os
import random
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from coldloop._base.host import has_other_threads
from coldloop._models.python.imports import UserImports
from coldloop._models.user_files import is_user_file, library_paths

_THE_SYSTEMS = ("/proc/", "/sys/")
#: Python's audit events for what outlasts a run.
_LASTING = frozenset(
    (
        *("os.putenv", "os.unsetenv", "os.fork", "os.system", "os.posix_spawn", "subprocess.Popen"),
        *("sys.settrace", "sys.setprofile"),
    )
)


@dataclass
class Traces:
    """The user's files that were read and not written, and the libraries that were imported."""

    files: set[str] = field(default_factory=set)
    native_libraries: set[str] = field(default_factory=set)
    libraries: list[str] = field(default_factory=list)
    #: Whether the process is no longer as it was.
    are_lasting: bool = False


class Tracer:
    """Python's audit hook cannot be removed, so a process keeps one of these."""

    def __init__(self) -> None:
        self._traces: Traces | None = None
        self._written: set[str] = set()
        library_paths()  # Its first call opens files, which the hook must not do.
        sys.addaudithook(self._audit)

    @contextmanager
    def tracing(self, shared: list[Any] | None = None) -> Iterator[Traces]:
        """``shared`` are the libraries' modules, classes and tables in which the block could keep state."""
        self._traces, self._written = (traces := Traces()), set()
        modules, before, folder = len(sys.modules), _state_of(shared or []), _working_folder()
        try:
            yield traces
        finally:
            self._traces = None
            UserImports.end_turn()
            traces.files -= self._written
            traces.libraries = list(islice(reversed(sys.modules), max(len(sys.modules) - modules, 0)))[::-1]
            after = _state_of(shared or [])
            is_alike = len(before) == len(after) and all(
                a is b and m == n for (a, m), (b, n) in zip(before, after, strict=True)
            )
            traces.are_lasting |= (
                has_other_threads()
                or _working_folder() != folder
                or bool(traces.libraries)
                or not is_alike
                or any(map(is_loaded, traces.native_libraries))
            )

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        if self._traces is None:
            return
        if event in _LASTING:
            self._traces.are_lasting = True
        elif event in ("open", "ctypes.dlopen") and isinstance(arguments[0], str | Path):
            file = os.path.abspath(arguments[0])  # noqa: PTH100
            if event != "open":
                self._traces.native_libraries.add(str(arguments[0]))
            if is_user_file(file) and not file.startswith(_THE_SYSTEMS) and "__pycache__" not in file:
                is_written = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
                (self._written if is_written else self._traces.files).add(file)


@contextmanager
def as_in_a_new_process() -> Iterator[None]:
    """Put the libraries' usual global state as it is at a start, and back afterwards."""
    random.seed()
    np.random.seed(np.frombuffer(os.urandom(16), np.uint32))
    ctypes.pythonapi.srand(1)
    with np.errstate(), warnings.catch_warnings():
        yield


def _working_folder() -> int:
    return Path().stat().st_ino


def _state_of(things: list[Any]) -> list[tuple[object, int]]:
    tables = (dict.values(thing) if isinstance(thing, dict) else vars(thing).values() for thing in things)
    return [(v, len(v) if type(v) in (list, dict, set) else 0) for table in tables for v in table]


def is_loaded(library: str) -> bool:
    """Whether this process has a shared library."""
    try:
        handle = ctypes.CDLL(library, os.RTLD_NOLOAD)._handle
    except OSError:
        return False
    ctypes.pythonapi.dlclose(ctypes.c_void_p(handle))
    return True
