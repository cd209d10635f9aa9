"""Names that reach into a Python object, such as ``coil.i`` or ``x[0]``."""

import re
from collections.abc import Mapping
from typing import Any

from coldloop._base.errors import InputError
from coldloop._models.block import match_names

#: Each step is an attribute's name or, in a list, what stands between brackets.
Steps = tuple[str | list[Any], ...]
_STEP = re.compile(r"\.?([^.\[\]]+)|\[([^\[\]]+)\]")


def attributes_of(model: object) -> list[str]:
    """The names that a scenario may use."""
    return [name for name in dir(model) if not name.startswith("_")]


def find_path(source: str, model: object, name: str) -> Steps:
    """Follow a name through the object as it is now."""
    if not name.startswith("_") and name in getattr(model, "__dict__", ()):  # Listing them all, for each, is slow.
        return (name,)
    if name in attributes_of(model) or not re.search(r"[.\[]", name):
        return tuple(match_names(source, [name], attributes_of(model)))
    steps: Steps = ()
    for word, inside in _STEP.findall(name):
        holder = follow(model, steps)
        if word and not isinstance(holder, Mapping):
            steps += tuple(match_names(f"{source}, in {name}", [word], attributes_of(holder)))
            continue
        keys = [
            int(key) if re.fullmatch(r"\s*-?\d+\s*", key) else key.strip(" '\"") for key in (word or inside).split(",")
        ]
        steps += ([tuple(keys)],) if len(keys) > 1 and hasattr(holder, "shape") else tuple([key] for key in keys)
        try:
            follow(model, steps)
        except (LookupError, TypeError) as error:
            raise InputError(f"{source}: has no {name!r} ({error}). Python counts elements from 0.") from None
    return steps


def follow(model: Any, steps: Steps) -> Any:
    """Return what is there."""
    for step in steps:
        model = getattr(model, step) if isinstance(step, str) else model[step[0]]
    return model


def assign(model: Any, steps: Steps, value: object) -> None:
    """Put a value there."""
    holder, last = follow(model, steps[:-1]), steps[-1]
    if isinstance(last, str):
        setattr(holder, last, value)
        return
    holder[last[0]] = value
    if getattr(getattr(holder, "dtype", None), "kind", "") in ("i", "u") and holder[last[0]] != value:
        raise ValueError(f"an array of integers cannot hold {value}: make it an array of floats")
