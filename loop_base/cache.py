"""Where compiled kernels are kept."""

import hashlib
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

from loop_base import PACKAGES

COMPILING = "Compiling for this host. It takes some seconds, or minutes on a small computer, and is done only once."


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

    Numba checks only the file that holds a function, so it would keep a kernel whose callee in another
    file has changed. A folder named after all the kernel sources cannot go stale.
    """
    root = Path(__file__).parent.parent
    digest = hashlib.sha256()
    for package in PACKAGES:
        for path in sorted((root / package).rglob("*.py")):
            source = path.read_bytes()
            if b"loop_base.jit" in source or package in ("loop_base", "engine_model"):
                digest.update(source)
    if (home := cache_home()) is None:
        return None
    try:
        folder = home / digest.hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def forget(folder: Path, function: Callable[..., object]) -> None:
    """Remove a function's files, which a full disk or a power cut may have left damaged."""
    for path in folder.glob(f"*/{function.__module__.rpartition('.')[2]}.{function.__qualname__}-*"):
        with suppress(OSError):
            path.unlink()
