"""Where compiled kernels are kept."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

COMPILING = "Compiling for this host. It takes some seconds, or minutes on a small computer, and is done only once."
#: An import at the top level of a module. Those inside functions give a kernel nothing.
_IMPORT = re.compile(r"\n(?:from ([\w.]+) )?import (\([^)]*\)|.*)")
#: A module that defines a kernel imports one of these.
_KERNEL_MAKERS = {f"coldloop._base.jit{name}" for name in ("", ".kernel", ".inner", ".address_of")}


def cache_home() -> Path | None:
    """The folder for all that coldloop compiles. It may not exist yet."""
    try:
        base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    except RuntimeError:
        return None
    return Path(base) / "coldloop"


@cache
def cache_folder() -> Path | None:
    """Return a writable folder for this exact source code, or None if there is none.

    Numba checks only the file that holds a function, so it would keep a kernel whose callee or constant
    in another file has changed. A folder named after all the kernel sources cannot go stale.
    """
    digest = hashlib.sha256()
    for module, source in sorted(kernel_sources().items()):
        digest.update(f"{module}\0{source}\0".encode())
    if (home := cache_home()) is None:
        return None
    try:
        folder = home / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def kernel_sources() -> dict[str, str]:
    """By module, the source of each that defines a kernel, and of all that these import, directly or not."""
    sources, found = dict(_sources()), dict[str, str]()
    wanted = [
        module
        for module, source in sources.items()
        if "jit" in source and not _KERNEL_MAKERS.isdisjoint(_imported_names(source))
    ]
    while wanted:
        if (name := wanted.pop()) in sources and name not in found:
            found[name] = sources[name]
            wanted += _imported_names(found[name])
        if "." in name:
            wanted.append(name.rpartition(".")[0])
    return found


def _sources() -> Iterator[tuple[str, str]]:
    """Every process of a run reads them all, and pathlib would double the time for that."""
    root = str(Path(__file__).parent.parent)
    for folder, folders, files in os.walk(root, followlinks=True):
        folders[:] = [name for name in folders if name != "__pycache__"]
        parent = "coldloop" + folder.removeprefix(root).replace(os.sep, ".")
        for name in files:
            if name.endswith(".py") and name[:-3].isidentifier():
                with open(f"{folder}{os.sep}{name}", "rb", buffering=0) as file:  # noqa: PTH123
                    yield f"{parent}.{name[:-3]}".removesuffix(".__init__"), file.read().decode("latin-1")


def _imported_names(source: str) -> Iterator[str]:
    """Dotted names, such as ``coldloop.adc.table``. Parsing the source would take a hundred times as long."""
    for module, names in _IMPORT.findall(f"\n{source}"):
        for name in re.findall(r"[\w.]+", names):
            yield f"{module}.{name}" if module else name


def forget(folder: Path, function: Callable[..., object]) -> None:
    """Remove a function's files, which a full disk or a power cut may have left damaged."""
    for path in folder.glob(f"*/{function.__module__.rpartition('.')[2]}.{function.__qualname__}-*"):
        with suppress(OSError):
            path.unlink()
