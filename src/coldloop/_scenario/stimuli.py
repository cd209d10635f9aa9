"""Turns a scenario's ``[stimulus.NAME]`` tables into courses for the ECU, and for the plant's parameters."""

from collections.abc import Collection, Iterator

import numpy as np

from coldloop._base.names import as_column
from coldloop._scenario.plant_kind import PlantKind
from coldloop._scenario.references.resolve import ReferenceCache
from coldloop._scenario.references.slot import Slot
from coldloop._scenario.schema import Scenario
from coldloop.adc.table import UNLIMITED, Quantity
from coldloop.plant_server.plan import Stimulus
from coldloop.plant_server.rig.parameters import parameter_columns
from coldloop.protocol.messages import Reference


def ecu_stimuli(scenario: Scenario, cache: ReferenceCache, notes: list[str]) -> Iterator[Reference]:
    """Each is a reference with no sensor."""
    for name, given in scenario.stimulus.items():
        if given.to == "ecu":
            if as_column(name) != name:
                raise scenario.error(f"stimulus.{name}", f"name it with letters, digits and _, as {as_column(name)}.")
            slot = Slot("stimulus", name, name, Quantity(name=name), {}, is_held=bool(given.hold))
            reference, about = cache.resolve(scenario, slot)
            notes += about
            yield reference.model_copy(update={"sensor": "", "label": name})


def plant_stimuli(
    scenario: Scenario, kind: PlantKind, taken: Collection[str], cache: ReferenceCache, notes: list[str]
) -> Iterator[Stimulus]:
    """Their columns get names that are not ``taken``."""
    names, driven = [name for name, given in scenario.stimulus.items() if given.to == "plant"], dict[str, str]()
    for name, column in zip(names, parameter_columns(names, taken), strict=True):
        key, given = f"stimulus.{name}", scenario.stimulus[name]
        target = kind.target_of(name)
        if (other := driven.setdefault(target.parameter, name)) != name:
            raise scenario.error(key, f"drives {target.parameter}, and so does stimulus.{other}. Keep one.")
        is_held = target.is_whole if given.hold is None else given.hold
        slot = Slot("stimulus", name, column, Quantity(name=column), {}, is_held=is_held, is_at_every_step=True)
        course, about = cache.resolve(scenario, slot)
        notes += about
        unit, values = course.unit, np.array(course.values)
        if target.unit:
            scale, offset = target.conversion_to(unit) if unit else (1.0, 0.0)
            unit, values = target.unit, (values - offset) / scale
        elif unit:
            notes.append(f"The plant declares no unit for {target.parameter}, so it gets {key} as it is, in {unit}.")
        if target.is_whole and (not is_held or (values % 1).any()):
            raise scenario.error(key, f"{target.parameter} takes only whole numbers. Give it steps of those.")
        in_run = np.interp(np.clip(course.times_s, 0, scenario.run.duration_s), course.times_s, values)
        for value in in_run[(in_run < target.low) | (in_run > target.high)][:1]:
            problem = (
                f"reaches {value:.10g}, and {target.parameter} must be from {target.low:.10g} to {target.high:.10g}"
            )
            raise scenario.error(key, f"{problem}. Check its values and its unit.")
        stimulus = Stimulus(
            **course.model_dump(include={"name", "times_s"}),
            sensor="",
            label=name[-100:],
            unit=unit[:32],
            values=tuple(values.tolist()),
            parameter=target.parameter,
            low=max(target.low, -UNLIMITED),
            high=min(target.high, UNLIMITED),
            is_whole=target.is_whole,
        )
        if target.listed is not None and target.listed != stimulus.first_value:
            notes.append(f"The scenario's {target.parameter} = {target.listed:g} has no effect, since {key} drives it.")
        yield stimulus
