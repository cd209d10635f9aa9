"""Applies overrides to a scenario's tables, and says what they removed on the way."""

from collections.abc import Iterator, Mapping
from typing import Any

from coldloop._base.names import find_name
from coldloop._scenario.keys import (
    MODEL_TABLES,
    PARAMETERS,
    PROFILE_TABLES,
    SETTINGS,
    KeyPath,
    leaves,
    normalised,
    spelt_path,
)
from coldloop._scenario.references.table import SOURCES, keys_of_source
from coldloop._scenario.requirements.over_time import kind_of

_OF_ENTRIES = {("faults",), *PROFILE_TABLES, *(("plant", table) for table in ("sensors", "actuators", "outputs"))}


def apply_overrides(
    data: dict[str, Any], overrides: Mapping[str, object], origin: str
) -> tuple[frozenset[KeyPath], tuple[str, ...]]:
    """Change ``data``. Return the paths that were set, in lower case, and the notes."""
    changes: list[tuple[KeyPath, Any]] = []
    for key, value in overrides.items():
        path = spelt_path(str(key))
        changes += _merged(path, normalised(value, origin, path))
    overridden = frozenset(_lower(path) for path, _ in changes)
    notes, earlier = [], dict[KeyPath, object]()
    for path, value in changes:
        if removed := _set(data, path, value, overridden):
            notes.append(f"The override of {'.'.join(path)} removed {', '.join(removed)}.")
        elif path in earlier and earlier[path] != value:
            notes.append(f"{'.'.join(path)} is overridden twice, and only the last value counts.")
        earlier[path] = value
    return overridden, tuple(notes)


def removes(value: object, old: object, parents: KeyPath) -> bool:
    """``NAME = false`` removes a named entry, such as a fault, in an override and in a scenario that extends."""
    if value is not False or not isinstance(old, dict):
        return False
    return parents in _OF_ENTRIES or (parents == ("requirements",) and bool(kind_of(old)))


def _lower(path: KeyPath) -> KeyPath:
    return tuple(part.lower() for part in path)


def _merged(path: KeyPath, value: Any) -> Iterator[tuple[KeyPath, Any]]:
    """A top-level table stands for its entries. In that of requirements, a figure's whole path is one entry's name."""
    if len(path) > 1 or not isinstance(value, dict) or not value:
        yield path, value
        return
    for key, item in value.items():
        is_group = path == ("requirements",) and isinstance(item, dict) and not kind_of(item)
        yield from leaves({key: item}, path) if is_group else [((*path, key), item)]


def _set(data: dict[str, Any], path: KeyPath, value: Any, overridden: frozenset[KeyPath]) -> list[str]:
    """Return the keys that are lost by it. A name that the scenario has in another case is taken to be that one."""
    parents, leaf, table, removed = path[:-1], path[-1], data, []
    for depth, parent in enumerate(parents, 1):
        if not isinstance(bare := table.get(parent := find_name(parent, table) or parent), dict):
            table[parent] = _opened(path, bare)
            if bare is not None and bare is not False and not table[parent]:
                removed.append(f"{'.'.join(path[:depth])} = {repr(bare)[:60]}")
        table = table[parent]
    if parents[:-1] in PROFILE_TABLES and leaf in SOURCES:
        removed += _remove_source(table, path, overridden)
    # Only the model knows whether its M is its m, so parameters stay apart until it is loaded.
    known = leaf if parents == PARAMETERS else find_name(leaf, table) or leaf
    if parents == SETTINGS and known != leaf and known == known.lower():
        # With its capitals, the setting answers to both spellings.
        renamed = {leaf if name == known else name: item for name, item in table.items()}
        table.clear()
        table.update(renamed)
        known = leaf
    if parents in MODEL_TABLES:
        # It replaces the scenario's elements of the same array, and comes after any other spelling of itself.
        for other in list(table):
            is_element = other.lower().startswith(f"{known.lower()}[")
            if (is_element and _lower((*parents, other)) not in overridden) or (other == known and "[" in known):
                del table[other]
    old = table.get(known)
    if removes(value, old, parents):
        del table[known]
    else:
        table[known] = value
    return removed if value is False else [*removed, *_lost(path, old, value)]


def _opened(path: KeyPath, bare: object) -> dict[str, Any]:
    """The table that takes the place of a value. A controller's wiring keeps the name that it stood for."""
    key = {"controller.inputs": "signal", "controller.outputs": "variable"}.get(".".join(path[:2]))
    return {key: bare} if key and isinstance(bare, str) else {}


def _remove_source(table: dict[str, Any], path: KeyPath, overridden: frozenset[KeyPath]) -> list[str]:
    parents = path[:-1]
    old = [key for key in keys_of_source(table, path[-1]) if _lower((*parents, key)) not in overridden]
    for key in old:
        del table[key]
    return [".".join((*parents, key)) for key in old if key in ("unit", "sine", "chirp")]


def _lost(path: KeyPath, old: object, new: object) -> Iterator[str]:
    """The keys of a table that its replacement does not have."""
    if not isinstance(old, dict):
        return
    if not isinstance(new, dict):
        yield from (".".join(inner) for inner, _ in leaves(old, path))
        return
    for key, item in old.items():
        if (found := find_name(key, new)) is None:
            yield ".".join((*path, key))
        else:
            yield from _lost((*path, key), item, new[found])
