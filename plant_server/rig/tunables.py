"""What may be changed while a run goes on. The next sample takes a change up, and its row records it."""

import math

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import suggest
from coldloop._base.names import find_name
from coldloop.adc.table import UNLIMITED, Signal
from coldloop.plant_server.plan import Stimulus
from coldloop.plant_server.rig.faults import BY_WINDOW, STEP
from coldloop.plant_server.rig.rig import Rig
from coldloop.protocol.messages import Change, Changed, Reference, Tunable
from coldloop.protocol.read_back import NOT_FINITE, count_bits, has_set_counts, read_back_name


def tunables_of(rig: Rig) -> tuple[Tunable, ...]:
    """The references' offsets, the stimuli and the controller's tunables, as the settings go; then the faults."""
    sensors = {sensor.name: sensor for sensor in rig.plan.setup.signals.sensors}
    offsets = (_tunable_of(profile, sensors.get(profile.sensor)) for profile in rig.plan.profiles)
    switches = (
        Tunable(name=f"fault_{fault.name}", value=BY_WINDOW, low=BY_WINDOW, high=1, integer=True)
        for fault in rig.plan.faults
    )
    return (*offsets, *rig.ecu.tunables[: len(rig.ecu.tunables) - has_set_counts(rig.ecu)], *switches)


def _tunable_of(profile: Reference, sensor: Signal | None) -> Tunable:
    low, high = -UNLIMITED, UNLIMITED
    if not profile.sensor:
        own = profile if isinstance(profile, Stimulus) else None
        limits = {"low": own.low, "high": own.high, "integer": own.is_whole} if own else {"low": low, "high": high}
        named = profile.model_dump(include={"name", "unit", "label"})
        return Tunable.model_validate(named | limits | {"value": profile.first_value})
    if sensor:  # No offset may take the reference where its sensor cannot follow.
        low, high = max(sensor.low - min(profile.values), low), min(sensor.high - max(profile.values), high)
    return Tunable(name=f"{profile.name}_offset", unit=profile.unit, value=0, low=min(low, 0), high=max(high, 0))


def stimulus_positions(rig: Rig) -> dict[str, int]:
    """By the scenario's name for each stimulus, and by its column, its position among the tunables."""
    return {name: i for i, p in enumerate(rig.plan.profiles) if not p.sensor for name in (p.label, p.name)}


def refusal_of(tunable: Tunable, value: float, is_stimulus: bool) -> str:
    """Why a tunable cannot have a value; or nothing. NaN gives a stimulus back to its scenario."""
    if math.isnan(value):
        return "" if is_stimulus else f"{tunable.name} must be a number. Only a stimulus or a fault can be 'auto'."
    if tunable.low <= value <= tunable.high and not (tunable.integer and value % 1):
        return ""
    kind = "a whole number" if tunable.integer else "a number"
    return f"{tunable.name} must be {kind} from {tunable.low:g} to {tunable.high:g}, not {value:g}."


def first_switch(rig: Rig) -> int:
    """The position of the first fault's switch among the tunables."""
    return len(rig.state.settings) - has_set_counts(rig.ecu)


def cell_of(rig: Rig, position: int) -> Floats:
    """The one-number array that holds a tunable's next value. After those of `tunables_of` come the parameters."""
    state = rig.state
    for values in (state.settings[: first_switch(rig)], state.faults["switch"], state.recorded_parameters["wanted"]):
        if position < len(values):
            break
        position -= len(values)
    return values[position : position + 1]


def set_tunable(rig: Rig, position: int, value: float) -> None:
    """Give a tunable its value for the next tick."""
    cell_of(rig, position)[0], settings = value, rig.state.settings
    if has_set_counts(rig.ecu) and len(rig.state.profiles) <= position < first_switch(rig):
        one = 1 << (position - len(rig.state.profiles)) * count_bits(rig.ecu)
        mask = (one << count_bits(rig.ecu)) - one
        sent = int(_last_row(rig)[rig.core["faults_at"] - 1]) if rig.ring.sampled_ticks() else 0
        settings[-1] = int(settings[-1]) & ~mask | (sent + one) & mask


def present_value(rig: Rig, position: int) -> float:
    """Where a ramp begins: at what has just been set, or else at what the model was last seen to have."""
    core, wanted = rig.core, float(cell_of(rig, position)[0])
    if (index := position - first_switch(rig) - len(rig.plan.faults)) >= 0:
        return _present_parameter(rig, index) if math.isnan(wanted) else wanted
    if position < len(rig.state.profiles) and math.isnan(wanted):
        profile, time_s = rig.plan.profiles[position], rig.ring.sampled_ticks() * rig.plan.setup.tick_ns / 1e9
        return float(np.interp(time_s, profile.times_s, profile.values))
    names, tick = [column.name for column in rig.columns], rig.ring.sampled_ticks() - 1
    if (name := read_back_name(names[core["settings_at"] + position])) not in names or tick < 0:
        return wanted
    row = _last_row(rig)
    had, is_set = float(row[names.index(name)]), row[core["faults_at"] - 1] != rig.state.settings[-1]
    return wanted if is_set or row[core["settings_at"] + position] != wanted or not math.isfinite(had) else had


def _present_parameter(rig: Rig, index: int) -> float:
    at, faults = rig.state.recorded_parameters[index]["index"], rig.state.faults
    is_held = ((faults["kind"] == STEP) & (faults["index"] == at) & (faults["active"] > 0)).any()
    had = float(_last_row(rig)[rig.core["parameters_at"] + index]) if rig.ring.sampled_ticks() else math.nan
    if is_held or had == NOT_FINITE:
        return float(rig.state.nominal_parameters[at])
    return float(rig.state.recorded_parameters[index]["first"]) if math.isnan(had) else had


def _last_row(rig: Rig) -> Floats:
    tick = rig.ring.sampled_ticks() - 1
    return rig.ring.rows(tick, tick + 1).ravel()


def apply_change(rig: Rig, tunables: tuple[Tunable, ...], change: Change) -> Changed:
    """Check every value, and then set them all."""
    stimuli = stimulus_positions(rig)
    positions = stimuli | {tunable.name: index for index, tunable in enumerate(tunables)}
    values = {find_name(name, positions) or name: value for name, value in change.values.items()}
    for name, value in values.items():
        if name not in positions:
            return Changed(refusal=f"{name[:100]!r} cannot be changed in this run. {suggest(name[:100], positions)}")
        if refusal := refusal_of(tunables[positions[name]], value, positions[name] in stimuli.values()):
            return Changed(refusal=refusal)
    if rig.ring.sampled_ticks() == rig.plan.setup.ticks:
        return Changed(refusal="The run has no tick left.")
    for name, value in values.items():
        set_tunable(rig, positions[name], value)
    return Changed(tick=rig.ring.sampled_ticks())
