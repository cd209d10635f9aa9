"""The signal table: all that the harness knows about a plant."""

from collections.abc import Callable
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, model_serializer, model_validator

#: Saturation is reported as one bit for each signal.
MAX_SIGNALS = 32
MIN_BITS, MAX_BITS = 4, 16
SignalType = Literal["real", "integer", "boolean"]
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

    An integer or a boolean has one word for each value instead, counted from ``low``.
    """

    optional_keys = ("type",)

    low: FiniteFloat
    high: FiniteFloat
    bits: Annotated[int, Field(ge=MIN_BITS, le=MAX_BITS)] = MAX_BITS
    type: SignalType = "real"

    @property
    def top(self) -> int:
        """The largest word that its bits hold."""
        return (1 << self.bits) - 1

    @property
    def span(self) -> float:
        """How far above ``low`` the word `top` is."""
        return self.high - self.low if self.type == "real" else float(self.top)

    def with_bits(self, bits: int) -> "Signal":
        """Return it as a converter of this resolution carries it. Whole values pass no converter."""
        if self.type != "real":
            bits = max(int(self.high - self.low).bit_length(), MIN_BITS)
        return self if bits == self.bits else self.model_copy(update={"bits": bits})

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.low >= self.high:
            raise ValueError(f"{self.name}: low must be less than high")
        return self


class SignalTable(Data):
    """The signals in the order of their words. A sensor has the name of the plant output that it reads."""

    sensors: Annotated[tuple[Signal, ...], Field(min_length=1, max_length=MAX_SIGNALS)]
    actuators: Annotated[tuple[Signal, ...], Field(max_length=MAX_SIGNALS)]
