"""Merges a scenario's tables into those of the scenario that it ``extends``."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from coldloop._base.errors import InputError
from coldloop._base.names import find_name
from coldloop._scenario.keys import PARAMETERS, PROFILE_TABLES, KeyPath, leaves, normalised
from coldloop._scenario.overrides import removes
from coldloop._scenario.references.table import SOURCES, keys_of_source
from coldloop._scenario.schema import path_in

MAX_BASES = 16
_SIGNAL_TABLES, _CONVERTER_KEYS = (("plant", "sensors"), ("plant", "actuators")), {"type", "bits", "resolution"}
#: By each dotted key in lower case, the file that gave it. None stands for the scenario itself.
Files = dict[str, Path | None]


def with_bases(
    data: dict[str, Any], path: Path | None, read: Callable[[Path], Mapping[str, Any]]
) -> tuple[dict[str, Any], Files]:
    """Return the merged tables, and where their keys are from; or for a scenario with no base, itself and nothing."""
    if "extends" not in data:
        return data, {}
    chain: list[tuple[Path | None, dict[str, Any]]] = [(None, data)]
    seen = {path.resolve()} if path else set()
    while (name := data.pop("extends", None)) is not None:
        where = f"{path}: extends" if path else "extends"
        if not isinstance(name, str) or not name.strip() or "\0" in name:
            raise InputError(f'{where}: should name one scenario, as in extends = "base.toml".')
        path = path_in(path.parent if path else Path(), name)
        try:
            tables = read(path)
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        if not tables:
            raise InputError(f"{where}: {path} is empty. Save or copy it again.")
        if path.resolve() in seen:
            raise InputError(f"{where}: {path} extends this file in turn. Remove one of the two keys.")
        if len(chain) > MAX_BASES:
            raise InputError(f"{where}: a scenario may have {MAX_BASES} bases in a row, so merge some of them.")
        seen.add(path.resolve())
        chain.append((path, data := normalised(tables, f"{path}: ")))
    merged, files = dict[str, Any](), Files()
    for file, tables in reversed(chain):
        files |= {".".join(key).lower(): file for key, _ in leaves(tables)}
        _merge(merged, tables, ())
    return merged, files


def _merge(base: dict[str, Any], own: Mapping[str, Any], parents: KeyPath) -> None:
    if parents[:-1] in PROFILE_TABLES and (source := next((key for key in SOURCES if key in own), None)):
        for key in keys_of_source(base, source):
            del base[key]
    elif parents[:-1] == ("faults",) and str(own.get("kind", kind := base.get("kind"))).lower() != str(kind).lower():
        base.clear()
    elif parents[:-1] in _SIGNAL_TABLES and not _CONVERTER_KEYS.isdisjoint(own):
        for key in _CONVERTER_KEYS.intersection(base):
            del base[key]
    for key, value in own.items():
        # Only the model knows whether its M is its m.
        known = key if parents == PARAMETERS else find_name(key, base) or key
        if isinstance(old := base.get(known), dict) and isinstance(value, dict):
            _merge(old, value, (*parents, key))
        elif removes(value, old, parents):
            del base[known]
        else:
            base[known] = value
