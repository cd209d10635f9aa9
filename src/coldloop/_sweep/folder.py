"""A sweep's folder: whose it is, what its rows were made from, and how many of them can be kept."""

import csv
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

from coldloop._base import VERSION
from coldloop._base.errors import InputError, RunAborted
from coldloop._base.files import write_json
from coldloop._models.user_files import digest_of
from coldloop._sweep.file import SWEEP_FORMAT, Sweep

TABLE, MARKER, PAGE = "cases.csv", "sweep.json", "sweep.html"
_REMEDY = "Choose another --out, or add --overwrite."


class SweepFolder:
    """Refuses a folder that holds anything else under a sweep's names. Nothing is changed before `begin`."""

    def __init__(self, path: Path, sweep: Sweep, fingerprint: str, overwrite: bool) -> None:
        self.path, self._base = path, sweep.folder
        self._marker: dict[str, Any] = {
            "format": SWEEP_FORMAT,
            "coldloop": VERSION,
            "cases": sweep.count,
            "fingerprint": fingerprint,
            "files": {},
        }
        #: Whether the table's rows are run again, because another release made them.
        self.starts_over = False
        self._size, self._lines = 0, 0
        self._status_at = 1 + len(sweep.keys)
        if not overwrite and (taken := [name for name in (MARKER, TABLE, PAGE) if os.path.lexists(path / name)]):
            self._take_over(taken[0])

    def sample_row(self) -> list[str] | None:
        """A row that would be kept, to check the others by: the first that passed, or else the first that failed."""
        for status in ("passed", "failed") if self._lines else ():
            with (self.path / TABLE).open(newline="", encoding="utf-8", errors="replace") as table:
                for row in islice(csv.reader(table), 1, self._lines):
                    if row[self._status_at : self._status_at + 1] == [status]:
                        return row
        return None

    def refusal(self, change: str) -> InputError:
        """The error for rows that are older than a change."""
        return InputError(f"{self.path} holds this sweep before a change to {change}. {_REMEDY}")

    def begin(self) -> int:
        """Cut the table after its last whole row, and return how many rows that leaves."""
        with (self.path / TABLE).open("ab") as table:
            table.truncate(self._size)
        (self.path / PAGE).unlink(missing_ok=True)
        write_json(self.path / MARKER, self._marker)
        return max(self._lines - 1, 0)

    def note(self, files: Mapping[str, str]) -> None:
        """Record what some cases read, before their rows. Raise `RunAborted` if others saw something else."""
        known, count = self._marker["files"], len(self._marker["files"])
        for file, digest in files.items():
            name = os.path.relpath(file, self._base)
            if name not in known:
                known[name] = digest_of(file) or digest  # A cluster's worker may have a stale copy.
            if known[name] != digest:
                raise RunAborted(f"{file} is not the same for all cases. Once it is, run the sweep with --overwrite")
        if len(known) > count:
            write_json(self.path / MARKER, self._marker)

    def _take_over(self, taken: str) -> None:
        saved = None
        with suppress(OSError, ValueError):
            saved = json.loads((self.path / MARKER).read_bytes())
        if not isinstance(saved, dict) or not {"coldloop", "fingerprint"} <= saved.keys():
            raise InputError(f"{self.path / taken} is not from a sweep, and a sweep would replace it. {_REMEDY}")
        if saved | {"files": {}, "coldloop": VERSION} != self._marker or not isinstance(saved.get("files", {}), dict):
            raise InputError(f"{self.path} holds another sweep, or this one before a change. {_REMEDY}")
        if "files" not in saved or saved["coldloop"] != VERSION:
            self.starts_over = True
            return
        for name, digest in saved["files"].items():
            if digest_of(file := os.path.normpath(self._base / name)) != digest:
                raise self.refusal(file)
        self._marker["files"] = saved["files"]
        with suppress(FileNotFoundError), (self.path / TABLE).open("rb") as table:
            for line in table:
                if not line.endswith(b"\n"):
                    break
                if not line.startswith(f"{self._lines - 1},".encode() if self._lines else b"case,"):
                    where = f"{self.path / TABLE}, line {self._lines + 1}"
                    raise InputError(f"{where}: has been edited. Restore it, or add --overwrite.")
                self._size, self._lines = self._size + len(line), self._lines + 1
