"""Reads channels from a log of any format, or lists them."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from coldloop._base.errors import InputError
from coldloop._logs.channels import Channel, ChannelLog
from coldloop._logs.files import PACKED, check_size, copy_within_limit, kind_of, unpack
from coldloop._logs.formats.matlab import open_matlab
from coldloop._logs.formats.mdf import open_mdf
from coldloop._logs.formats.tdms import open_tdms
from coldloop._logs.formats.workbook import Workbook
from coldloop._logs.series import Listing, Reading, Series, Source
from coldloop._logs.text.table import TextLog

#: Opens a run folder or its recording. The package that knows their format lies above this one.
Recordings = Callable[[Path], Sequence[Channel]]
_BINARY = {"mdf": open_mdf, "matlab": open_matlab, "tdms": open_tdms}


def read_log(
    path: Path, time: str | None, columns: Sequence[str], *, recordings: Recordings | None = None, **how: Any
) -> list[Series]:
    """Read columns by name or number. ``time`` and ``how`` are the fields of `Reading`."""
    with _opened(path, Reading(time, **how), recordings) as source:
        try:
            return source.read(columns)
        except InputError as error:
            raise InputError(f"{error} To see its channels, run: coldloop inspect {shlex.quote(str(path))}") from None


def inspect_log(path: Path, how: Reading, recordings: Recordings | None = None) -> list[Listing]:
    """List the channels as `read_log` sees them. A workbook has a list for each sheet."""
    with _opened(path, how, recordings) as source:
        return source.survey()


@contextmanager
def _opened(path: Path, how: Reading, recordings: Recordings | None) -> Iterator[Source]:
    try:
        with ExitStack() as stack:
            yield _open(path, how, recordings, stack)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror or error}). Check the path.") from None
    except (MemoryError, ImportError) as error:
        # With too little memory, a library's own code may be what cannot be loaded.
        if isinstance(error, ModuleNotFoundError) or (isinstance(error, ImportError) and "map" not in str(error)):
            raise
        raise InputError(f"{path}: there is not enough memory to read it. Cut it to the part that you need.") from None


def _open(path: Path, how: Reading, recordings: Recordings | None, stack: ExitStack) -> Source:
    place = str(path)

    def scratch() -> Path:
        return Path(stack.enter_context(TemporaryDirectory(prefix="coldloop-", ignore_cleanup_errors=True)))

    if not path.is_dir() and not path.is_file():  # A pipe has no size, and can be read only once.
        with path.open("rb") as pipe:
            path = copy_within_limit(place, pipe, scratch() / "piped", "is")
    kind = "recording" if path.is_dir() else kind_of(place, path)
    if kind != "recording":
        check_size(place, path.stat().st_size, "is")
    if kind in PACKED:
        path = unpack(place, path, kind, scratch())
        if (kind := kind_of(place, path)) in PACKED:
            raise InputError(f"{place}: is an archive inside an archive. Unpack it.")
    if how.sheet is not None and kind != "workbook":
        raise InputError(f"{place}: is not a workbook, so it has no sheet {how.sheet!r}. Leave the sheet out.")
    if kind == "text":
        return TextLog(place, path, how)
    if kind == "workbook":
        return Workbook(place, path, how, scratch())
    if kind in _BINARY:
        channels, remarks = stack.enter_context(_BINARY[kind](place, path))
        return ChannelLog(place, channels, how, remarks)
    if recordings is None:
        raise InputError(f"{place}: is a folder or a recording. Give a log.")
    return ChannelLog(place, recordings(path), how)
