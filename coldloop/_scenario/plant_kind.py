"""What planning a run needs to know about its plant and its controller, without loading either."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from adc.table import Quantity, Signal
from coldloop._scenario.references import Slot
from coldloop._scenario.schema import OwnScenario, Scenario
from log_reader.units import TO_UNIT, Conversion, units
from plant_server.own_settings import OwnPlantSettings
from plant_server.plan import PlantSettings
from protocol.messages import ControllerSettings, Metric
from user_models.spec import located, split_name


@dataclass(frozen=True)
class PlantKind:
    """A plant's signals, the references that it may have, and how its runs are judged."""

    settings: PlantSettings
    sensors: tuple[Signal, ...]
    actuators: tuple[Signal, ...]
    outputs: tuple[Quantity, ...]
    slots: tuple[Slot, ...]
    metrics: tuple[Metric, ...]
    #: What a fault may step, each with its range.
    parameters: Mapping[str, tuple[float, float]]
    requirements: Mapping[str, float] = field(default_factory=dict)
    #: Maxima, by figure, that any working closed loop meets once it has settled. They catch one that does not work.
    loose_limits: Mapping[str, float] = field(default_factory=dict)
    #: The values that a column can take, where that is known.
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class ControllerKind:
    """A controller's settings; and for a built-in one, the columns that it adds and what to do if its link is slow."""

    settings: ControllerSettings
    columns: tuple[str, ...] = ()
    slow_link_advice: str = ""


def tracking_metric(slot: Slot, label: str) -> Metric:
    """The mean error of a sensor against its reference."""
    return Metric(
        path=f"tracking.{slot.key}.mean_abs_error",
        kind="mean_abs_error",
        column=slot.sensor.name,
        reference=slot.column,
        label=f"{label}, mean error",
        unit=slot.sensor.unit,
    )


def own_kind(scenario: OwnScenario) -> PlantKind:
    """Describe a user's plant from its scenario. Any of its sensors may have a reference."""
    plant, model = scenario.plant, _locate(scenario, scenario.plant.model)
    sensors, actuators = (
        tuple(Signal(name=name, unit=given.unit, low=given.low, high=given.high) for name, given in signals.items())
        for signals in (plant.sensors, plant.actuators)
    )
    outputs = tuple(Quantity(name=name, unit=given.unit) for name, given in {**plant.sensors, **plant.outputs}.items())
    slots = tuple(
        Slot(s.name, f"{s.name}_ref", s, TO_UNIT.get(s.unit) or units((Conversion(s.unit or "1"), "")), None, s.low)
        for s in sensors
    )
    finals = (
        Metric(
            path=f"final.{q.name}", kind="final", column=q.name, label=f"{q.name}, at the end", unit=q.unit, better=None
        )
        for q in outputs
    )
    return PlantKind(
        settings=OwnPlantSettings.model_validate(plant.model_dump() | {"model": model, "to_constructor": True}),
        sensors=sensors,
        actuators=actuators,
        outputs=outputs,
        slots=slots,
        metrics=(*(tracking_metric(slot, slot.key) for slot in slots if slot.key in scenario.reference), *finals),
        parameters=dict.fromkeys(plant.parameters, (-math.inf, math.inf)),
    )


def _locate(scenario: Scenario, spec: str) -> str:
    """Return ``plant.model`` with a whole path, since the plant may run in another folder."""
    file, name = split_name(spec)
    if not file.lower().endswith((".py", ".fmu")):
        if not name:
            raise scenario.error("plant.model", "give FILE.py, FILE.py:NAME, MODULE:NAME or FILE.fmu.")
        return located(spec, scenario.locate("plant.model", "."))
    path: Path = scenario.locate("plant.model", file)
    if not path.is_file():
        raise scenario.error("plant.model", f"there is no file {path}. Check the path.")
    return f"{path.resolve()}{':' * bool(name)}{name}"
