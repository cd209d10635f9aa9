"""What planning a run needs to know about its plant and its controller, without loading either."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path

from coldloop._base.errors import InputError, suggest
from coldloop._base.names import find_name
from coldloop._logs.units import units_to
from coldloop._models.block import MAX_RECORDED_PARAMETERS
from coldloop._models.exported.as_plant import PlantBinding
from coldloop._models.exported.description import Description, as_number
from coldloop._models.exported.ports import Port, range_note
from coldloop._models.exported.settings import SolverOptions
from coldloop._models.kinds import file_of, located, parse_model
from coldloop._models.spec import split_name
from coldloop._scenario.references.slot import Slot
from coldloop._scenario.schema import Scenario, UserScenario
from coldloop._scenario.stimulus_targets import Target, exported_target, python_target
from coldloop._scenario.tables import nanoseconds
from coldloop._scenario.user_signals import complete_signals, signal_of
from coldloop.adc.table import UNLIMITED, Quantity, Signal
from coldloop.plant_server.plan import PlantSettings
from coldloop.plant_server.user_settings import UserPlantSettings
from coldloop.protocol.messages import ControllerSettings, Metric


@dataclass(frozen=True)
class PlantKind:
    """A plant's signals, the references that it may have, and how its runs are judged."""

    settings: PlantSettings
    sensors: tuple[Signal, ...]
    actuators: tuple[Signal, ...]
    outputs: tuple[Quantity, ...]
    #: The references that have a default, or that the scenario gives; and the names of all.
    slots: tuple[Slot, ...]
    reference_names: Collection[str]
    #: Finds a stimulus's, by its name.
    target_of: Callable[[str], Target]
    metrics: tuple[Metric, ...]
    #: What a fault may step, each with its range.
    parameters: Mapping[str, tuple[float, float]]
    requirements: Mapping[str, float] = field(default_factory=dict)
    #: Maxima, by figure, that any working closed loop meets once it has settled. They catch one that does not work.
    loose_limits: Mapping[str, float] = field(default_factory=dict)
    #: The values that a column can take, where that is known.
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    #: The parameters that a run records, by the plant's own names.
    recorded_parameters: Collection[str] = ()


@dataclass(frozen=True)
class ControllerKind:
    """A controller's settings; and for a built-in one, the columns that it adds and what to do if its link is slow."""

    settings: ControllerSettings
    columns: tuple[str, ...] = ()
    slow_link_advice: str = ""


def tracking_metric(slot: Slot, label: str) -> Metric:
    """The mean error of a sensor or an output against its reference. Its RMS and its peak come with it."""
    return Metric(
        path=f"tracking.{slot.name}.mean_abs_error",
        kind="mean_abs_error",
        column=slot.signal.name,
        reference=slot.column,
        label=f"{label}, mean error",
        unit=slot.signal.unit,
    )


def slots_for(scenario: Scenario, signals: Iterable[Quantity]) -> tuple[Slot, ...]:
    """For those of these sensors and outputs that the scenario gives a reference."""
    return tuple(
        Slot("reference", s.name, f"{s.name}_ref", s, units_to(s.unit), None, *_range_of(s))
        for s in signals
        if s.name in scenario.reference
    )


def _range_of(signal: Quantity) -> tuple[float, float]:
    return (signal.low, signal.high) if isinstance(signal, Signal) else (-UNLIMITED, UNLIMITED)


def user_kind(scenario: UserScenario, mode: str) -> PlantKind:
    """Describe a user's plant from its scenario. Any of its sensors and outputs may have a reference."""
    plant, model = scenario.plant, _locate(scenario, scenario.plant.model)
    try:
        (spec := parse_model(model, "plant")).require_mode(mode)
        description = spec.describe(plant.options())
    except InputError as error:
        raise scenario.error("plant.model", str(error)) from None
    binding = _bound(scenario, model, description) if description else None
    ports = binding.inputs | binding.outputs if binding else {}
    complete_signals(scenario, ports)
    sensors, actuators = (
        tuple(signal_of(scenario, name, given) for name, given in signals.items())
        for signals in (plant.sensors, plant.actuators)
    )
    outputs = tuple(Quantity(name=name, unit=given.unit) for name, given in {**plant.sensors, **plant.outputs}.items())
    slots = slots_for(scenario, (*sensors, *outputs[len(sensors) :]))
    finals = (
        Metric(
            path=f"final.{q.name}", kind="final", column=q.name, label=f"{q.name}, at the end", unit=q.unit, better=None
        )
        for q in outputs
    )
    return PlantKind(
        settings=_settings(scenario, model, ports),
        sensors=sensors,
        actuators=actuators,
        outputs=outputs,
        slots=slots,
        reference_names=[output.name for output in outputs],
        target_of=partial(exported_target, scenario, binding) if binding else partial(python_target, scenario),
        metrics=(*(tracking_metric(slot, slot.name) for slot in slots), *finals),
        parameters=_steppable(scenario, binding),
        notes=tuple(_notes(binding, actuators)) if binding else (),
        recorded_parameters=(
            [ref.name for ref in islice(binding.tunable(), MAX_RECORDED_PARAMETERS)]
            if binding
            else [name for name, value in plant.parameters.items() if isinstance(as_number(value), int | float)]
        ),
    )


def _settings(scenario: UserScenario, model: str, ports: Mapping[str, Port]) -> UserPlantSettings:
    table = scenario.plant.model_dump(exclude=set(SolverOptions.model_fields), exclude_none=True)
    for group in ("sensors", "actuators", "outputs"):
        for name, given in getattr(scenario.plant, group).items():
            has_items = name in ports and bool(ports[name].ref.variable.choices)
            table[group][name]["is_enumeration"] = given.type == "integer" and (given.is_enumeration or has_items)
    options = scenario.plant.options()
    return UserPlantSettings.model_validate(table | {"model": model, "to_constructor": True, "options": options})


def _bound(scenario: UserScenario, model: str, description: Description) -> PlantBinding:
    """Hold the scenario against what an FMU or a library says of itself."""
    step_ns = nanoseconds(scenario.plant.step_s)
    request = _settings(scenario, model, {}).request(
        (), step_ns, scenario.ticks * nanoseconds(scenario.run.tick_s) // step_ns
    )
    with scenario.blamed():
        return PlantBinding(description, request)


def _notes(binding: PlantBinding, actuators: tuple[Signal, ...]) -> Iterator[str]:
    yield from binding.notes
    for signal in actuators:
        yield from range_note(
            binding.inputs[signal.name], signal.name, signal.low, signal.high, binding.description.source
        )


def _steppable(scenario: UserScenario, binding: PlantBinding | None) -> dict[str, tuple[float, float]]:
    """A Python plant's are the numbers that the scenario lists. Another model says which it has."""
    stimulated = (name for name, given in scenario.stimulus.items() if given.to == "plant" and binding is None)
    listed = {python_target(scenario, name).parameter: 0.0 for name in stimulated} | scenario.plant.parameters
    steps = {name: fault for name, fault in scenario.faults.items() if fault.kind == "step" and fault.parameter}
    if binding is None:
        for name, fault in steps.items():
            if (own := find_name(wanted := fault.parameter or "", listed)) is None:
                advice = (
                    f"List it under plant.parameters, with its first value. {suggest(wanted, listed) if listed else ''}"
                )
                raise scenario.error(f"faults.{name}.parameter", f"is not one of this plant's. {advice.strip()}")
            if not isinstance(as_number(listed[own]), int | float):
                problem = "is a text or a list, and a fault steps one number. List an element too, such as k[0]."
                raise scenario.error(f"faults.{name}.parameter", problem)
        return dict.fromkeys(listed, (-math.inf, math.inf))
    found = []
    for name, fault in steps.items():
        with scenario.blamed():
            ref = binding.steppable(fault.parameter or "", f"faults.{name}.parameter", must_be_tunable=fault.enabled)
            if fault.value is not None:
                ref.fitted(fault.value, f"faults.{name}.value")
        fault.parameter = ref.name  # Two spellings of one value must be one parameter.
        found.append(ref.name)
    return dict.fromkeys(found, (-math.inf, math.inf))


def _locate(scenario: Scenario, spec: str) -> str:
    """Return ``plant.model`` with a whole path, since the plant may run in another folder."""
    file, name = split_name(spec)
    if not file_of(spec):
        return located(spec, scenario.locate("plant.model", "."))
    path: Path = scenario.locate("plant.model", file)
    if not path.is_file():
        raise scenario.error("plant.model", f"there is no file {path}. Check the path.")
    return f"{path.resolve()}{':' * bool(name)}{name}"
