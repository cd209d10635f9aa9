"""How a user names a model.

The forms are ``FILE.py``, ``FILE.py:NAME``, ``MODULE:NAME``, ``FILE.fmu``, ``FILE.so``, ``FILE.so:NAME``,
``serial:PORT``, or the ``FILE.pickle`` in which a run keeps a model that Python handed it.
"""

import sys
from importlib.util import find_spec
from pathlib import Path

SAVED_SUFFIX = ".pickle"


def split_name(spec: str) -> tuple[str, str]:
    """Split ``FILE.py:NAME`` or ``MODULE:NAME``. The name may be left out."""
    source, colon, name = spec.rpartition(":")
    return (source, name) if colon and name.isidentifier() else (spec, "")


def is_library(spec: str) -> bool:
    """Whether it names a C library."""
    return bool({".so", ".dylib"} & set(Path(split_name(spec)[0]).suffixes)) and not is_board(spec)


def is_fmu(spec: str) -> bool:
    """Whether it names an FMU."""
    return spec.lower().endswith(".fmu")


def is_board(spec: str) -> bool:
    """Whether it names a board on a serial line."""
    return spec.lower().startswith("serial:")


def is_python(spec: str) -> bool:
    """Whether it names Python code."""
    return not (is_fmu(spec) or is_library(spec) or is_board(spec))


def is_file(source: str) -> bool:
    """Whether the part before any name is a file, and not a module."""
    return source.lower().endswith((".py", SAVED_SUFFIX)) or is_library(source) or is_fmu(source)


def lives_in_this_process(spec: str) -> bool:
    """Whether it names a module that no other process could import, such as a notebook's ``__main__``."""
    source = split_name(spec)[0]
    if not is_python(spec):
        return False
    return source == "__main__" or (source in sys.modules and not getattr(sys.modules[source], "__file__", None))


def located(spec: str, folder: Path) -> str:
    """Give a file its whole path. A module that is not installed, but is in the folder, becomes that file."""
    if is_board(spec):
        return spec
    source, name = split_name(spec)
    top, path = source.partition(".")[0], folder / source
    if not is_file(source):
        if not top.isidentifier() or top in sys.modules or find_spec(top):
            return spec
        stem = folder.joinpath(*source.split("."))
        if not (files := [file for file in (stem / "__init__.py", stem.with_suffix(".py")) if file.is_file()]):
            return spec
        path = files[0]
    return f"{path.absolute()}{':' * bool(name)}{name}"
