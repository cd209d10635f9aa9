"""The signal table: all that the harness knows about a plant."""

import math
import sys
from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_serializer, model_validator

#: Of sensors, and of actuators; of outputs that are only recorded; and of an ECU's diagnostics, and its tunables.
MAX_SIGNALS, MAX_OUTPUTS, MAX_EXTRAS = 1024, 4096, 32
#: Saturation is reported in masks, each with a bit for so many signals.
MASK_BITS = 32
#: ``adc.bits`` goes from the first to the second. A signal may have fewer of its own, or up to the third.
MIN_BITS, USUAL_BITS, MAX_BITS, FLOAT_BITS = 4, 16, 32, 64
#: The ``high`` of a float that has none.
UNLIMITED = sys.float_info.max
SignalType = Literal["real", "integer", "boolean", "float"]
_Settings = TypeVar("_Settings", bound="Settings")


class Sparse(BaseModel):
    """Its ``optional_keys`` are written out only where they are used, so a run without them has one form for ever."""

    model_config = ConfigDict(defer_build=True)
    optional_keys: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unused(self, dump: Callable[[Self], Any]) -> Any:
        table, fields = dump(self), type(self).model_fields
        for key in self.optional_keys:
            factory: Any = fields[key].default_factory  # Pydantic's get_default would inspect it at every call.
            if getattr(self, key) == (factory() if factory else fields[key].default):
                table.pop(key, None)
        return table


class Data(BaseModel):
    """Immutable data that may have crossed the wire. Unknown keys are from a later release: ignored."""

    model_config = ConfigDict(frozen=True, defer_build=True, protected_namespaces=())


class Settings(Data):
    """Data that the harness carries for a plant or a controller. Keys that it does not know are kept for that."""

    model_config = ConfigDict(extra="allow")

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        # Each kind is written out by its own serializer, and before 2.14 pydantic does not build a deferred one then.
        super().__pydantic_init_subclass__(**kwargs)
        cls.model_rebuild()

    def read_as(self, kind: type[_Settings]) -> _Settings:
        """Return it as the kind that its user needs. That takes checking, if it came from a file or the wire."""
        return self if isinstance(self, kind) else kind.model_validate(self.model_dump())


class Quantity(Data):
    """A recorded value. Its name is its column, and by custom ends in its unit."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_]{0,79}$")]
    unit: Annotated[str, Field(max_length=32)] = ""
    #: What plots call it; without one, its name.
    label: Annotated[str, Field(max_length=100)] = ""
    #: Quantities that name the same panel are plotted together.
    panel: Annotated[str, Field(max_length=100)] = ""
    #: Whether the live page leaves it to the report.
    minor: bool = False


class Signal(Quantity, Sparse):
    """A value that crosses the wire as a word: 0 stands for ``low`` and ``2**bits - 1`` for ``high``.

    An integer or a boolean has one word for each value instead, counted from ``low``. So has a signal with a
    resolution, for each multiple of that. A float's word is its value.
    """

    optional_keys = ("type", "resolution", "period_ticks")

    low: FiniteFloat
    high: FiniteFloat
    bits: Annotated[int, Field(ge=1, le=FLOAT_BITS)] = USUAL_BITS
    type: SignalType = "real"
    #: An integer of over 16 bits has the resolution 1.
    resolution: Annotated[FiniteFloat, Field(gt=0)] | None = None
    #: It takes a new value once in so many ticks.
    period_ticks: Annotated[int, Field(ge=1, lt=2**62)] = 1

    @property
    def is_whole(self) -> bool:
        """Whether it has no values between the whole numbers."""
        return self.type in ("integer", "boolean")

    @property
    def word_bytes(self) -> int:
        """Its size in a frame."""
        return 2 if self.bits <= USUAL_BITS else 4 if self.bits <= MAX_BITS else 8

    @property
    def top(self) -> int:
        """The largest word that its bits hold."""
        return (1 << self.bits) - 1

    @property
    def span(self) -> float:
        """How far above ``low`` the word `top` is, for a signal that is no float and has no resolution."""
        return float(self.top) if self.is_whole else self.high - self.low

    @property
    def first_count(self) -> int:
        """How many times its resolution ``low`` is."""
        return math.floor(self.low / self.resolution + 0.5) if self.resolution else 0

    @property
    def last(self) -> float:
        """The word for ``high``."""
        return self.word_of(self.high)

    def word_of(self, value: float) -> float:
        """As `coldloop.adc.quantiser.quantise`, for one value in its range."""
        if self.type == "float":
            return value
        if self.resolution:
            return math.floor(value / self.resolution - self.first_count + 0.5)
        return min(math.floor((value - self.low) / self.span * self.top + 0.5), self.top)

    def values_of(self, words: Any) -> Any:
        """As `coldloop.adc.quantiser.dequantise`, for a word or an array of them, and within its range."""
        if self.type == "float":
            return words
        if self.resolution:
            return np.clip((self.first_count + words) * self.resolution, self.low, self.high)
        return np.minimum(self.low + words / self.top * self.span, self.high)

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"{self.name}: low must be less than high")
        if self.bits > MAX_BITS and (self.type, self.bits) != ("float", FLOAT_BITS):
            raise ValueError(f"{self.name}: may have up to {MAX_BITS} bits")
        if self.type == "float" and self.bits != FLOAT_BITS:
            raise ValueError(f"{self.name}: a float has {FLOAT_BITS} bits")
        if self.resolution and not (max(-self.low, self.high) / self.resolution <= 2**53 and self.last <= self.top):
            raise ValueError(f"{self.name}: has more values than its bits hold")
        return self


class SignalTable(Data):
    """The signals in the order of their words. A sensor has the name of the plant output that it reads."""

    sensors: Annotated[tuple[Signal, ...], Field(min_length=1, max_length=MAX_SIGNALS)]
    actuators: Annotated[tuple[Signal, ...], Field(max_length=MAX_SIGNALS)]
