"""What an exported model says about itself, and how a user's names and values are matched to that."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal, NamedTuple

from coldloop._base.errors import InputError, suggest
from coldloop._base.names import find_name, name_finder
from coldloop.protocol.messages import Value

VariableType = Literal["real", "integer", "boolean", "string", "other"]
Role = Literal["input", "output", "parameter", "local"]
Scalar = float | int | bool | str
#: What was bound or built wrongly when older recordings were made.
Correction = Literal["static-rt-model", "build-configuration"]
#: The angle is last.
SI_UNITS = ("kg", "m", "s", "A", "K", "mol", "cd", "rad")
_WANTED = {"real": "a number", "integer": "a whole number", "boolean": "true or false", "string": "a text in quotes"}
_FLATTENED = (
    " The code has a matrix as one flat array. List it column by column, as MATLAB's A(:) does, or row by row if the "
    'code was generated with the array layout "Row-major".'
)
_ELEMENT = re.compile(r"(.+?)((?:\[\s*\d{1,9}(?:\s*,\s*\d{1,9})*\s*\])+)")


class BindingError(InputError):
    """A key of the scenario that does not fit the model."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(key, problem)
        self.key, self.problem = key, problem

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}"


@dataclass(frozen=True, eq=False)
class Declared:
    """One of the model's variables: a single value, or an array."""

    name: str
    type: VariableType
    role: Role
    #: How the model finds it.
    address: Any = None
    shape: tuple[int, ...] = ()
    #: For each dimension, the parameter that sets its size, if one does.
    sized_by: tuple[str | None, ...] = ()
    #: Row by row. Empty where the model does not say.
    start: tuple[Scalar, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    nominal: float | None = None
    unit: str = ""
    #: Whether it is a difference, to which no unit's offset applies.
    is_relative: bool = False
    #: An enumeration's values, by name.
    choices: Mapping[str, int] = field(default_factory=dict)
    comment: str = ""
    #: Whether it may be set before the run; and during it.
    is_settable: bool = False
    is_tunable: bool = False
    #: Whether a signal may drive it, though it is no input.
    is_drivable: bool = False
    is_state: bool = False

    @property
    def size(self) -> int:
        """How many values it has."""
        return math.prod(self.shape)

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most that it may be set to."""
        codes = (0, 1) if self.type == "boolean" else self.choices.values() or (self.low, self.high)
        return min(codes), max(codes)

    @property
    def is_number(self) -> bool:
        """Whether a signal could carry it."""
        return self.type in ("real", "integer", "boolean")


class VariableReference(NamedTuple):
    """A single value: a variable, or an element of one."""

    variable: Declared
    #: Counted row by row, from 0.
    element: int
    name: str

    @property
    def start(self) -> Scalar | None:
        """Its value unless it is set, if the model says."""
        start = self.variable.start
        return start[self.element if len(start) > 1 else 0] if len(start) in (1, self.variable.size) and start else None

    @property
    def first(self) -> Scalar:
        """Its start; or if it has none that it may take, the value nearest to 0 that it may."""
        variable, start = self.variable, self.start
        if variable.choices:
            return start if start in variable.choices.values() else min(variable.choices.values(), key=abs)  # type: ignore[return-value]
        return min(max(0, variable.low), variable.high) if start is None else start

    def fitted(self, value: object, key: str) -> Scalar:
        """Return a user's value as its type, or refuse it."""
        variable = self.variable
        if variable.type == "string":
            if isinstance(value, str) and "\0" not in value:
                return value
        elif (number := _number_in(value, variable)) is not None:
            if variable.choices and number not in variable.choices.values():
                listed = ", ".join(f"{name} = {code}" for name, code in list(variable.choices.items())[:20])
                raise BindingError(key, f"{self.name} cannot be {value!r}. Choose from: {listed}.")
            if not variable.low <= number <= variable.high:
                raise BindingError(
                    key, f"{self.name} must be from {variable.low:g} to {variable.high:g}, not {number:g}."
                )
            return number
        advice = f" {suggest(value, variable.choices)}" if variable.choices and isinstance(value, str) else ""
        raise BindingError(key, f"{self.name} takes {_WANTED[variable.type]}, not {repr(value)[:60]}.{advice}")


def _number_in(value: object, variable: Declared) -> float | int | bool | None:
    if isinstance(value, str):
        if choice := find_name(value, variable.choices):
            return variable.choices[choice]
        value = {"true": True, "false": False}.get(value.strip().lower(), as_number(value))
    if not isinstance(value, int | float):
        return None
    if variable.type == "boolean":
        return bool(value) if value in (0, 1) else None
    if isinstance(value, bool):
        return None
    return float(value) if variable.type == "real" else None if value % 1 else int(value)


def as_number(value: object) -> object:
    """A text that is a finite number, such as the ``.5`` of a ``--set``, becomes that number. Anything else stays."""
    try:
        return number if isinstance(value, str) and math.isfinite(number := float(value)) else value
    except ValueError:
        return value


class BaseUnit(NamedTuple):
    """A value in a unit, times the factor and plus the offset, is in `SI_UNITS` to these powers."""

    exponents: tuple[float, ...]
    factor: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Timing:
    """What the model declares about its time."""

    start_s: float | None = None
    stop_s: float | None = None
    tolerance: float | None = None
    #: The step that it suggests; and one of which its steps must be a whole number.
    step_s: float | None = None
    fixed_step_s: float | None = None
    #: Whether each call advances it by just its fixed step.
    steps_singly: bool = False
    #: Whether it has a fixed step that it does not declare.
    needs_its_step: bool = False


@dataclass(frozen=True)
class Description:
    """All that can be known of a model without running it."""

    #: What messages call it.
    source: str
    variables: Mapping[str, Declared]
    timing: Timing = Timing()
    #: The index of an array's first element, as its tool counts.
    first_index: int = 0
    #: By a unit and then another: the factor and offset that turn a value in the first into one in the second.
    other_units: Mapping[str, Mapping[str, tuple[float, float]]] = field(default_factory=dict)
    #: Whether the keys for an FMU's interface, times and solver mean anything to it.
    has_solver_keys: bool = True
    #: Further names, each with the variables that it may stand for.
    aliases: Mapping[str, Sequence[str]] = field(default_factory=dict)
    #: Whether its inputs and outputs are only numbered, so that their order is all there is to go by.
    has_unnamed: tuple[Role, ...] = ()
    #: By name, the units that it defines.
    base_units: Mapping[str, BaseUnit] = field(default_factory=dict)
    #: Whether an array of one dimension may be a matrix, whose shape is lost.
    flattens_matrices: bool = False
    #: Those that bear on this model.
    corrections: frozenset[Correction] = frozenset()
    #: Whether it could declare an integer or a boolean. If not, the scenario may call any signal one.
    has_types: bool = True

    @cached_property
    def _finders(self) -> tuple[Callable[[str], str | None], ...]:
        return name_finder(self.variables), name_finder(self.aliases)

    def refs_of(self, variable: Declared) -> Iterator[VariableReference]:
        """A variable's values."""
        ranges = (range(self.first_index, self.first_index + size) for size in variable.shape)
        for element, indices in enumerate(product(*ranges)):
            yield VariableReference(
                variable, element, variable.name + (f"[{','.join(map(str, indices))}]" if indices else "")
            )

    def refs(self, role: Role) -> list[VariableReference]:
        """Every number that has this role."""
        chosen = [variable for variable in self.variables.values() if variable.role == role and variable.is_number]
        return [ref for variable in chosen for ref in self.refs_of(variable)]

    def variable(self, name: str, roles: Sequence[Role]) -> Declared | None:
        """The one variable of this name. Of several, an earlier role counts."""
        own, alias = (find(name) for find in self._finders)
        found = [self.variables[other] for other in (*filter(None, [own]), *self.aliases.get(alias or "", ()))]
        best = next(filter(None, ([variable for variable in found if variable.role == role] for role in roles)), found)
        return best[0] if best and (len(best) == 1 or best[0].name == own) else None

    def find(self, name: str, key: str, roles: Sequence[Role]) -> list[VariableReference]:
        """The values that a name stands for. If it is unknown, the message offers names with these roles."""
        if found := self.variable(name, roles):
            return list(self.refs_of(found))
        if (parts := _ELEMENT.fullmatch(name)) and (found := self.variable(parts[1], roles)):
            return [self._element(found, list(map(int, re.findall(r"\d+", parts[2]))), key)]
        if alike := [other for other in self.variables if other.lower() == name.lower()] or self.aliases.get(name):
            raise BindingError(key, f"{self.source} has several {name!r}. Write one of {', '.join(alike)}.")
        known = [variable.name for variable in self.variables.values() if variable.role in roles]
        advice = suggest(name, known) if known else f"It has no {roles[0]}s at all, so remove the key."
        raise BindingError(key, f"{self.source} has no {name!r}. {advice}")

    def find_number(self, name: str, key: str, roles: Sequence[Role]) -> VariableReference:
        """As `find`, for what one signal carries."""
        refs = self.find(name, key, roles)
        if len(refs) != 1:
            example = f"Name one element, such as {refs[0].name!r}." if refs else "It has no elements."
            raise BindingError(key, f"{name} is an array in {self.source}. {example}")
        if not refs[0].variable.is_number:
            raise BindingError(key, f"{name} is not a number or a boolean in {self.source}, so no signal can carry it.")
        return refs[0]

    def _element(self, variable: Declared, indices: list[int], key: str) -> VariableReference:
        first, element = self.first_index, 0
        if not variable.shape:
            raise BindingError(key, f"{variable.name} is not an array in {self.source}. Leave out the brackets.")
        if len(indices) != len(variable.shape) or any(
            not first <= index < first + size for index, size in zip(indices, variable.shape, strict=True)
        ):
            ends = (",".join(str(first + end * (size - 1)) for size in variable.shape) for end in (0, 1))
            raise BindingError(
                key, "its elements go from {0}[{1}] to {0}[{2}]. Name one of them.".format(variable.name, *ends)
            )
        for index, size in zip(indices, variable.shape, strict=True):
            element = element * size + index - first
        return VariableReference(variable, element, f"{variable.name}[{','.join(map(str, indices))}]")

    def assign(self, name: str, value: Value, key: str) -> list[tuple[VariableReference, Scalar]]:
        """Match a value, or a list for an array, to what can be set before the run."""
        refs, values = self.find(name, key, ("parameter", "input")), list(_flat(value))
        if refs and (not refs[0].variable.is_settable or refs[0].variable.type == "other"):
            raise BindingError(
                key, f"{self.source} does not let {name} be set. Set the parameters that it follows from."
            )
        shape = refs[0].variable.shape if len(refs) > 1 else ()
        if len(values) != len(refs) or (len(given := _shape_of(value)) > 1 and shape and given != shape):
            wanted = f"a list of {' by '.join(map(str, shape))} values" if shape else "a single value"
            is_flattened = self.flattens_matrices and len(shape) == 1 and len(_shape_of(value)) > 1
            raise BindingError(key, f"{name} takes {wanted}, not {repr(value)[:60]}.{_FLATTENED * is_flattened}")
        return [(ref, ref.fitted(item, key)) for ref, item in zip(refs, values, strict=True)]

    def resized(self, values: Mapping[str, Value], prefix: str) -> "Description":
        """Return it with the arrays' sizes that these parameters give."""
        sizers, sizes = {name for variable in self.variables.values() for name in variable.sized_by if name}, {}
        for name, value in values.items() if sizers else ():
            if find_name(name, self.variables) in sizers:
                ((ref, size),) = self.assign(name, value, prefix + name)
                sizes[ref.name] = int(size)
        if not sizes:
            return self

        def sized(variable: Declared) -> Declared:
            shape = tuple(
                sizes.get(by or "", size) for by, size in zip(variable.sized_by, variable.shape, strict=False)
            )
            return variable if shape == variable.shape else replace(variable, shape=shape, start=())

        return replace(self, variables={name: sized(variable) for name, variable in self.variables.items()})


def _flat(value: object) -> Iterator[object]:
    if isinstance(value, list):
        for item in value:
            yield from _flat(item)
    else:
        yield value


def _shape_of(value: object) -> tuple[int, ...]:
    """Rows of different lengths give a size of -1."""
    if not isinstance(value, list):
        return ()
    shapes = {_shape_of(item) for item in value}
    return (len(value), *(shapes.pop() if len(shapes) == 1 else (-1,) * bool(shapes)))
