"""What may be changed while a run goes on. The next sample takes a change up, and its row records it."""

from loop_base.arrays import Floats
from loop_base.errors import suggest
from loop_base.names import find_name
from plant_server.rig.faults import BY_WINDOW
from plant_server.rig.rig import Rig
from protocol.messages import Change, Changed, Tunable


def knobs_of(rig: Rig) -> tuple[Tunable, ...]:
    """The references' offsets and the controller's tunables, in the order of the settings; then the faults."""
    setup, offsets = rig.plan.setup, []
    sensors = {sensor.name: sensor for sensor in setup.signals.sensors}
    for reference in setup.references:
        # No offset may take the reference where its sensor cannot follow.
        sensor = sensors[reference.sensor]
        low, high = min(sensor.low - min(reference.values), 0), max(sensor.high - max(reference.values), 0)
        offsets.append(Tunable(name=f"{reference.name}_offset", unit=reference.unit, value=0, low=low, high=high))
    switches = (
        Tunable(name=f"fault_{fault.name}", value=BY_WINDOW, low=BY_WINDOW, high=1, integer=True)
        for fault in rig.plan.faults
    )
    return (*offsets, *rig.ecu.tunables, *switches)


def refusal_of(knob: Tunable, value: float) -> str:
    """Why a knob cannot have a value; or nothing."""
    if knob.low <= value <= knob.high and not (knob.integer and value % 1):
        return ""
    kind = "a whole number" if knob.integer else "a number"
    return f"{knob.name} must be {kind} from {knob.low:g} to {knob.high:g}, not {value:g}."


def cell_of(rig: Rig, place: int) -> Floats:
    """The one-number array that holds a knob's next value. After the knobs of `knobs_of` come the parameters."""
    for values in (rig.state.settings, rig.state.faults["switch"], rig.state.scripted["wanted"]):
        if place < len(values):
            break
        place -= len(values)
    return values[place : place + 1]


def turn(rig: Rig, knobs: tuple[Tunable, ...], change: Change) -> Changed:
    """Check every value, and then set them all."""
    places = {knob.name: index for index, knob in enumerate(knobs)}
    values = {find_name(name, places) or name: value for name, value in change.values.items()}
    for name, value in values.items():
        if name not in places:
            return Changed(refusal=f"{name[:100]!r} cannot be changed in this run. {suggest(name[:100], places)}")
        if refusal := refusal_of(knobs[places[name]], value):
            return Changed(refusal=refusal)
    if rig.ring.sampled_ticks() == rig.plan.setup.ticks:
        return Changed(refusal="The run has no tick left.")
    for name, value in values.items():
        cell_of(rig, places[name])[0] = value
    return Changed(tick=rig.ring.sampled_ticks())
