"""The one form that every user's model takes, whatever it is made of and whichever side of the loop it is on."""

import math
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from loop_base.errors import InputError, suggest
from loop_base.names import find_name
from user_models.own_files import is_own


@dataclass(frozen=True)
class Variable:
    """A real number that a block takes or gives, under the harness's name for it."""

    name: str
    #: For a parameter: its first value, and the range within which it may be changed.
    value: float = 0.0
    low: float = -math.inf
    high: float = math.inf


class Block(Protocol):
    """A model that is loaded and in its first state. Values go in the order of its variables."""

    inputs: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    parameters: tuple[Variable, ...]

    def step(self, inputs: Sequence[float], /) -> None:
        """Advance a plant by one step, or a controller by one tick."""

    def read(self) -> Sequence[float]:
        """Return the outputs."""

    def set_parameter(self, index: int, value: float, /) -> None:
        """Change a parameter while the run goes on."""

    def close(self) -> None:
        """Release what it holds."""


def variables(names: Iterable[str]) -> tuple[Variable, ...]:
    """Variables that have only a name."""
    return tuple(Variable(name) for name in names)


def parameters_of(given: Mapping[str, float], own_keys: Sequence[object]) -> tuple[Variable, ...]:
    """A scenario's parameters. ``own_keys`` has the model's key for each. Of two with one key, the later counts."""
    values = dict(zip(own_keys, given.values(), strict=True))
    return tuple(Variable(name, values[key]) for name, key in zip(given, own_keys, strict=True))


def follow_parameters(block: Block, wanted: list[float], in_force: list[float]) -> None:
    """Set those parameters that are not as wanted, and note them as in force."""
    if wanted != in_force:
        for index, value in enumerate(wanted):
            if value != in_force[index]:
                block.set_parameter(index, value)
        in_force[:] = wanted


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
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if is_own(frame.filename)]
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
