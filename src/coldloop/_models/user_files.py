"""Tells a user's own files from those of Python, its libraries and coldloop."""

import hashlib
import os
import sys
import sysconfig
from functools import cache, lru_cache
from pathlib import Path

OUR_FOLDER = str(Path(__file__).parents[2])


@cache
def is_library_folder(folder: str) -> bool:
    """Whether an entry of ``sys.path`` is where Python keeps itself, or its installed packages."""
    path = Path(folder)
    is_pythons = path.is_relative_to(sysconfig.get_path("stdlib")) or path.suffix in (".zip", ".egg")
    return is_pythons or path.name in ("site-packages", "dist-packages")


def _installed_in(folder: str) -> set[str]:
    """How the paths of libraries in a folder begin. ``pip install --target`` may put them among the user's files."""
    if is_library_folder(folder):
        return {folder + os.sep}
    lists = [record.read_text(errors="replace") for record in Path(folder).glob("*.dist-info/RECORD")]
    tops = {"".join(line.partition(",")[0].partition("/")[:2]) for text in lists for line in text.split()}
    return {f"{folder}{os.sep}{top}" for top in tops if top.endswith(("/", ".py", ".so"))}


@cache
def library_paths() -> tuple[str, ...]:
    """How the paths of files that are not the user's begin."""
    ours = (str(Path(OUR_FOLDER, package)) + os.sep for package in ("coldloop", "pytest_coldloop"))
    return ("<", *ours, *(start for folder in sys.path if folder for start in _installed_in(folder)))


def is_user_file(file: str | None) -> bool:
    """Whether a file is the user's."""
    return bool(file) and not str(file).startswith(library_paths()) and "/site-packages/" not in str(file)


def digest_of(file: str) -> str:
    """Changes with the file's content. Empty if it is not there."""
    try:
        facts = Path(file).stat()
        return _digest(file, facts.st_ctime_ns, facts.st_size) if Path(file).is_file() else ""
    except OSError:
        return ""


@lru_cache(1024)
def _digest(file: str, *_version: int) -> str:
    with Path(file).open("rb") as content:
        return hashlib.file_digest(content, "sha256").hexdigest()
