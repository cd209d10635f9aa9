"""Says what is wrong with a table in the user's terms, and where its key came from."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from coldloop._base.errors import suggest


@dataclass(frozen=True)
class Origin:
    """A scenario's file, and which of its keys were overridden."""

    path: Path | None = None
    #: The parts of each key, in lower case.
    overridden: frozenset[tuple[str, ...]] = frozenset()
    #: What the overrides removed.
    notes: tuple[str, ...] = ()
    #: What to put before an overridden key in a message.
    overrider: str = ""
    #: If it extends another: by each dotted key in lower case, the base that gave it, or None for its own.
    files: Mapping[str, Path | None] = field(default_factory=dict)

    def __deepcopy__(self, _memo: object) -> Self:
        return self  # Pydantic copies a default for every scenario, and a sweep makes thousands.

    def is_overridden(self, key: str) -> bool:
        """Whether a key, a table around it, or a key within it was."""
        key, others = key.lower(), map(".".join, self.overridden)
        return any(f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}.") for other in others)

    def is_from_override(self, path: Sequence[str]) -> bool:
        """Whether an override gave this very value. One that spells its key with other tables did not."""
        parts = tuple(part.lower() for part in path)
        return any(parts[: len(other)] == other for other in self.overridden)

    def file_of(self, key: str) -> Path | None:
        """The base that gave a key, or all of a table; or else its own file."""
        key = key.lower().partition("[")[0]
        while self.files and key:
            if found := {file for other, file in self.files.items() if f"{other}.".startswith(f"{key}.")}:
                return (found.pop() if len(found) == 1 else None) or self.path
            key = key.rpartition(".")[0]
        return self.path

    def sentence(self, key: str, problem: str) -> str:
        """Name the key and where it came from, then the problem."""
        where = self.overrider if self.is_overridden(key) else f"{file}: " if (file := self.file_of(key)) else ""
        return f"{where}{key}{': ' * bool(key)}{problem}"


def describe(details: ErrorDetails, root: type[BaseModel]) -> tuple[str, str]:
    """Turn one of Pydantic's errors into a dotted key and a sentence."""
    location, kind = details["loc"], details["type"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if kind == "extra_forbidden":
        if (word := str(location[-1])) == "extends":
            return key, "belongs at the top of the scenario's file, before its first table. Move it there."
        elsewhere = [path for path in _all_keys(root) if path.endswith(f".{word}")]
        if len(elsewhere) == 1:
            return key, f"unknown key. Did you mean {elsewhere[0]!r}?"
        return key, f"unknown key. {suggest(word, _table_at(root, location[:-1]).model_fields)}"
    if kind == "value_error":
        return key, f"{details['ctx']['error']}."
    if kind == "model_type" and details["input"] is False and len(location) > 1:
        return key, "is not in the scenario, so false removes nothing. Check its name."
    if kind == "model_type":
        keys = ", ".join(_table_at(root, location).model_fields)
        return key, f"is a table, not a value. Set one of its keys: {keys}."
    pairs = next((word for word in location[2:3] if word in ("points", "steps")), None)
    if pairs and kind in ("missing", "too_long", "too_short", "tuple_type", "list_type"):
        return key, f"write {pairs} as [[time_s, value], ...], with decimal points."
    if location[-1:] == ("[key]",):
        return key.removesuffix(".[key]"), "name it with letters, digits and _. Give the model's own name as variable."
    if kind == "missing":
        return key, "is missing. Add it."
    problem = re.sub(r"[0-9.]{30,}", lambda number: f"{float(number[0]):g}", details["msg"].removeprefix("Input "))
    problem = problem.replace("'integer', 'boolean'", "'integer', 'enumeration', 'boolean'")
    return key, f"{problem}, not {repr(details['input'])[:60]}."


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _table_at(model: type[BaseModel], location: Sequence[int | str]) -> type[BaseModel]:
    for part in location:
        if known := model.model_fields.get(str(part)):
            model = _model_in(known.annotation) or model
    return model


def _all_keys(model: type[BaseModel], prefix: str = "") -> Iterable[str]:
    for name, known in model.model_fields.items():
        yield prefix + name
        if isinstance(known.annotation, type) and issubclass(known.annotation, BaseModel):
            yield from _all_keys(known.annotation, f"{prefix}{name}.")
