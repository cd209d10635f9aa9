"""All that scenarios know of the built-in engine and its controllers: keys, references, figures and limits."""

import math
import re
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from coldloop._base.errors import suggest
from coldloop._engine import signals
from coldloop._logs.units import TO_UNIT, Conversion, units, units_to
from coldloop._scenario import tables
from coldloop._scenario.plant_kind import ControllerKind, PlantKind, slots_for, tracking_metric
from coldloop._scenario.references.slot import Slot, known_unit
from coldloop._scenario.schema import Scenario
from coldloop._scenario.stimulus_targets import Target, by_name_or_column
from coldloop._scenario.tables import ANY_CASE, Number, Table, Whole
from coldloop._scenario.user_tables import UserController
from coldloop.adc.table import Quantity, Signal
from coldloop.ecu_client.laws.settings import FIRST_FORM, LATEST_FORM, DsmcSettings, ObservingSettings
from coldloop.plant_server.engine_settings import EngineSettings
from coldloop.protocol.messages import Metric


def _within(parameter: str) -> Any:
    return Field(ge=signals.PARAMETERS[parameter][0], le=signals.PARAMETERS[parameter][1])


Phi = Annotated[Number, _within("phi.air")]
Beta = Annotated[Number, Field(gt=0, lt=1)]
Rho = Annotated[Number, Field(ge=1e-30, le=1e30)]


class TruePhi(Table):
    air: Phi = 1.0
    speed: Phi = 1.0
    fuel: Phi = 1.0
    exhaust: Phi = 1.0


class EnginePlantTable(tables.PlantTable):
    integrator: Annotated[Literal["rk4", "euler"], ANY_CASE] = "rk4"
    reaction_heat: Annotated[Literal["regrouped", "printed"], ANY_CASE] = "regrouped"
    ambient_c: Annotated[Number, _within("ambient_c")] = 25.0
    load_nm: Annotated[Number, _within("load_nm")] = 0.0
    inertia_kg_m2: Annotated[Number, _within("inertia_kg_m2")] = signals.INERTIA_KG_M2
    phi: TruePhi = Field(default_factory=TruePhi)


class FirstPhi(Table):
    air: Phi = 1.5
    speed: Phi = 0.5
    fuel: Phi = 1.5
    exhaust: Phi = 0.5


class Betas(Table):
    air: Beta | None = None
    speed: Beta | None = None
    fuel: Beta | None = None
    exhaust: Beta | None = None


class Rhos(Table):
    air: Rho | None = None
    speed: Rho | None = None
    fuel: Rho | None = None
    exhaust: Rho | None = None


Lag = Annotated[Number, Field(ge=0, le=100)]
Sigma = Annotated[Number, Field(gt=0, le=1000)]
Walk = Annotated[Number, Field(ge=0, le=1)]


class Sigmas(Table):
    air_mass_kg: Sigma = 25e-6
    speed_rad_s: Sigma = 0.5
    afr: Sigma = 0.05
    exhaust_temp_c: Sigma = 1.0


class Walks(Table):
    air: Walk = 0.007
    speed: Walk = 0.007
    fuel: Walk = 0.007
    exhaust: Walk = 0.015


class Observer(Table):
    air_cmd_lag_s: Lag = 0.04
    air_mass_lag_s: Lag = 0.01
    afr_lag_s: Lag = 0.08
    afr_dead_time_s: Lag = 0.1
    exhaust_temp_lag_s: Lag = 1.5
    sigma: Sigmas = Field(default_factory=Sigmas)
    phi_walk: Walks = Field(default_factory=Walks)


#: The poles of dsmc2-obs, at a tick of 20 ms. At another they keep their time constants.
_OBSERVING_POLES = {"air": 0.75, "speed": 0.93, "fuel": 0.6, "exhaust": 0.8}
_TYPICAL_DRIFT = {"air": 0.0125, "speed": 1030.0, "fuel": 0.017, "exhaust": 1200.0}


class EngineControllerTable(UserController):
    kind: Annotated[Literal["dsmc2", "dsmc2-net", "dsmc2-obs", "dsmc1", "excite", "own"], ANY_CASE] = "dsmc2"  # type: ignore[assignment]
    form: Annotated[Whole, Field(ge=FIRST_FORM, le=LATEST_FORM)] = LATEST_FORM
    adaptive: bool = True
    phi0: FirstPhi = Field(default_factory=FirstPhi)
    beta: Betas = Field(default_factory=Betas)
    rho: Rhos = Field(default_factory=Rhos)
    observer: Observer | None = None


class EngineScenario(Scenario):
    plant: EnginePlantTable = Field(default_factory=EnginePlantTable)
    controller: EngineControllerTable = Field(default_factory=EngineControllerTable)

    @model_validator(mode="after")
    def _fill_in_gains(self) -> Self:
        self._spell_as(_REFERENCE_NAMES, [signal.name for signal in signals.ACTUATORS])
        poles = dict.fromkeys(signals.LOOPS, 0.05 if self.controller.kind == "dsmc2" else 0.5)
        if self.controller.kind == "dsmc2-obs":
            poles = {loop: pole ** (self.run.tick_s / 0.02) for loop, pole in _OBSERVING_POLES.items()}
            self.controller.observer = self.controller.observer or Observer()
        for loop, drift in _TYPICAL_DRIFT.items():
            if getattr(self.controller.beta, loop) is None:
                setattr(self.controller.beta, loop, poles[loop])
            if getattr(self.controller.rho, loop) is None:
                setattr(self.controller.rho, loop, 0.4 * self.run.tick_s * drift**2)
        return self


# Ours: the paper's own trajectories are not published.
_DEFAULT_POINTS: dict[str, list[tuple[float, float]]] = {
    "afr": [(0, 12), (4, 12.5), (10, 13.5), (14, 14.3), (20, 14.7), (40, 14.7)],
    "speed": [(0, 125), (2, 167), (6, 160), (12, 150), (13, 135), (22, 128), (23, 112), (32, 105), (40, 100)],
    "exhaust_temp": [(0, 650)],
}
_TO_AFR = units((Conversion("AFR"), "ratio :1 kg/kg a/f"), (Conversion("λ", signals.STOICHIOMETRIC_AFR), "lambda"))
_LABELS = {"afr": "AFR", "speed": "Speed", "exhaust_temp": "Exhaust temperature"}
_LOOSE_ERRORS = {"afr": 1.0, "speed": 10.0, "exhaust_temp": 25.0}
_SENSORS = {sensor.name: sensor for sensor in signals.SENSORS}

_SLOTS = tuple(
    Slot(
        table="reference",
        name=key,
        column=column,
        signal=_SENSORS[sensor],
        units=TO_UNIT.get(_SENSORS[sensor].unit, _TO_AFR),
        default=_DEFAULT_POINTS[key],
        lowest=signals.STALL_SPEED_RAD_S if key == "speed" else _SENSORS[sensor].low,
        highest=_SENSORS[sensor].high,
    )
    for key, column, sensor in signals.REFERENCES
)
#: A reference for one of these is not sent to the ECU.
_UNTRACKED = [q for q in (*signals.OUTPUTS, *signals.DETAILS) if all(q.name != slot.signal.name for slot in _SLOTS)]
_REFERENCE_NAMES = [*(slot.name for slot in _SLOTS), *(output.name for output in _UNTRACKED)]
_PARAMETER_UNITS = {"ambient_c": "°C", "load_nm": "Nm", "inertia_kg_m2": "kg m²"}
_METRICS = (
    *(tracking_metric(slot, _LABELS[slot.name]) for slot in _SLOTS),
    Metric(path="emissions.tailpipe_hc_g", kind="final", column="tailpipe_hc_g", label="Tailpipe HC", unit="g"),
    Metric(
        path="emissions.light_off_s",
        kind="first_time_at_least",
        column="catalyst_efficiency",
        threshold=0.5,
        label="Catalyst light-off",
        unit="s",
    ),
    Metric(
        path="emissions.final_efficiency",
        kind="final",
        column="catalyst_efficiency",
        label="Final catalyst efficiency",
        better="higher",
    ),
    *(
        Metric(
            path=f"adaptation.phi_hat.{loop}",
            kind="final",
            column=f"phi_hat_{loop}",
            label=f"Estimate of φ, {loop}",
            better=None,
        )
        for loop in signals.LOOPS
    ),
)
_LOOP_COLUMNS = (
    *(quantity.name for quantity in signals.DSMC_DIAGNOSTICS),
    "adaptive",
    *(f"beta_{loop}" for loop in signals.LOOPS),
)
_DSMC_COLUMNS = (*_LOOP_COLUMNS, *(f"rho_{loop}" for loop in signals.LOOPS))
_CONTROLLER_COLUMNS = {
    "dsmc2": _DSMC_COLUMNS,
    "dsmc1": _DSMC_COLUMNS,
    "dsmc2-net": (*_DSMC_COLUMNS, signals.LEARNT_DELAY.name),
    "dsmc2-obs": (
        *_LOOP_COLUMNS,
        signals.LEARNT_DELAY.name,
        *(quantity.name for quantity in signals.OBSERVER_DIAGNOSTICS),
    ),
}
_USE_NET = "Set controller.kind = dsmc2-net, which compensates for delay and loss."
_SLOW_LINK_ADVICE = {
    "dsmc2": f"dsmc2 is the paper's law: it is nearly deadbeat, so it has almost no margin for delay. {_USE_NET}",
    "dsmc1": f"dsmc1 takes every command to act at once. {_USE_NET}",
}


def engine_kind(scenario: EngineScenario) -> PlantKind:
    """Describe the engine, as the scenario sets it up."""
    further = slots_for(scenario, _UNTRACKED)
    return PlantKind(
        settings=EngineSettings(**scenario.plant.model_dump()),
        sensors=_with_bits(signals.SENSORS, scenario.adc.bits),
        actuators=_with_bits(signals.ACTUATORS, scenario.adc.bits),
        outputs=(*signals.OUTPUTS, *signals.DETAILS),
        slots=(*_SLOTS, *further),
        reference_names=_REFERENCE_NAMES,
        target_of=partial(_target, scenario),
        metrics=(*_METRICS, *(tracking_metric(slot, slot.signal.label or slot.name) for slot in further)),
        parameters=signals.PARAMETERS,
        recorded_parameters=signals.PARAMETERS,
        requirements={"tailpipe_hc_g": 2.5},
        loose_limits={f"tracking.{key}.mean_abs_error": limit for key, limit in _LOOSE_ERRORS.items()},
        ranges={
            "tailpipe_hc_g": (0, math.inf),
            "catalyst_efficiency": (0, signals.BEST_CATALYST_EFFICIENCY),
            **{f"phi_hat_{loop}": signals.PARAMETERS[f"phi.{loop}"] for loop in signals.LOOPS},
        },
    )


def _with_bits(own: tuple[Signal, ...], bits: int) -> tuple[Signal, ...]:
    return tuple(signal if signal.bits == bits else signal.model_copy(update={"bits": bits}) for signal in own)


def _target(scenario: EngineScenario, name: str) -> Target:
    if (own := by_name_or_column(name, signals.PARAMETERS)) is None:
        advice = suggest(name, [parameter.replace(".", "_") for parameter in signals.PARAMETERS])
        raise scenario.error(f"stimulus.{name}", f'is no parameter of the engine, and has no to = "ecu". {advice}')
    group, _, leaf = own.rpartition(".")
    table, unit = getattr(scenario.plant, group) if group else scenario.plant, _PARAMETER_UNITS.get(own, "")

    def conversion_to(other: str) -> tuple[float, float]:
        slot = Slot("stimulus", name, own, Quantity(name=leaf), units_to(unit))
        found = known_unit(scenario, slot, re.sub("(?i)(?<=n)[.·*](?=m)", "", other), f"{slot.key}.unit")
        return 1 / found.scale, -found.offset / found.scale

    listed = getattr(table, leaf) if leaf in table.model_fields_set else None
    return Target(own, *signals.PARAMETERS[own], False, listed, unit, conversion_to)


def engine_controller(scenario: EngineScenario) -> ControllerKind:
    """Describe the scenario's built-in controller."""
    kind = scenario.controller.kind
    return ControllerKind(
        (ObservingSettings if kind == "dsmc2-obs" else DsmcSettings)(
            **scenario.controller.model_dump(exclude_none=True)
        ),
        _CONTROLLER_COLUMNS.get(kind, ()),
        _SLOW_LINK_ADVICE.get(kind, ""),
    )
