"""Tells a user's own files from those of Python, its libraries and coldloop."""

import hashlib
import os
import sys
import sysconfig
from functools import cache, lru_cache
from pathlib import Path

from loop_base import PACKAGES

OUR_FOLDER = str(Path(__file__).parent.parent)


@cache
def is_library_folder(folder: str) -> bool:
    """Whether an entry of ``sys.path`` holds Python itself, or installed packages."""
    path = Path(folder)
    is_pythons = path.is_relative_to(sysconfig.get_path("stdlib")) or path.suffix in (".zip", ".egg")
    return is_pythons or path.name in ("site-packages", "dist-packages") or any(path.glob("*.dist-info"))


@cache
def _not_own() -> tuple[str, ...]:
    ours = (str(Path(OUR_FOLDER, package)) for package in PACKAGES)
    return ("<", *(folder + os.sep for folder in (*ours, *filter(is_library_folder, filter(None, sys.path)))))


def is_own(file: str | None) -> bool:
    """Whether a file is the user's."""
    return bool(file) and not str(file).startswith(_not_own()) and "/site-packages/" not in str(file)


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
