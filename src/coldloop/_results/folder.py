"""The run folder."""

import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from coldloop._base.errors import InputError
from coldloop._base.files import owning

RECORDING, SUMMARY, REPORT, JUNIT = "recording.mcap", "summary.json", "report.html", "junit.xml"
#: While a run goes on, the live page's address with its token.
LIVE_ADDRESS = "live.url"
#: By side, what an FMU logged.
MODEL_LOGS = {side: f"{side}-fmu.log" for side in ("plant", "controller")}
_RUN_FILES = (RECORDING, SUMMARY, REPORT, JUNIT)


class RunFolder(NamedTuple):
    """A folder that one run owns for as long as any process has its ``lock`` open."""

    path: Path
    lock: int


@contextmanager
def run_folder(out: Path | None, overwrite: bool) -> Iterator[RunFolder]:
    """Yield ``out`` or a new folder, fit to take a run. An old run there stays until the new one begins."""
    folder = out or _new_folder(Path("runs"))
    with ExitStack() as cleanup:
        if out is None:
            cleanup.callback(_remove_if_empty, folder)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = cleanup.enter_context(owning(folder))
            if not overwrite and any((folder / name).exists() for name in _RUN_FILES):
                raise occupied(folder)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise InputError(f"{folder}: cannot write a run there ({error.strerror}). Choose another --out.") from None
        yield RunFolder(folder, lock)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def log_files(folder: Path | None, sides: Iterable[str]) -> dict[str, Path | None]:
    """Where these sides' FMUs log to, in a run folder if there is one."""
    return {side: folder and folder / MODEL_LOGS[side] for side in sides}


def clear_results(folder: Path) -> None:
    """Delete what was made from an earlier recording, and nothing else."""
    for name in _RUN_FILES[1:]:
        (folder / name).unlink(missing_ok=True)


def clear_logs(folder: Path) -> None:
    """Delete what the FMUs of an earlier run logged."""
    for name in MODEL_LOGS.values():
        (folder / name).unlink(missing_ok=True)


def recording_identity(folder: Path) -> tuple[int, int] | None:
    """Something that changes when a run begins to record in a folder."""
    try:
        facts = (folder / RECORDING).stat()
    except OSError:
        return None
    return facts.st_ino, facts.st_mtime_ns


def occupied(folder: Path) -> InputError:
    """The error for a folder that holds another run."""
    return InputError(f"{folder} already holds a run. Choose another --out, or add --overwrite.")


def _new_folder(parent: Path) -> Path:
    """Make a folder named after the local time, which no other run has."""
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for attempt in count(1):
        folder = parent / (stamp if attempt == 1 else f"{stamp}-{attempt}")
        try:
            parent.mkdir(parents=True, exist_ok=True)
            folder.mkdir()
        except OSError as error:
            if not folder.exists():
                raise InputError(f"{parent}: cannot write a run there ({error.strerror}). Give --out.") from None
        else:
            break
    return folder
