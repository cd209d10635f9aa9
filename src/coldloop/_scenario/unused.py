"""Names what a scenario holds that can have no effect on this run. None of it is a mistake: another run may use it."""

from collections.abc import Iterator
from itertools import chain

from coldloop._models.spec import Spec
from coldloop._scenario.schema import Link, RunTable, Scenario
from coldloop._scenario.tables import nanoseconds
from coldloop._scenario.user_tables import ModelOptions, UserController, UserPlant
from coldloop.protocol.messages import Setup

_USUAL_LATE_TICKS = Link.model_fields["late_limit_ticks"].default
_USUAL_DELAY_STEPS = RunTable.model_fields["command_delay_steps"].default
_WIRING = ("inputs", "outputs", *ModelOptions.model_fields)


def unused_notes(scenario: Scenario, setup: Setup, controller: Spec | None) -> Iterator[str]:
    """Yield a sentence for each such thing. ``controller`` is the user's own."""
    yield from _too_late(scenario, setup)
    groups = _for_another_controller(scenario, controller), _for_another_link(scenario, setup)
    for reason, keys in chain(*groups, _for_other_signals(scenario, setup)):
        if keys:
            yield f"{', '.join(keys)} {'has' if len(keys) == 1 else 'have'} no effect {reason}."


def _too_late(scenario: Scenario, setup: Setup) -> Iterator[str]:
    last_ns, last = (setup.ticks - 1) * setup.tick_ns, f"after the run's last tick at {setup.last_tick_s:g} s"
    for name, fault in scenario.faults.items():
        if fault.enabled and nanoseconds(fault.start_s) > last_ns:
            yield f"faults.{name} begins at {fault.start_s:g} s, {last}, so it has no effect."
    courses = {f"reference.{name}": table for name, table in scenario.reference.items()}
    for key, reference in (courses | {f"stimulus.{name}": table for name, table in scenario.stimulus.items()}).items():
        end_ns = last_ns + (setup.tick_ns - setup.step_ns) * (getattr(reference, "to", "") == "plant")
        if late := [time_s for time_s, _ in reference.steps or () if nanoseconds(time_s) > end_ns]:
            yield f"{key}.steps has a step at {late[0]:g} s, {last}, so the run never gets there."
        # The first point beyond the end still gives the slope before it.
        points = [point for point in reference.points or () if point[0] >= end_ns / 1e9]
        if moves := [time_s for time_s, value in points if value != points[0][1]]:
            yield f"{key}.points has a point at {moves[0]:g} s, {last}, so the run never gets there."


def _for_another_controller(scenario: Scenario, spec: Spec | None) -> Iterator[tuple[str, list[str]]]:
    table = scenario.controller
    given = [key for key in sorted(table.model_fields_set - {"kind"}) if getattr(table, key) not in (None, {})]
    if not given:
        return
    gains = type(table).model_fields.keys() - UserController.model_fields.keys()
    if spec is not None:
        reason, unused = "on a controller of your own", {"excite", *gains}
        if not spec.takes_connections:
            yield "on a controller that is written for coldloop.h", [f"controller.{k}" for k in given if k in _WIRING]
    elif table.kind == "own":
        reason, unused = "unless controller.kind names a controller that takes it", {"excite", *gains}
    else:
        of_its_kind = {"excite": gains, "dsmc2-obs": {"excite", "rho"}}.get(table.kind, {"excite", "observer"})
        reason, unused = f"on the built-in controller {table.kind}", {"settings", *_WIRING, *of_its_kind}
    yield reason, [f"controller.{key}" for key in given if key in unused]


def _for_another_link(scenario: Scenario, setup: Setup) -> Iterator[tuple[str, list[str]]]:
    link = scenario.link
    if link.safe and link.late != "safe":
        yield 'unless link.late is "safe"', ["link.safe"]
    if link.late == "hold" and link.late_limit_ticks != _USUAL_LATE_TICKS:
        yield 'unless link.late is "safe" or "abort"', ["link.late_limit_ticks"]
    if setup.mode == "offline" and link.transport != setup.transport:
        yield "offline", ["link.transport"]
    if setup.mode == "realtime" and scenario.run.command_delay_steps != _USUAL_DELAY_STEPS:
        yield "in real time", ["run.command_delay_steps"]


def _for_other_signals(scenario: Scenario, setup: Setup) -> Iterator[tuple[str, list[str]]]:
    if (kind := setup.controller.kind) != "own":
        yield f"on the built-in controller {kind}", [f"stimulus.{r.name}" for r in setup.references if not r.sensor]
    if isinstance(plant := scenario.plant, UserPlant) and "bits" in scenario.adc.model_fields_set:
        signals = (*plant.sensors.values(), *plant.actuators.values())
        if all(given.type not in (None, "real") or given.bits or given.resolution for given in signals):
            yield "where every signal has a type, bits or a resolution of its own", ["adc.bits"]
