"""A program that writes a workbook's sheets into a folder, as text with tabs between the cells.

It runs in a subprocess, because calamine ends its process if a sheet needs more memory than there is, as one
with a stray cell in its far corner does. It imports nothing of coldloop's.
"""

import csv
import json
import sys
from contextlib import suppress
from datetime import timedelta
from pathlib import Path

TOO_LARGE, UNREADABLE = 3, 4
_MEMORY_BYTES = 2_000_000_000


def _text(cell: object, mark: str) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0").replace(".", mark)
    if isinstance(cell, bool):
        return str(int(cell))
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return " ".join(str(cell).split())


def _write(path: Path, folder: Path, mark: str, limit: int) -> int:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with path.open("rb") as source:  # As a stream, so that its content says what it is, and not its suffix.
        workbook = CalamineWorkbook.from_filelike(source)
    names = [sheet.name for sheet in workbook.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    for number, name in enumerate(names):
        sheet = workbook.get_sheet_by_name(name)
        with (folder / str(number)).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows() if sheet.end else ():
                margin = [""] * ((sheet.end or (0, 0))[1] + 1 - len(row))
                if (limit := limit - writer.writerow(margin + [_text(cell, mark) for cell in row])) < 0:
                    return TOO_LARGE
    (folder / "names").write_text(json.dumps(names), encoding="utf-8")
    return 0


def _main() -> int:
    if sys.platform == "linux":
        import resource

        with suppress(ValueError):  # A lower limit is already set.
            resource.setrlimit(resource.RLIMIT_AS, (_MEMORY_BYTES, _MEMORY_BYTES))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    try:
        return _write(Path(sys.argv[1]), Path(sys.argv[2]), sys.argv[3], int(sys.argv[4]))
    except MemoryError:
        return 1
    except BaseException as error:  # A panic in calamine is no Exception.
        print(error)
        return 1 if "limit exceeded" in str(error) else UNREADABLE


if __name__ == "__main__":
    sys.exit(_main())
