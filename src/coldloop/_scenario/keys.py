"""The letter case of a scenario's keys: coldloop's own have none, and the user's names keep theirs."""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from itertools import chain
from os import PathLike, fspath
from typing import Any

from coldloop._base.errors import InputError
from coldloop._scenario.references.table import StimulusTable
from coldloop._scenario.user_tables import WiredInput

#: A key's parts. A part may itself hold dots.
KeyPath = tuple[str, ...]

#: Far more than any scenario needs, and far less than Python's stack holds.
MAX_DEPTH = 64
PARAMETERS, SETTINGS = ("plant", "parameters"), ("controller", "settings")
#: The tables whose keys are a model's names, which may hold dots; each with the keys that an entry's own table has.
MODEL_TABLES: dict[KeyPath, Collection[str]] = {
    PARAMETERS: (),
    SETTINGS: (),
    ("controller", "inputs"): WiredInput.model_fields,
}
#: The tables whose entries are courses over time.
PROFILE_TABLES = (("reference",), ("stimulus",))
#: The tables whose keys are the user's names.
_NAME_TABLES = {
    *(("plant", table) for table in ("sensors", "actuators", "outputs")),
    *MODEL_TABLES,
    *(("controller", table) for table in ("outputs", "excite")),
    ("link", "safe"),
    ("faults",),
    *PROFILE_TABLES,
}
_PLAIN = (float, int, str, bool)
_LIMIT_KEYS = ("signal", "minus", "min", "max", "start_s", "end_s", "answered_only")


def _spelt(key: object, parents: KeyPath) -> str:
    word = str(key).strip()
    is_a_name = parents in _NAME_TABLES or (parents[:1] == ("requirements",) and word.lower() not in _LIMIT_KEYS)
    return word if is_a_name else word.lower()


def _stimulus_name(parts: list[str]) -> str:
    """Take it off the parts. With dots, it is in quotes, or else ends before the first of a stimulus's own keys."""
    quoted = (i + 1 for i, part in enumerate(parts) if parts[0].startswith('"') and part.endswith('"'))
    bare = (i for i, part in enumerate(parts) if i and part.strip().lower() in StimulusTable.model_fields)
    name = ".".join(parts[: (end := next(chain(quoted, bare), 1))])
    del parts[:end]
    return name.strip().strip('"')


@lru_cache(1024)  # A sweep sets the same keys in every case.
def spelt_path(dotted_key: str) -> KeyPath:
    """The parts of a dotted key, with coldloop's own in lower case."""
    path: KeyPath = ()
    parts = dotted_key.split(".")
    while parts and path not in MODEL_TABLES and len(path) <= MAX_DEPTH:
        path += (_stimulus_name(parts) if path == ("stimulus",) else _spelt(parts.pop(0), path),)
    if len(path) > MAX_DEPTH:
        return (*path, *parts)
    if parts:
        own = (
            (parts.pop().strip().lower(),) if len(parts) > 1 and parts[-1].strip().lower() in MODEL_TABLES[path] else ()
        )
        name = ".".join(parts).strip()
        path += (name[1:-1] if len(name) > 2 and name[0] == name[-1] == '"' else name, *own)
    return path


def leaves(table: Mapping[str, Any], parents: KeyPath = ()) -> Iterator[tuple[KeyPath, Any]]:
    """Yield each value that is no table, or an empty one, with its path."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from leaves(value, (*parents, key))
        else:
            yield (*parents, key), value


def _entries(table: Mapping[Any, Any], own_keys: Collection[str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML takes a name with dots, unless it is in quotes, for tables within tables."""
    for key, item in table.items():
        if isinstance(item, Mapping) and item and not any(str(inner).lower() in own_keys for inner in item):
            yield from _entries(item, own_keys, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", item


def check_depth(value: object, origin: str, path: KeyPath = ()) -> None:
    """Refuse tables or lists that are nested without end, before anything recurses into them."""
    if len(path) > MAX_DEPTH:
        key = ".".join(filter(None, path[:3]))[:60]
        raise InputError(f"{origin}{key}...: is nested over {MAX_DEPTH} deep. Check its dots and brackets.")
    if type(value) in _PLAIN:
        return
    if isinstance(value, list | tuple):
        for item in value:
            if type(item) not in _PLAIN:
                check_depth(item, origin, (*path, ""))
    elif isinstance(value, Mapping):
        for word, item in value.items():
            if type(item) not in _PLAIN:
                check_depth(item, origin, (*path, str(word)))


def normalised(value: Any, origin: str, parents: KeyPath = ()) -> Any:
    """Fold the case of coldloop's keys, and turn what Python callers pass into what TOML would give."""
    check_depth(value, origin, parents)
    return _normalised(value, origin, parents)


def _normalised(value: Any, origin: str, parents: KeyPath) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, Mapping):
        table = {}
        for key, item in _entries(value, MODEL_TABLES[parents]) if parents in MODEL_TABLES else value.items():
            if (word := _spelt(key, parents)) in table:
                raise InputError(f"{origin}{'.'.join((*parents, word))}: is given twice, in different case. Keep one.")
            table[word] = _normalised(item, origin, (*parents, word))
        return table
    if isinstance(value, list | tuple):
        return [_normalised(item, origin, parents) for item in value]
    if isinstance(value, PathLike):
        return fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value
