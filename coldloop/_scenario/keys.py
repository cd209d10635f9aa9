"""The letter case of a scenario's keys: coldloop's own have none, and the user's names keep theirs."""

from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any

from coldloop._scenario.schema import Reference
from loop_base.errors import InputError
from loop_base.names import find_name

_PARAMETERS, _SETTINGS = ("plant", "parameters"), ("controller", "settings")
#: The tables whose keys are the user's names.
_NAME_TABLES = {
    *(("plant", table) for table in ("sensors", "actuators", "outputs")),
    *(_PARAMETERS, _SETTINGS, ("controller", "excite"), ("link", "safe"), ("faults",), ("reference",)),
}
_LIMIT_KEYS = ("signal", "minus", "min", "max", "start_s", "end_s", "answered_only")


def _spelt(key: object, parents: tuple[str, ...]) -> str:
    word = str(key).strip()
    is_a_name = parents in _NAME_TABLES or (parents[:1] == ("requirements",) and word.lower() not in _LIMIT_KEYS)
    return word if is_a_name else word.lower()


def spelt_path(dotted_key: str) -> tuple[str, ...]:
    """The parts of a dotted key, with coldloop's own in lower case."""
    path: tuple[str, ...] = ()
    for part in dotted_key.split("."):
        path += (_spelt(part, path),)
    return path


def normalised(value: Any, origin: str, parents: tuple[str, ...] = ()) -> Any:
    """Fold the case of coldloop's keys, and turn what Python callers pass into what TOML would give."""
    if isinstance(value, Mapping):
        table = {}
        for key, item in value.items():
            if (word := _spelt(key, parents)) in table:
                raise InputError(f"{origin}{'.'.join((*parents, word))}: is given twice, in different case. Keep one.")
            table[word] = normalised(item, origin, (*parents, word))
        return table
    if isinstance(value, list | tuple):
        return [normalised(item, origin, parents) for item in value]
    if isinstance(value, PathLike):
        return fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def override(data: dict[str, Any], key: str, value: object, overrides: Mapping[str, object], origin: str) -> None:
    """Set a dotted key. A name that the scenario has in another case is taken to be that one."""
    path, table = spelt_path(key), data
    for parent in path[:-1]:
        if not isinstance(table.get(parent := find_name(parent, table) or parent), dict):
            table[parent] = {}
        table = table[parent]
    parents, leaf = path[:-1], path[-1]
    if parents[:1] == ("reference",) and leaf in ("points", "file") and leaf not in table:
        # A new source replaces the scenario's, along with the keys that described the old one.
        for other in Reference.model_fields:
            if ".".join([*parents, other]).lower() not in map(str.lower, overrides):
                table.pop(other, None)
    # Only the model knows whether its M is its m, so parameters stay apart until it is loaded.
    known = leaf if parents == _PARAMETERS else find_name(leaf, table) or leaf
    if parents == _SETTINGS and known != leaf and known == known.lower():
        # With its capitals, the setting answers to both spellings.
        renamed = {leaf if name == known else name: item for name, item in table.items()}
        table.clear()
        table.update(renamed)
        known = leaf
    table[known] = normalised(value, origin, path)
