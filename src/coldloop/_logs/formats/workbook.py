"""Excel and OpenDocument workbooks, through calamine. Each sheet is then read as a table of text."""

import json
import math
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from coldloop._base.errors import InputError, suggest
from coldloop._logs.files import CALLED, MAX_LOG_MB, check_size, library, refusing
from coldloop._logs.formats import sheets_as_text
from coldloop._logs.names import NoSuchColumn, matches, number_of
from coldloop._logs.series import Listing, Reading, Series, key
from coldloop._logs.text.table import TextLog

_KIND = CALLED["workbook"]


class Workbook:
    """Without a choice of sheet, the only one that has the columns is read."""

    def __init__(self, place: str, path: Path, how: Reading, folder: Path) -> None:
        self._place = place
        names = _write_sheets(place, path, folder, how.decimal or ".")
        chosen = range(len(names)) if how.sheet is None else [_sheet(place, how.sheet, names)]
        self._sheets = {names[i]: TextLog(f"{place}, sheet {names[i]!r}", folder / str(i), how, "\t") for i in chosen}

    def read(self, columns: Sequence[str]) -> list[Series]:
        """Read the channels with these names or numbers."""
        found: dict[str, list[Series] | InputError] = {}
        lacks = []
        for name, sheet in self._sheets.items():
            try:
                found[name] = sheet.read(columns)
            except NoSuchColumn as error:
                lacks.append(error)
            except InputError as error:
                found[name] = error
            if len(found) > 1:
                first, second = found
                raise InputError(
                    f"{self._place}: the sheets {first!r} and {second!r} both have those columns. "
                    f"Choose one with {key('sheet', 'NAME')}."
                )
        if not found:
            lacks.sort(key=lambda error: ("Did you mean" not in str(error), "no header" in str(error)))
            raise lacks[0] if lacks else InputError(f"{self._place}: has no sheet of cells. Give another file.")
        (result,) = found.values()
        if isinstance(result, InputError):
            raise result
        return result

    def survey(self) -> list[Listing]:
        """List the channels of each sheet."""
        listings = []
        for name, sheet in self._sheets.items():
            try:
                listings += sheet.survey()
            except InputError as error:
                title = f"{self._place}, sheet {name!r}"
                listings.append(Listing(title, notes=[str(error).removeprefix(title).lstrip(":, ")]))
        return listings


def _sheet(place: str, wanted: str, names: list[str]) -> int:
    if found := matches(wanted, names):
        return found[0]
    if 1 <= (number := number_of(wanted) or 0) <= len(names):
        return number - 1
    raise InputError(f"{place}: has no sheet {wanted!r}. {suggest(wanted, names)}")


def _write_sheets(place: str, path: Path, folder: Path, mark: str) -> list[str]:
    import zipfile

    with refusing(place, _KIND), path.open("rb") as file:
        if file.read(2) == b"PK":
            with zipfile.ZipFile(file) as archive:
                check_size(place, sum(member.file_size for member in archive.infolist()))
                if damaged := archive.testzip():
                    raise ValueError(f"its part {damaged} is damaged")
    library(place, "python_calamine", _KIND, "excel")
    command = [sys.executable, "-P", sheets_as_text.__file__, str(path), str(folder), mark, str(MAX_LOG_MB * 10**6)]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace")
    if done.returncode == sheets_as_text.TOO_LARGE:
        check_size(place, math.inf)
    if done.returncode == sheets_as_text.UNREADABLE:
        with refusing(place, "a workbook or another Office file"):
            raise ValueError(done.stdout)
    if done.returncode:
        raise InputError(
            f"{place}: there is not enough memory to read this workbook. Delete any cells far from its table, "
            "or save the sheet as CSV."
        )
    return list(json.loads((folder / "names").read_text(encoding="utf-8")))
