"""The keys that name files, for those who give a scenario's values from a folder of their own."""

import os
from collections.abc import Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from coldloop._models.kinds import file_of, located


def found_in(folder: Path, key: str, value: Any) -> Any:
    """Return a dotted key's value, with the whole path of each model, log and base in it that the folder holds.

    The key of a whole scenario is empty. Any other file is left to be looked for in the working folder.
    """
    if type(value) in (int, float):  # Most of what a sweep gives, in each of its cases.
        return value
    path = [part.strip().lower() for part in key.split(".")]
    if isinstance(value, Mapping) and (len(path) < 3 or path[0] == "stimulus"):
        return {inner: found_in(folder, f"{key}.{inner}".removeprefix("."), item) for inner, item in value.items()}
    if not isinstance(value, str | PathLike):
        return value
    for given in (fspath(value), fspath(value).replace("\\", "/")):
        if path == ["plant", "model"]:
            if (source := file_of(given)) is None:
                return located(given, folder)
        elif path == ["extends"] or (len(path) > 2 and path[0] in ("reference", "stimulus") and path[-1] == "file"):
            source = given
        else:
            break
        if os.path.exists(folder / source):  # noqa: PTH110  It does not raise for a name that is too long.
            return str(folder / given)
    return value
