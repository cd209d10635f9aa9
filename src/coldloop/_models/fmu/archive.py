"""An FMU's file: whether it can run on this host, unpacking it, and building it from its sources."""

import hashlib
import io
import os
import platform
import re
import shutil
import subprocess
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from coldloop._base.cache import cache_home
from coldloop._base.errors import InputError

MAX_UNPACKED_MB, MAX_DESCRIPTION_MB, MAX_FILES = 2000, 200, 100_000
DESCRIPTION = "modelDescription.xml"
_BUILD_S = 540


class SourceFile(NamedTuple):
    """A file to compile."""

    name: str
    flags: tuple[str, ...] = ()


def require_fmpy() -> Any:
    """Return the library."""
    try:
        import fmpy
    except ImportError:
        raise InputError("An FMU needs FMPy. In coldloop's folder, run: pip install '.[fmu]'") from None
    return fmpy


@contextmanager
def opened(path: Path) -> Iterator[zipfile.ZipFile]:
    """Yield the archive, if it is an FMU within the limits. Python unpacks no entry past its declared size."""
    try:
        with zipfile.ZipFile(path) as archive:
            sizes = {_name_of(entry): entry.file_size for entry in archive.infolist()}
            if DESCRIPTION not in sizes:
                is_nested = any(name.endswith(f"/{DESCRIPTION}") for name in sizes)
                advice = "Zip the folder's contents, not the folder." if is_nested else "Export it again."
                raise InputError(f"{path}: has no {DESCRIPTION} at its top, so it is no FMU. {advice}")
            for amount, limit, what in (
                (sum(entry.file_size for entry in archive.infolist()) / 1e6, MAX_UNPACKED_MB, "MB when unpacked"),
                (sizes[DESCRIPTION] / 1e6, MAX_DESCRIPTION_MB, f"MB in its {DESCRIPTION}"),
                (len(sizes), MAX_FILES, "files"),
            ):
                if amount > limit:
                    raise InputError(f"{path}: has {amount:,.0f} {what}, over the limit of {limit:,}. Export less.")
            yield archive
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError) as error:
        raise InputError(
            f"{path}: is not a whole ZIP archive, as an FMU must be ({error}). Export or copy it again."
        ) from None
    except OSError as error:
        raise InputError(
            f"{path}: cannot be read or unpacked ({error.strerror}). Check the path, and the room in TMPDIR."
        ) from None


def _name_of(entry: zipfile.ZipInfo) -> str:
    """Some tools write Windows' separators, or begin with ./"""
    return entry.filename.replace("\\", "/").removeprefix("./")


def entry_of(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo | None:
    """Find a file by its name in the standard's form."""
    return next((entry for entry in archive.infolist() if _name_of(entry) == name), None)


def open_within(path: Path, archive: zipfile.ZipFile, file: Path) -> IO[bytes]:
    """Open any file, as if the FMU were a folder."""
    inside, root = (Path(os.path.realpath(name)) for name in (file, path))
    if inside.is_relative_to(root) and (entry := entry_of(archive, inside.relative_to(root).as_posix())):
        return io.BytesIO(archive.read(entry))
    return file.open("rb")


def binary_name(version: int, identifier: str) -> str:
    """Where an FMU keeps its library for this host."""
    fmpy = require_fmpy()
    return (
        f"binaries/{fmpy.platform if version == 2 else fmpy.platform_tuple}/{identifier}{fmpy.sharedLibraryExtension}"
    )


def platforms_in(archive: zipfile.ZipFile) -> list[str]:
    """The folders of its binaries."""
    paths = (PurePosixPath(_name_of(entry)).parts for entry in archive.infolist() if not entry.is_dir())
    return sorted({parts[1] for parts in paths if len(parts) > 2 and parts[0] == "binaries"})


def unpack(path: Path, folder: Path, with_sources: bool) -> None:
    """Unpack what a run needs."""
    with opened(path) as archive:
        for entry in archive.infolist():
            parts = PurePosixPath(name := _name_of(entry)).parts
            if name.startswith("/") or ".." in parts:
                raise InputError(f"{path}: has the file {name!r}, which lies outside it. Export it again.")
            if parts and parts[0] != "documentation" and (with_sources or parts[0] != "sources"):
                target = folder.joinpath(*parts)
                (target if name.endswith("/") else target.parent).mkdir(parents=True, exist_ok=True)
                if not name.endswith("/"):
                    with archive.open(entry) as source, target.open("wb") as copy:
                        shutil.copyfileobj(source, copy)
                    target.chmod(0o700)  # Some FMUs start programs of their own.


def build(path: Path, folder: Path, version: int, identifier: str, files: list[SourceFile]) -> None:
    """Give an unpacked FMU a binary for this host. It is compiled once, and then kept in the cache."""
    target, home = folder / binary_name(version, identifier), cache_home()
    target.parent.mkdir(parents=True, exist_ok=True)
    with path.open("rb") as file:
        key = hashlib.file_digest(file, lambda: hashlib.sha256(repr(files).encode())).hexdigest()[:32]
    kept = home and home / "fmus" / f"{key}-{identifier}-{platform.machine()}.so"
    if kept and kept.is_file():
        shutil.copyfile(kept, target)
        return
    _compile(path, folder / "sources", version, files, target)
    if kept:
        with suppress(OSError):  # Several workers may be building it at once, and each copy must be whole.
            kept.parent.mkdir(parents=True, exist_ok=True)
            Path(shutil.copyfile(target, kept.with_suffix(f".{os.getpid()}"))).replace(kept)


def _compile(path: Path, sources: Path, version: int, files: list[SourceFile], target: Path) -> None:
    headers, objects = Path(require_fmpy().__file__).with_name("c-code"), list[str]()
    # Sources are meant to be linked into a program, so they prefix their functions. Read first, the header does not.
    common = [
        "-O2",
        "-ffp-contract=off",
        "-fPIC",
        "-w",
        "-I.",
        f"-I{headers}",
        "-include",
        f"{headers}/fmi{version}Functions.h",
    ]
    jobs = [file for file in files if not file.name.lower().endswith((".h", ".hpp"))]

    def compiled(name: str, flags: tuple[str, ...]) -> bytes:
        objects.append(f"coldloop-{len(objects)}.o")
        _run(path, sources, ["cc", *common, *flags, "-c", f"./{name}", "-o", objects[-1]])
        return (sources / objects[-1]).read_bytes()

    has_functions = [f"fmi{version}Terminate".encode() in compiled(*job) for job in jobs]
    if not any(has_functions) and (sources / f"fmi{version}Functions.c").is_file():
        compiled(f"fmi{version}Functions.c", ())  # 20-sim leaves it out of its list.
    linker = "cc" if all(name.lower().endswith(".c") for name, _ in jobs) else "c++"
    _run(path, sources, [linker, "-shared", *objects, "-lm", "-o", str(target)])


def _run(path: Path, folder: Path, command: list[str]) -> None:
    failed = f"{path}: has no binary for this host, and its sources"
    if not shutil.which(command[0]):
        raise InputError(f"{failed} need the compiler {command[0]}. On Debian, run: apt install build-essential")
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", timeout=_BUILD_S)
    except (subprocess.TimeoutExpired, OSError) as error:
        raise InputError(f"{failed} did not build ({error}). Export it with a binary for this host.") from None
    if done.returncode:
        lines = done.stderr.splitlines()
        errors = [line for line in lines if re.search("error|undefined", line)] or lines
        raise InputError("\n".join((f"{failed} did not build. Export it with a binary for this host.", *errors[:5])))
