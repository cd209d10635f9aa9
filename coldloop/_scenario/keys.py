"""The letter case of a scenario's keys: coldloop's own have none, and the user's names keep theirs."""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from os import PathLike, fspath
from typing import Any

from coldloop._scenario.own_tables import WiredInput
from coldloop._scenario.references.table import SOURCES, Reference
from loop_base.errors import InputError
from loop_base.names import find_name

_PARAMETERS, _SETTINGS = ("plant", "parameters"), ("controller", "settings")
#: The tables whose keys are a model's names, which may hold dots; each with the keys that an entry's own table has.
_MODEL_TABLES: dict[tuple[str, ...], Collection[str]] = {
    _PARAMETERS: (),
    _SETTINGS: (),
    ("controller", "inputs"): WiredInput.model_fields,
}
#: The tables whose keys are the user's names.
_NAME_TABLES = {
    *(("plant", table) for table in ("sensors", "actuators", "outputs")),
    *(
        *_MODEL_TABLES,
        ("controller", "outputs"),
        ("controller", "excite"),
        ("link", "safe"),
        ("faults",),
        ("reference",),
    ),
}
_LIMIT_KEYS = ("signal", "minus", "min", "max", "start_s", "end_s", "answered_only")


def _spelt(key: object, parents: tuple[str, ...]) -> str:
    word = str(key).strip()
    is_a_name = parents in _NAME_TABLES or (parents[:1] == ("requirements",) and word.lower() not in _LIMIT_KEYS)
    return word if is_a_name else word.lower()


@lru_cache(1024)  # A sweep sets the same keys in every case.
def spelt_path(dotted_key: str) -> tuple[str, ...]:
    """The parts of a dotted key, with coldloop's own in lower case."""
    path: tuple[str, ...] = ()
    parts = dotted_key.split(".")
    while parts and path not in _MODEL_TABLES:
        path += (_spelt(parts.pop(0), path),)
    if parts:
        own = (
            (parts.pop().strip().lower(),)
            if len(parts) > 1 and parts[-1].strip().lower() in _MODEL_TABLES[path]
            else ()
        )
        name = ".".join(parts).strip()
        path += (name[1:-1] if len(name) > 2 and name[0] == name[-1] == '"' else name, *own)
    return path


def _entries(table: Mapping[Any, Any], own_keys: Collection[str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML takes a name with dots, unless it is in quotes, for tables within tables."""
    for key, item in table.items():
        if isinstance(item, Mapping) and item and not any(str(inner).lower() in own_keys for inner in item):
            yield from _entries(item, own_keys, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", item


def normalised(value: Any, origin: str, parents: tuple[str, ...] = ()) -> Any:
    """Fold the case of coldloop's keys, and turn what Python callers pass into what TOML would give."""
    if type(value) in (float, int, str, bool):
        return value
    if isinstance(value, Mapping):
        table = {}
        for key, item in _entries(value, _MODEL_TABLES[parents]) if parents in _MODEL_TABLES else value.items():
            if (word := _spelt(key, parents)) in table:
                raise InputError(f"{origin}{'.'.join((*parents, word))}: is given twice, in different case. Keep one.")
            table[word] = normalised(item, origin, (*parents, word))
        return table
    if isinstance(value, list | tuple):
        return [normalised(item, origin, parents) for item in value]
    if isinstance(value, PathLike):
        return fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _opened(path: tuple[str, ...], bare: object) -> dict[str, Any]:
    """The table that takes the place of a value. A controller's wiring keeps the name that it stood for."""
    key = {"controller.inputs": "signal", "controller.outputs": "variable"}.get(".".join(path[:2]))
    return {key: bare} if key and isinstance(bare, str) else {}


def override(data: dict[str, Any], key: str, value: object, overrides: Mapping[str, object], origin: str) -> None:
    """Set a dotted key. A name that the scenario has in another case is taken to be that one."""
    path, table = spelt_path(key), data
    for parent in path[:-1]:
        if not isinstance(table.get(parent := find_name(parent, table) or parent), dict):
            table[parent] = _opened(path, table.get(parent))
        table = table[parent]
    parents, leaf = path[:-1], path[-1]
    if parents[:1] == ("reference",) and len(parents) == 2 and leaf in SOURCES and leaf not in table:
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
    if parents in _MODEL_TABLES:
        # It replaces the scenario's elements of the same array, and comes after any other spelling of itself.
        overridden = {".".join(spelt_path(other)).lower() for other in overrides}
        for other in list(table):
            is_element = other.lower().startswith(f"{known.lower()}[")
            if (is_element and ".".join((*parents, other)).lower() not in overridden) or (
                other == known and "[" in known
            ):
                del table[other]
    table[known] = normalised(value, origin, path)
