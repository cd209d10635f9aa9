"""The one form that every user's model takes, whatever it is made of and whichever side of the loop it is on."""

import math
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from coldloop._base.errors import InputError, suggest
from coldloop._base.names import find_name, name_finder
from coldloop._models.user_files import is_user_file

#: How many of a plant's parameters a run records, and a script can reach. Each takes a column.
MAX_RECORDED_PARAMETERS = 128


@dataclass(frozen=True)
class Variable:
    """A number that a block takes or gives, under the harness's name for it."""

    name: str
    #: For a parameter: its first value, and the range within which it may be changed.
    value: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    is_whole: bool = False
    #: Whether the model, once it is made, can take no other value for it.
    is_fixed: bool = False


class Block(Protocol):
    """A model that is loaded and in its first state. Values go in the order of its variables."""

    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    parameters: tuple[Variable, ...]

    def step(self, inputs: Sequence[float], /) -> None:
        """Advance a plant by one step, or a controller by one tick."""

    def read(self) -> Sequence[float]:
        """Return the outputs."""

    def read_parameters(self) -> Sequence[Any]:
        """Return the parameters as the model now has them."""

    def set_parameter(self, index: int, value: float, /) -> None:
        """Change a parameter while the run goes on."""

    def close(self) -> None:
        """Release what it holds."""


class PlantBlock(Block, Protocol):
    """A block that serves as a plant."""

    #: What the user should know, and planning could not see without loading it.
    notes: Sequence[str]

    @property
    def ended_s(self) -> float | None:
        """When the model ended its simulation, in its own time, if it has."""


def variables(names: Iterable[str]) -> tuple[Variable, ...]:
    """Variables that have only a name."""
    return tuple(Variable(name) for name in names)


def parameters_of(given: Mapping[str, object], own_keys: Sequence[object]) -> tuple[Variable, ...]:
    """A scenario's numbers. ``own_keys`` has the model's key for each parameter. Of two with one, the later counts."""
    values = dict(zip(own_keys, given.values(), strict=True))
    pairs = ((name, values[key]) for name, key in zip(given, own_keys, strict=True))
    return tuple(Variable(name, float(value)) for name, value in pairs if isinstance(value, int | float))


def signal_values(values: Iterable[Any], names: Sequence[str]) -> list[float]:
    """Return a user's value for each signal as a float. An array that holds one number will do."""
    numbers = []
    for name, value in zip(names, values, strict=True):
        array = np.asarray(value if hasattr(value, "__float__") or hasattr(value, "shape") else [value], object).ravel()
        if len(array) != 1 or isinstance(array[0], str | bytes | complex) or not hasattr(array[0], "__float__"):
            raise ValueError(f"{name} must be one real number, not {' '.join(repr(value).split())[:60]}")
        numbers.append(float(array[0]))
    return numbers


def as_typed(types: Sequence[str | None]) -> Callable[[Sequence[float]], Sequence[float]] | None:
    """Return what gives Python code each integer as an int and each boolean as a bool; or None if all are real."""
    kinds: dict[str | None, Any] = {"integer": round, "boolean": lambda value: value >= 0.5}
    if not (casts := [kinds.get(kind, float) for kind in types]) or set(casts) == {float}:
        return None
    return lambda values: [cast(value) for cast, value in zip(casts, values, strict=True)]


def as_float(value: Any) -> float:
    """NaN for what is not one real number."""
    try:
        return signal_values([value], [""])[0]
    except (ValueError, TypeError, OverflowError):
        return math.nan


def put_numbers(numbers: Any, values: Sequence[Any]) -> None:
    """Copy what a model keeps as its parameters into an array. It may keep anything there."""
    try:
        numbers[:] = values
    except (ValueError, TypeError, OverflowError):
        numbers[:] = [as_float(value) for value in values]


def positions_by_name(names: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """For each wanted name, its position among these. Those that have no namesake take the other positions in order."""
    positions, find = {name: position for position, name in reversed(list(enumerate(names)))}, name_finder(names)
    found = {name: positions[name] for name in wanted if name in positions}
    taken = set(found.values())
    for name in wanted:
        if name not in found and (alike := find(name)) and positions[alike] not in taken:
            taken.add(found.setdefault(name, positions[alike]))
    free = (position for position in count() if position not in taken)
    return [found[name] if name in found else next(free) for name in wanted]


def match_names(source: str, wanted: Iterable[str], known: Sequence[str]) -> list[str]:
    """Find a scenario's names among a model's. Letter case counts only where the model has the name in several."""
    found = []
    for name in wanted:
        if (match := find_name(name, known)) is None:
            alike = [other for other in known if other.lower() == name.lower()]
            advice = f"Write one of {', '.join(alike)}." if alike else suggest(name, known)
            raise InputError(f"{source}: has {'several' if alike else 'no'} {name!r}. {advice}")
        found.append(match)
    return found


def describe_exception(error: BaseException) -> str:
    """Name an exception, and the user's line that raised it."""
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if is_user_file(frame.filename)]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {str(error)[:1000]}".removesuffix(": ") + place


@contextmanager
def blamed_on(source: str) -> Iterator[None]:
    """Report what goes wrong in a user's code, before a run, as bad input."""
    try:
        yield
    except InputError:
        raise
    except BaseException as error:
        raise InputError(f"{source}: {describe_exception(error)}. Mend it there.") from None
