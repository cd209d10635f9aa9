"""A signal connected to one of a model's values: the conversion between their units, scalings and types."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from coldloop._models.exported.description import BindingError, Description, Scalar, VariableReference
from coldloop._models.exported.units import conversion, former_conversion
from coldloop.adc.table import UNLIMITED


class Port(NamedTuple):
    """The signal is the model's value times the scale, plus the offset."""

    ref: VariableReference
    scale: float = 1.0
    offset: float = 0.0

    @property
    def is_plain(self) -> bool:
        """Whether the signal is the value itself."""
        return (self.scale, self.offset) == (1, 0)

    def to_model(self, signal: float) -> Scalar:
        """A whole value is the nearest one that the variable can hold: it never wraps round."""
        variable = self.ref.variable
        value = signal if self.is_plain else (signal - self.offset) / self.scale
        if variable.type == "real":
            return value
        whole = int(min(max(math.floor(value + 0.5), variable.low), variable.high))
        if variable.choices and whole not in variable.choices.values():
            raise ValueError(f"{self.ref.name} was given {whole}, which is none of its enumeration's values")
        return bool(whole) if variable.type == "boolean" else whole


def declared_range(port: Port) -> tuple[float, float]:
    """In the signal's unit. Some tools write the largest float for no limit."""
    ends = (
        end if abs(end) < 1e30 else math.copysign(math.inf, end)
        for end in (port.ref.variable.low, port.ref.variable.high)
    )
    low, high = sorted(end * port.scale + port.offset for end in ends)
    return low, high


def range_note(port: Port, name: str, low: float, high: float, source: str) -> list[str]:
    """The note, if one is due, that a signal can ask more of an input than that may take."""
    own_low, own_high = declared_range(port)
    low, high = (end * math.inf if abs(end) == UNLIMITED else end for end in (low, high))
    width = high - low if math.isfinite(high - low) else 0.0
    slack = 1e-9 * width if port.ref.variable.type == "real" else abs(port.scale)
    beyond = "is passed on as it is" if port.ref.variable.type == "real" else "is limited to that"
    return [
        f"{name} goes from {low:g} to {high:g}, but {port.ref.name} of {source} only from {own_low:g} to "
        f"{own_high:g}. A value beyond {beyond}, and is not counted as saturated."
    ] * (low < own_low - slack or high > own_high + slack)


def to_model(ports: Sequence[Port]) -> Callable[[Sequence[float]], Sequence[Scalar]]:
    """Return the conversion of these ports' signals."""
    if all(port.is_plain and port.ref.variable.type == "real" for port in ports):
        return lambda signals: signals
    return lambda signals: [port.to_model(signal) for port, signal in zip(ports, signals, strict=True)]


def to_signals(ports: Sequence[Port]) -> Callable[[Sequence[float]], Sequence[float]]:
    """Return the conversion of these ports' values."""
    if all(port.is_plain for port in ports):
        return lambda values: values
    return lambda values: [value * port.scale + port.offset for port, value in zip(ports, values, strict=True)]


def port_of(
    description: Description,
    ref: VariableReference,
    unit: str,
    scaling: tuple[float | None, float | None],
    key: str,
    is_difference: bool = False,
    can_scale: bool = True,
) -> Port:
    """Connect a signal in this unit to a value. The scenario's scale and offset are for where the units cannot say."""
    (scale, offset), own = scaling, ref.variable.unit
    if not unit.strip() or not own or unit.strip() == own:
        return Port(ref, scale or 1.0, offset or 0.0)
    found = conversion(description, own, unit)
    units = f"is in {unit}, but {description.source} has {ref.name} in {own}"
    # A scale that stands in for what the names cannot say still counts where a BaseUnit says it too.
    is_scaled = scale is not None and (found is None or former_conversion(description, own, unit) in (None, (1, 0)))
    if is_scaled or (scaling != (None, None) and found == (1, 0)):
        return Port(ref, scale or 1.0, offset or 0.0)
    if found is None:
        advice = f'Give the signal unit = "{own}"{", or say how to convert it with scale and offset" * can_scale}.'
        raise BindingError(key, f"{units}, and the one cannot be converted to the other. {advice}")
    if scaling != (None, None):
        raise BindingError(
            key, f"{units}, so it is converted already. Remove its scale and offset, or give it that unit."
        )
    return Port(ref, found[0], 0.0 if is_difference or ref.variable.is_relative else found[1])


def is_unit_corrected(description: Description, port: Port, unit: str) -> bool:
    """Whether older recordings have another conversion for a signal in this unit."""
    own = port.ref.variable.unit
    if not unit.strip() or not own or unit.strip() == own:
        return False
    former, found = former_conversion(description, own, unit), conversion(description, own, unit)
    return former is not None and found is not None and former != found and port.scale == found[0]
