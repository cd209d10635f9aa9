"""Writes a result file whole or not at all, into a folder that has one owner at a time."""

import json
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from coldloop._base.errors import InputError


def check_writable(path: Path) -> None:
    """Refuse a bad place now, not after the work whose result goes there."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Give the name of a file.")
        if path.is_file() or not path.exists():
            tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise _refusal(path, error) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which then takes the place of ``path``. A failure leaves no half file."""
    check_writable(path)
    # A device, a pipe or a link, such as /dev/stdout, is written through and never replaced.
    in_place = path.is_symlink() or (path.exists() and not path.is_file())
    partial = path if in_place else path.with_name(f".{path.stem[:100]}.partial{path.suffix.lower()}")
    try:
        yield partial
        if not in_place:
            partial.replace(path)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        if not in_place:
            with suppress(OSError):
                partial.unlink()


@contextmanager
def owning(folder: Path) -> Iterator[int]:
    """Keep every other run and sweep out of a folder. A child that inherits the descriptor keeps them out too."""
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        # `is_owned` takes the lock for an instant, so one refusal may mean nothing.
        for _ in range(5):
            if _lock(descriptor, fcntl.LOCK_EX):
                break
            time.sleep(0.01)
        else:
            raise InputError(f"Another monitor, run or sweep is writing into {folder}. Choose another --out.")
        yield descriptor
    finally:
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_UN)
        os.close(descriptor)


def is_owned(folder: Path) -> bool:
    """Whether a run or a sweep is writing into a folder now."""
    with suppress(ImportError, OSError):  # Windows can read a run, but cannot make one.
        import fcntl

        descriptor = os.open(folder, os.O_RDONLY)
        try:
            return not _lock(descriptor, fcntl.LOCK_SH)
        finally:
            os.close(descriptor)
    return False


def _lock(descriptor: int, kind: int) -> bool:
    import fcntl

    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # This file system has no locks.
    return True


def write_text(path: Path, text: str) -> None:
    """Write UTF-8."""
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="replace")


def write_json(path: Path, data: object) -> None:
    """Write JSON that any parser accepts."""
    write_text(path, json.dumps(data, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def _refusal(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot be written ({error.strerror}). Choose another place, or free some space.")
