"""Finds the parameter or spare input that a stimulus drives, in each kind of plant."""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

from coldloop._base.names import as_column, find_name
from coldloop._models.exported.as_plant import PlantBinding
from coldloop._models.exported.description import BindingError, as_number
from coldloop._models.exported.ports import port_of
from coldloop._scenario.schema import UserScenario


class Target(NamedTuple):
    """What a stimulus drives."""

    parameter: str
    low: float = -math.inf
    high: float = math.inf
    is_whole: bool = False
    #: The value that the scenario also gives it, if any.
    listed: float | None = None
    #: Its unit, if the plant declares one; and for any other, the factor and the offset that turn it into that.
    unit: str = ""
    conversion_to: Callable[[str], tuple[float, float]] = lambda _unit: (1.0, 0.0)


def by_name_or_column(name: str, known: Collection[str]) -> str | None:
    """A name such as ``coil.R`` may also be written as its column, ``coil_R``."""
    if found := find_name(name, known):
        return found
    columns = {as_column(other): other for other in known}
    return columns.get(find_name(name, columns) or "")


def python_target(scenario: UserScenario, name: str) -> Target:
    """Only the plant's object can show whether it has one that the scenario does not list."""
    listed, key = scenario.plant.parameters, f"stimulus.{name}"
    own = by_name_or_column(name, listed) or name
    for actuator, given in scenario.plant.actuators.items():
        if own not in listed and own.lower() == (given.variable or actuator).lower():
            raise scenario.error(key, f"the actuator {actuator} drives {own}. Remove one of the two.")
    if not isinstance(value := as_number(listed.get(own)), int | float | None):
        raise scenario.error(key, f"{own} is a text or a list, and a stimulus is one number. Name an element.")
    return Target(own, 0, 1, True, value) if isinstance(value, bool) else Target(own, listed=value)


def exported_target(scenario: UserScenario, binding: PlantBinding, name: str) -> Target:
    """In a model that describes itself."""
    key = f"stimulus.{name}"
    with scenario.blamed():
        try:
            ref = binding.steppable(name, key, must_be_tunable=True)
        except BindingError:
            refs = (*binding.tunable(), *(port.ref for port in binding.inputs.values()))
            if (own := by_name_or_column(name, [ref.name for ref in refs])) is None:
                raise
            ref = binding.steppable(own, key, must_be_tunable=True)

    def conversion_to(unit: str) -> tuple[float, float]:
        with scenario.blamed():
            return port_of(binding.description, ref, unit, (None, None), f"{key}.unit", can_scale=False)[1:]

    listed = {given.name: float(value) for given, value in binding.binding.given if given.name == ref.name}
    is_whole, unit = ref.variable.type != "real", ref.variable.unit
    return Target(ref.name, *ref.variable.limits, is_whole, listed.get(ref.name), unit, conversion_to)
