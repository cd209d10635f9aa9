"""A reference that a plant has, and its units."""

from dataclasses import dataclass

from coldloop._logs.units import Conversion, Units, find_unit, names_of
from coldloop._scenario.schema import Scenario
from coldloop.adc.table import Signal


@dataclass(frozen=True)
class Slot:
    """A reference that a plant has: ``[reference.<key>]`` fills it."""

    key: str
    column: str
    sensor: Signal
    #: The first is the sensor's own.
    units: Units
    default: list[tuple[float, float]] | None
    #: The lowest value that the plant can follow.
    lowest: float


def known_unit(scenario: Scenario, slot: Slot, unit: str, key: str) -> Conversion:
    """Return the unit that the user named at a key."""
    if (conversion := find_unit(slot.units, unit)) is None:
        raise scenario.error(key, f"{unit!r} is not a unit of {slot.key}. Set unit to one of {names_of(slot.units)}.")
    return conversion
