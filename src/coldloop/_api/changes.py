"""Matches the names and values of a script's change to the run's tunables."""

import math
from collections.abc import Mapping

from coldloop._base.errors import InputError, suggest
from coldloop._base.names import find_name
from coldloop._run.tune import tunable_name, tunable_value
from coldloop.plant_server.rig.tunables import refusal_of
from coldloop.plant_server.script.messages import RowLayout


def values_by_position(layout: RowLayout, changes: Mapping[str, object], is_ramp: bool) -> dict[int, float]:
    """Return a scheduled change's values, or raise `InputError`."""
    if not isinstance(changes, Mapping) or not changes:
        raise InputError(f'A change is a dict of names and values, such as {{"kp": 2}}, not {repr(changes)[:60]}.')
    tunables, values = (*layout.tunables, *layout.parameters.values()), dict[int, float]()
    for name, given in changes.items():
        position, value = _place_of(layout, str(name)), tunable_value(str(name), given)
        if refusal := refusal_of(tunables[position], value, position in layout.stimuli.values()):
            raise InputError(refusal)
        if is_ramp and tunables[position].integer:
            raise InputError(f"{name} takes only whole numbers, so it cannot ramp. Use set.")
        if is_ramp and math.isnan(value):
            raise InputError(f"{name} cannot ramp to 'auto'. Use set.")
        if position in values:
            raise InputError(f"{name} is in this change twice, under two names. Keep one.")
        values[position] = value
    return values


def _place_of(layout: RowLayout, name: str) -> int:
    tunables = {tunable.name: position for position, tunable in enumerate(layout.tunables)}
    parameters = {own: position for position, own in enumerate(layout.parameters, len(tunables))}
    spellings = {layout.parameters[own].name: position for own, position in parameters.items()} | parameters
    bare = name.removeprefix("plant.").removeprefix("parameters.")
    if stimulus := find_name(bare.removeprefix("stimulus."), layout.stimuli):
        return layout.stimuli[stimulus]
    tunable = find_name(tunable_name(name), tunables)
    parameter = find_name(name, spellings) or find_name(bare, spellings)
    if tunable and parameter:
        raise InputError(f"Plant and controller both have {name!r}. Write 'plant.{name}' or 'controller.{name}'.")
    if tunable or parameter:
        return tunables[tunable] if tunable else spellings[parameter or ""]
    raise InputError(
        f"{name[:100]!r} cannot be changed in this run. A controller must declare its tunables. A plant's parameter "
        "must be one that may change while it runs, and in a Python plant be listed under plant.parameters. "
        f"{suggest(name[:100], [*tunables, *parameters])}"
    )
