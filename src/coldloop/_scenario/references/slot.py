"""A reference or a stimulus that a run has room for, and its units."""

from dataclasses import dataclass
from typing import Literal

from coldloop._logs.units import Conversion, Units, find_unit, names_of
from coldloop._scenario.references.table import ReferenceTable
from coldloop._scenario.schema import Scenario
from coldloop._scenario.tables import nanoseconds
from coldloop.adc.table import UNLIMITED, Quantity

_NOT_GIVEN = ReferenceTable()


@dataclass(frozen=True)
class Slot:
    """``[<table>.<name>]`` fills it."""

    table: Literal["reference", "stimulus"]
    name: str
    column: str
    #: What should follow it.
    signal: Quantity
    #: The first is the signal's own. With none, its values stay in whichever unit they come.
    units: Units
    default: list[tuple[float, float]] | None = None
    #: The values that the plant can follow.
    lowest: float = -UNLIMITED
    highest: float = UNLIMITED
    #: Whether each point's value lasts until the next.
    is_held: bool = False
    #: Whether it is read at every step of the plant, and not only at the ticks.
    is_at_every_step: bool = False

    @property
    def key(self) -> str:
        """Its table's dotted key."""
        return f"{self.table}.{self.name}"

    def given_in(self, scenario: Scenario) -> ReferenceTable:
        """Its table."""
        return getattr(scenario, self.table).get(self.name) or _NOT_GIVEN

    def grid(self, scenario: Scenario) -> tuple[int, str, str]:
        """How often it is read, in nanoseconds; what that time is called; and the key that sets it."""
        if self.is_at_every_step:
            return nanoseconds(scenario.plant.step_s), "step", "plant.step_s"
        return nanoseconds(scenario.run.tick_s), "tick", "run.tick_s"


def known_unit(scenario: Scenario, slot: Slot, unit: str, key: str) -> Conversion:
    """Return the unit that the user named at a key."""
    if not slot.units:
        return Conversion(unit.strip()[:32])
    if (conversion := find_unit(slot.units, unit)) is None:
        raise scenario.error(key, f"{unit!r} is not a unit of {slot.name}. Set unit to one of {names_of(slot.units)}.")
    return conversion
