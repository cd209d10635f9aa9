"""Finds what would keep a library from loading, by reading it and the libraries that it needs.

It looks wherever the dynamic loader might, and passes whatever it cannot read. So what it refuses could not have run.
"""

import ctypes
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO

from coldloop._models.exported.elf import Linkage, read_linkage
from coldloop._models.exported.native import foreign_processor, missing_library, missing_symbol, missing_version

#: Opens a file, or raises `OSError`.
Opener = Callable[[Path], IO[bytes]]


def open_file(path: Path) -> IO[bytes]:
    """The `Opener` of the file system."""
    return path.open("rb")


def check_links(source: Path, library: Path, opener: Opener = open_file, folders: Sequence[Path] = ()) -> set[str]:
    """Refuse a library that lacks another, a version of one, or a symbol. ``folders`` are searched as well.

    Return the symbols that it and its libraries define, or none if some could not be read.
    """
    linkages = dict(_read([library], opener))
    #: By name, each file that the loader might take for it.
    found: dict[str, list[Path]] = {}
    # Of a name that several files have, nothing is demanded: the loader may take another than the one that is faulty.
    certain, queue, folders = [library], [library], list(folders)
    for path in queue:
        if (linkage := linkages.get(path)) is None:
            return set()
        for entry in linkage.search_path:
            if "$" in (folder := re.sub(r"\$ORIGIN|\$\{ORIGIN\}", ".", entry)):
                return set()
            folders += [path.parent / folder, Path(folder)] if folder == entry else [path.parent / folder]
        for name in (name for name in linkage.needed if name not in found):
            files = dict(_read(_candidates(name.replace("$ORIGIN", str(path.parent.absolute())), folders), opener))
            if not files and path in certain and not _is_in_process(name):
                raise missing_library(source, name)
            if not files:
                return set()
            found[name] = list(files)
            queue += [file for file in files if file not in linkages]
            certain += list(files) * (len(files) == 1 and path in certain)
            linkages |= files
    known = {path: linkage for path, linkage in linkages.items() if linkage}
    defined = {symbol for linkage in known.values() for symbol in linkage.defined}
    for path in certain:
        for name, versions in known[path].needed_versions.items():
            offered = [known[file].defined_versions for file in found.get(name, ())]
            for version in versions:
                if offered and all(own and version not in own for own in offered):
                    raise missing_version(source, version)
        for symbol in known[path].undefined:
            if symbol not in defined and not _is_global(symbol):
                raise missing_symbol(source, symbol)
    return defined


def _read(paths: Sequence[Path], opener: Opener) -> Iterator[tuple[Path, Linkage | None]]:
    """Those that are there, and not for another processor."""
    for path in paths:
        with suppress(OSError), opener(path) as file:
            if not foreign_processor(file.read(20)):
                yield path, read_linkage(file)


def _candidates(name: str, folders: Sequence[Path]) -> list[Path]:
    given = map(Path, re.split("[:;]", os.environ["LD_LIBRARY_PATH"]) if "LD_LIBRARY_PATH" in os.environ else ())
    paths = [Path(name), *(folder / name for folder in (*folders, *given, *_system_folders()))]
    return list(dict.fromkeys(Path(os.path.realpath(path)) for path in paths["/" not in name :]))


@cache
def _system_folders() -> list[Path]:
    """Those in the loader's cache, those from which this process has libraries, and the interpreter's own."""
    folders = [b"/lib", b"/lib64", b"/usr/lib", b"/usr/lib64", os.fsencode(Path(sys.base_prefix, "lib"))]
    for listing in ("/etc/ld.so.cache", "/proc/self/maps"):
        with suppress(OSError):
            folders += re.findall(rb"[\0 ](/[^\0\n]*)/lib[^\0\n/]*\.so", Path(listing).read_bytes())
    return [Path(os.fsdecode(folder)) for folder in dict.fromkeys(folders) if b"-packages/" not in folder]


def _is_in_process(name: str) -> bool:
    """Such as one that is preloaded, or that a Python package has brought."""
    with suppress(OSError):
        return f"/{name}" in Path("/proc/self/maps").read_text(errors="replace")
    return True


def _is_global(symbol: str) -> bool:
    """A library may use what the interpreter has, as one does that was built without ``-lm``."""
    try:
        ctypes.pythonapi[symbol]
    except AttributeError:
        return False
    return True
