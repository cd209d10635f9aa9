"""What planning a run needs to know about its plant, without loading it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from adc.table import Quantity, Signal
from coldloop._references import Slot
from coldloop._scenario import OwnPlant
from coldloop._scenario_file import Source
from log_reader.units import TO_UNIT, Conversion, units
from protocol.messages import Metric
from user_models.spec import located, split_name


@dataclass(frozen=True)
class PlantKind:
    """A plant's signals, the references that it may have, and how its runs are judged."""

    sensors: tuple[Signal, ...]
    actuators: tuple[Signal, ...]
    outputs: tuple[Quantity, ...]
    slots: tuple[Slot, ...]
    metrics: tuple[Metric, ...]
    #: What a fault may step, each with its range.
    parameters: Mapping[str, tuple[float, float]]
    requirements: Mapping[str, Any] = field(default_factory=dict)
    #: Maxima, by figure, that any working closed loop meets once it has settled. They catch one that does not work.
    loose_limits: Mapping[str, float] = field(default_factory=dict)
    #: The values that a column can take, where that is known.
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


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


def own_kind(source: Source, plant: OwnPlant) -> PlantKind:
    """Describe a user's plant from its scenario. Any of its sensors may have a reference."""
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
        sensors=sensors,
        actuators=actuators,
        outputs=outputs,
        slots=slots,
        metrics=(
            *(tracking_metric(slot, slot.key) for slot in slots if slot.key in source.scenario.reference),
            *finals,
        ),
        parameters=dict.fromkeys(plant.parameters, (-math.inf, math.inf)),
    )


def locate_model(source: Source, spec: str) -> str:
    """Return ``plant.model`` with a whole path, since the plant may run in another folder."""
    file, name = split_name(spec)
    if not file.lower().endswith((".py", ".fmu")):
        if not name:
            raise source.error("plant.model", "give FILE.py, FILE.py:NAME, MODULE:NAME or FILE.fmu.")
        return located(spec, source.locate("plant.model", "."))
    path: Path = source.locate("plant.model", file)
    if not path.is_file():
        raise source.error("plant.model", f"there is no file {path}. Check the path.")
    return f"{path.resolve()}{':' * bool(name)}{name}"
