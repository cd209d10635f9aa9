"""The libraries that lie beside an FMU's binary, where the dynamic loader does not look by itself."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from coldloop._models.exported.elf import read_linkage, stub_library


def bundled_with(binary: Path) -> list[Path]:
    """Those that it needs, directly or through one another."""
    paths = [binary]
    for path in paths:
        with path.open("rb") as file:
            needed = linkage.needed if (linkage := read_linkage(file)) else ()
        beside = (binary.parent / name for name in needed if "/" not in name)
        paths += [other for other in beside if other.is_file() and other not in paths]
    return paths[1:]


@contextmanager
def preloaded(binary: Path, bundled: list[Path]) -> Iterator[None]:
    """Keep the binary loaded meanwhile.

    The loader reads LD_LIBRARY_PATH only as a process starts, and knows a library that was loaded by its path only if
    that has a SONAME. So a stub in their folder asks for them all by name.
    """
    stub = binary.with_name("coldloop-stub.so")
    with binary.open("rb") as file:
        stub.write_bytes(stub_library(file.read(64), [f"$ORIGIN/{binary.name}", *(path.name for path in bundled)]))
    handle = ctypes.c_void_p(ctypes.CDLL(str(stub))._handle)
    try:
        yield
    finally:
        ctypes.pythonapi.dlclose(handle)
