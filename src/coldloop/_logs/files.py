"""Tells what a file is by its first bytes, and unpacks it, within the limit on size."""

import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import IO, Any, Literal

from coldloop._base.errors import InputError
from coldloop._base.text import encoding_of

MAX_LOG_MB = 256
Kind = Literal["text", "mdf", "matlab", "tdms", "workbook", "recording", "zip", "gzip", "bz2", "lzma"]
PACKED = ("zip", "gzip", "bz2", "lzma")

_CHUNK = 1 << 20
_KINDS: dict[bytes, Kind] = {
    rb"(MDF {5}|UnFinMF )[\d \0]": "mdf",
    rb"MATLAB \d.\d MAT-file|.{124}(\0\x01IM|\x01\0MI)": "matlab",
    rb"TDSm": "tdms",
    rb"\xd0\xcf\x11\xe0": "workbook",
    rb"\x89MCAP": "recording",
    rb"PK\x03\x04": "zip",
    rb"\x1f\x8b": "gzip",
    rb"BZh\d1AY": "bz2",
    rb"\xfd7zXZ": "lzma",
}
#: What messages call a file of each format.
CALLED: dict[Kind, str] = {
    "mdf": "an MDF file",
    "matlab": "a MATLAB file",
    "tdms": "a TDMS file",
    "workbook": "a workbook",
    "recording": "a recording",
}
#: Formats that engineers have and that a general list lacks, by their first bytes or else by their suffix.
_OTHERS = {
    b"MLVLG": "a MegaLogViewer log (MLG)",
    b"LOGG": "a Vector bus log (BLF)",
    b"ULog": "a PX4 log (ULog)",
    b"#ROSBAG": "a ROS bag",
    b"TDSh": "the index of a TDMS file, without its data",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"%PDF": "a PDF document",
}
_SUFFIXES = {
    "AEM": ".daq",
    "AiM": ".xrk .drk",
    "Dewesoft": ".dxd .d7d",
    "ECUMaster": ".emublog .emulog .emuprolog",
    "Emerald": ".lg1",
    "HP Tuners": ".hpl",
    "Link": ".llg .llg5 .llgx",
    "MoTeC": ".ld",
}


def check_size(place: str, size: float, verb: str = "unpacks to") -> None:
    """Refuse more bytes than the limit."""
    if size > MAX_LOG_MB * 1_000_000:
        raise InputError(f"{place}: {verb} over the limit of {MAX_LOG_MB} MB. Cut it to the part that you need.")


def kind_of(place: str, path: Path) -> Kind:
    """Return the format. Refuse any other binary file, by its name if that is known."""
    with path.open("rb") as file:
        start = file.read(4096)
    kind = next((kind for mark, kind in _KINDS.items() if re.match(mark, start, re.DOTALL)), None)
    if kind == "zip":
        import zipfile

        with refusing(place, "a workbook or a zip archive"), zipfile.ZipFile(path) as archive:
            return "workbook" if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()) else "zip"
    if not start:
        raise InputError(f"{place}: is empty. Save or copy it again.")
    if start.startswith(b"version https://git-lfs"):
        raise InputError(f"{place}: is only Git LFS's pointer to a file. Get that file with: git lfs pull")
    if kind or (_is_text(start) and not start.startswith((b"%PDF", b"#ROSBAG"))):
        return kind or "text"
    if path.suffix.lower() == ".mat" and not start.startswith(b"\x89HDF"):  # Version 4 has no mark.
        return "matlab"
    raise InputError(
        f"{place}: is {_called(start, path.suffix.lower())}, which coldloop does not read. "
        "Export it as CSV, MDF, MATLAB, Excel or TDMS with the program that made it."
    )


def check_is_text(path: Path) -> None:
    """Refuse a binary file by its name, where only text will do."""
    with suppress(OSError):  # Whoever reads the file says so.
        if path.is_file() and (kind := kind_of(str(path), path)) != "text":
            called = CALLED.get(kind, "an archive")
            raise InputError(f"{path}: is {called}, not text. Save the numbers in it as a text file (CSV).")


def _is_text(start: bytes) -> bool:
    encoding, errors = encoding_of(start)
    text = start.decode(encoding, errors).rstrip("\0")
    if encoding.endswith(("-le", "-be")) and len(re.findall(r"[ -~\s]", text)) < len(text) / 2:
        return False
    return "\0" not in text and len(re.findall(r"[\x01-\x08\x0e-\x19\x1c-\x1f]", text)) <= len(text) / 50


def _called(start: bytes, suffix: str) -> str:
    import puremagic

    if known := next((name for mark, name in _OTHERS.items() if start.startswith(mark)), None):
        return known
    if maker := next((maker for maker, suffixes in _SUFFIXES.items() if suffix in suffixes.split()), None):
        return f"by its suffix a binary log from {maker}"
    try:
        found = [match for match in puremagic.magic_string(start) if len(match.byte_match.strip(b"\0")) > 2]
    except puremagic.PureError:
        found = []
    return f"a binary file ({found[0].name})" if found else "a binary file of an unknown kind"


def copy_within_limit(place: str, source: IO[bytes] | Any, target: Path, verb: str = "unpacks to") -> Path:
    """Save a stream whose size is not known beforehand."""
    with target.open("wb") as file:
        while chunk := source.read(_CHUNK):
            check_size(place, file.tell() + len(chunk), verb)
            file.write(chunk)
    return target


def unpack(place: str, path: Path, kind: Kind, folder: Path) -> Path:
    """Unpack the one file in an archive into a folder, under a name that keeps only its suffix."""
    with refusing(place, "an archive"):
        if kind != "zip":
            with import_module(kind).open(path) as packed:
                return copy_within_limit(place, packed, folder / f"unpacked{_suffix(path.stem) or _suffix(path.name)}")
        import zipfile

        with zipfile.ZipFile(path) as archive:
            members = [
                m for m in archive.infolist() if not m.is_dir() and not re.search(r"(^|/)(\.|__MACOSX)", m.filename)
            ]
            if len(members) != 1:
                raise InputError(f"{place}: is a zip archive of {len(members)} files. Unpack it, and name the log.")
            check_size(place, members[0].file_size)
            with archive.open(members[0]) as packed:
                return copy_within_limit(place, packed, folder / f"unpacked{_suffix(members[0].filename)}")


def _suffix(name: str) -> str:
    return found[0] if (found := re.search(r"\.\w{1,8}$", name, re.ASCII)) else ""


def inflated_size(place: str, read: Callable[[int], bytes], length: int, before: int) -> int:
    """Add to ``before`` what a zlib stream unpacks to, without keeping it, and stop at the limit."""
    inflater, size = zlib.decompressobj(), before
    while length > 0 and not inflater.eof and (data := read(min(length, _CHUNK))):
        length -= len(data)
        while data and not inflater.eof:
            check_size(place, size := size + len(inflater.decompress(data, _CHUNK)))
            data = inflater.unconsumed_tail
    return size


def library(place: str, module: str, kind: str, extra: str) -> Any:
    """Import a format's library, or say how to install it."""
    try:
        return import_module(module)
    except ModuleNotFoundError:
        raise InputError(
            f'{place}: is {kind}, which needs {module}. In coldloop\'s folder, run: pip install ".[{extra}]"'
        ) from None


@contextmanager
def refusing(place: str, kind: str) -> Iterator[None]:
    """Turn whatever a format's library raises for a damaged file into a message."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except Exception as error:
        reason = (str(error).strip() or type(error).__name__).splitlines()[0][:120].rstrip(".")
        raise InputError(f"{place}: is {kind} that cannot be read ({reason}). Save or copy it again.") from None
