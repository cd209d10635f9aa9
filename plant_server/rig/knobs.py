"""What may be changed while a run goes on. The next sample takes a change up, and its row records it."""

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


def turn(rig: Rig, knobs: tuple[Tunable, ...], change: Change) -> Changed:
    """Check every value, and then set them all."""
    places = {knob.name: index for index, knob in enumerate(knobs)}
    values = {find_name(name, places) or name: value for name, value in change.values.items()}
    for name, value in values.items():
        if name not in places:
            return Changed(refusal=f"{name[:100]!r} cannot be changed in this run. {suggest(name[:100], places)}")
        knob = knobs[places[name]]
        if not knob.low <= value <= knob.high or (knob.integer and value % 1):
            kind = "a whole number" if knob.integer else "a number"
            return Changed(refusal=f"{name} must be {kind} from {knob.low:g} to {knob.high:g}, not {value:g}.")
    if rig.ring.sampled_ticks() == rig.plan.setup.ticks:
        return Changed(refusal="The run has no tick left.")
    settings = rig.state.settings
    for name, value in values.items():
        if places[name] < len(settings):
            settings[places[name]] = value
        else:
            rig.state.faults["switch"][places[name] - len(settings)] = value
    return Changed(tick=rig.ring.sampled_ticks())
