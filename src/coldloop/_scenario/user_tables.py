"""The tables that describe a user's own plant and controller."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from coldloop._models.exported.settings import Interface, SolverOptions
from coldloop._scenario.tables import (
    ANY_CASE,
    MAX_DURATION_S,
    MAX_TICK_S,
    Level,
    Number,
    PlantTable,
    Table,
    Whole,
    at_most,
)
from coldloop.adc.table import MAX_BITS, MAX_OUTPUTS, MAX_SIGNALS, SignalType, Sparse

MAX_LIST_ITEMS, _MAX_DEPTH = 100_000, 4


def _interface(value: object) -> object:
    spellings = {
        "cs": "co-simulation",
        "me": "model-exchange",
        **{name.replace("-", ""): name for name in get_args(Interface)},
    }
    return spellings.get(re.sub("[ _-]", "", value.lower()), value) if isinstance(value, str) else value


def _signal_type(value: object) -> object:
    word = value.strip().lower() if isinstance(value, str) else value
    return "integer" if word == "enumeration" else word


_SignalName = Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,59}$")]


def _plain(value: object, depth: int = 0) -> object:
    if isinstance(value, list) and depth < _MAX_DEPTH:
        if len(value) > MAX_LIST_ITEMS:
            raise ValueError(f"has over {MAX_LIST_ITEMS:,} items. Let the model read so many from a file")
        return [_plain(item, depth + 1) for item in value]
    if not isinstance(value, int | float | str) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError("should be a number, a text, true or false, or a list of those")
    if isinstance(value, int) and not -(2**63) <= value < 2**64:
        raise ValueError("is too large for a whole number. Write it as 1e20 is written")
    return value


Plain = Annotated[Any, BeforeValidator(_plain)]


class ModelOptions(Table, Sparse):
    """How to run an exported model, on either side of the loop."""

    optional_keys = tuple(SolverOptions.model_fields)

    interface: Annotated[Interface | None, BeforeValidator(_interface)] = None
    start_s: Annotated[Number, Field(ge=-MAX_DURATION_S, le=MAX_DURATION_S)] | None = None
    stop_s: Number | None = None
    tolerance: Annotated[Number, Field(ge=1e-13, le=0.1)] | None = None
    model_step_s: Annotated[Number, Field(ge=1e-9, le=MAX_TICK_S)] | None = None
    log_all: bool | None = None

    def options(self) -> SolverOptions:
        """Return just these keys."""
        return SolverOptions(**{key: getattr(self, key) for key in SolverOptions.model_fields})


class _Scaled(Table):
    """The signal is the model's variable times the scale, plus the offset."""

    scale: Number | None = None
    offset: Number | None = None

    @model_validator(mode="after")
    def _can_be_undone(self) -> Self:
        if self.scale == 0:
            raise ValueError("scale cannot be 0. Give what one count of the variable stands for")
        return self


class UserOutput(_Scaled):
    unit: Annotated[str, Field(max_length=32)] = ""
    variable: str | None = None
    type: Annotated[SignalType | None, BeforeValidator(_signal_type)] = None
    _is_enumeration: bool = False

    @property
    def is_enumeration(self) -> bool:
        """Whether its type was written as that. It crosses the wire as an integer."""
        return self._is_enumeration

    @property
    def is_whole(self) -> bool:
        """Whether it has no values between the whole numbers."""
        return self.type in ("integer", "boolean")

    @model_validator(mode="wrap")
    @classmethod
    def _note_an_enumeration(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        signal = validate(given)
        signal._is_enumeration = isinstance(given, dict) and str(given.get("type")).strip().lower() == "enumeration"
        return signal


class UserSensor(UserOutput):
    """What it leaves out comes from its type or its model."""

    low: Annotated[Level, Field(ge=-1e100)] | None = None
    high: Annotated[Level, Field(le=1e100)] | None = None
    bits: Annotated[Whole, Field(ge=1, le=MAX_BITS)] | None = None
    resolution: Annotated[Number, Field(ge=1e-100)] | None = None
    period_s: Annotated[Number, Field(gt=0, le=MAX_DURATION_S)] | None = None


class UserActuator(UserSensor):
    initial: Level | None = None


class UserPlant(PlantTable, ModelOptions):
    model: str
    step_s: Annotated[Number, Field(ge=1e-6, le=MAX_TICK_S)] = 0.001
    sensors: Annotated[dict[_SignalName, UserSensor], Field(min_length=1), at_most(MAX_SIGNALS, "sensors")]
    actuators: Annotated[dict[_SignalName, UserActuator], at_most(MAX_SIGNALS, "actuators")] = Field(
        default_factory=dict
    )
    outputs: Annotated[dict[_SignalName, UserOutput], at_most(MAX_OUTPUTS, "outputs")] = Field(default_factory=dict)
    parameters: dict[str, Plain] = Field(default_factory=dict)


class ExcitationTable(Table):
    centre: Level
    amplitude: Annotated[Number, Field(ge=0)] = 0.0
    hold_s: Annotated[Number, Field(gt=0, le=MAX_DURATION_S)] = 1.0


class WiredInput(_Scaled):
    """A bare name is the signal, and any other bare value a constant."""

    signal: str | None = None
    constant: Plain | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_bare(cls, value: object) -> object:
        return value if isinstance(value, dict) else {"signal" if isinstance(value, str) else "constant": value}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.signal is None) == (self.constant is None):
            raise ValueError("needs either a signal or a constant")
        if self.constant is not None and (self.scale, self.offset) != (None, None):
            raise ValueError("is a constant, which takes no scale or offset. Give the variable's own value")
        return self


class WiredOutput(_Scaled):
    """A bare name is the variable."""

    variable: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_bare(cls, value: object) -> object:
        return value if isinstance(value, dict) else {"variable": value}


class UserController(ModelOptions):
    optional_keys = (*ModelOptions.optional_keys, "inputs", "outputs")

    kind: Annotated[Literal["own", "excite"], ANY_CASE] = "own"
    excite: dict[str, ExcitationTable] = Field(default_factory=dict)
    settings: dict[str, Plain] = Field(default_factory=dict)
    inputs: dict[str, WiredInput] = Field(default_factory=dict)
    outputs: dict[str, WiredOutput] = Field(default_factory=dict)
