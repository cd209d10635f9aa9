"""Matches the names and values of a script's change to the run's knobs."""

import math
from collections.abc import Mapping

from coldloop._launch.tune import knob_name, knob_value
from loop_base.errors import InputError, suggest
from loop_base.names import find_name
from plant_server.rig.knobs import refusal_of
from plant_server.script.messages import Layout


def values_by_place(layout: Layout, changes: Mapping[str, object], is_ramp: bool) -> dict[int, float]:
    """Return a booking's values, or raise `InputError`."""
    if not isinstance(changes, Mapping) or not changes:
        raise InputError(f'A change is a dict of names and values, such as {{"kp": 2}}, not {repr(changes)[:60]}.')
    knobs, values = (*layout.knobs, *layout.parameters.values()), dict[int, float]()
    for name, given in changes.items():
        place, value = _place_of(layout, str(name)), knob_value(str(name), given)
        if not math.isfinite(value):
            raise InputError(f"{name} must be a finite number, not {value}.")
        if refusal := refusal_of(knobs[place], value):
            raise InputError(refusal)
        if is_ramp and knobs[place].integer:
            raise InputError(f"{name} takes only whole numbers, so it cannot ramp. Use set.")
        if place in values:
            raise InputError(f"{name} is in this change twice, under two names. Keep one.")
        values[place] = value
    return values


def _place_of(layout: Layout, name: str) -> int:
    knobs = {knob.name: place for place, knob in enumerate(layout.knobs)}
    parameters = {own: place for place, own in enumerate(layout.parameters, len(knobs))}
    spellings = {layout.parameters[own].name: place for own, place in parameters.items()} | parameters
    bare = name.removeprefix("plant.").removeprefix("parameters.")
    knob, parameter = find_name(knob_name(name), knobs), find_name(name, spellings) or find_name(bare, spellings)
    if knob and parameter:
        raise InputError(f"Plant and controller both have {name!r}. Write 'plant.{name}' or 'controller.{name}'.")
    if knob or parameter:
        return knobs[knob] if knob else spellings[parameter or ""]
    raise InputError(
        f"{name[:100]!r} cannot be changed in this run. A controller must declare its tunables. A plant's parameter "
        "must be one that may change while it runs, and in a Python plant be listed under plant.parameters. "
        f"{suggest(name[:100], [*knobs, *parameters])}"
    )
