"""What a piece of work has read, imported and compiled. A sweep must know that of its cases."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from numba.core import event

from coldloop._models.python.imports import is_user_module
from coldloop._models.user_files import is_user_file, library_paths

#: Not the user's to edit: the system's files, and Python's and Numba's caches.
_THE_SYSTEMS, _CACHES = ("/proc/", "/sys/"), (".pyc", ".nbi", ".nbc")


@dataclass
class FileAudit:
    """The user's files that were read and not written, and the libraries' modules that were imported."""

    files: set[str] = field(default_factory=set)
    modules: list[str] = field(default_factory=list)
    #: Whether Numba compiled any of the user's functions.
    has_compiled: bool = False


#: For each audit that is going on, the files that were opened, and whether for writing.
_OPENED: list[set[tuple[str, bool]]] = []


@contextmanager
def audited() -> Iterator[FileAudit]:
    """What it yields is complete once the block is left."""
    _install_hook()
    audit, before = FileAudit(), len(sys.modules)
    _OPENED.append(opened := set[tuple[str, bool]]())
    try:
        with event.install_recorder("numba:compile") as compiled:
            yield audit
    finally:
        _OPENED.pop()
    audit.files = {file for file, _ in opened if (file, True) not in opened}
    newest = islice(reversed(sys.modules.items()), max(len(sys.modules) - before, 0))
    audit.modules = [name for name, module in newest if not is_user_module(module)][::-1]
    functions = (started.data["dispatcher"].py_func for _, started in compiled.buffer)
    audit.has_compiled = any(is_user_file(function.__code__.co_filename) for function in functions)


@cache
def _install_hook() -> None:
    """Python's audit hook cannot be removed."""
    library_paths()  # Its first call opens files, which the hook must not do.
    sys.addaudithook(_note)


def _note(name: str, arguments: tuple[Any, ...]) -> None:
    if _OPENED and name in ("open", "ctypes.dlopen") and isinstance(arguments[0], str | Path):
        file = os.path.abspath(arguments[0])  # noqa: PTH100
        if is_user_file(file) and not file.startswith(_THE_SYSTEMS) and not file.endswith(_CACHES):
            _OPENED[-1].add((file, name == "open" and bool(arguments[2] & (os.O_WRONLY | os.O_RDWR))))
