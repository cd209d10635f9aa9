"""The four sliding mode loops, (14) to (27), that every built-in controller uses.

Each loop has the model ``x(k+1) = x(k) + T (φ f + g u)`` of (22), and picks the ``u`` that makes its tracking
error obey ``s(k+1) = pole × s(k)``. The paper's second-order law has its pole at ``-β``.
"""

from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Record, doubles
from coldloop._base.errors import InputError
from coldloop._base.jit import inner, kernel
from coldloop._engine import equations, signals
from coldloop.ecu_client.controller import FRAME_FIELDS
from coldloop.ecu_client.laws.settings import FIRST_FORM, LATEST_FORM, DsmcSettings
from coldloop.protocol.messages import EcuInfo, Setup, Tunable

PHI_MIN, PHI_MAX = 0.1, 3.0
# AFI passes through zero at an AFR of 25.6, and (27) divides by it.
_AFI_MIN = 0.1
_AFR_LOW, _AFR_HIGH = next((sensor.low, sensor.high) for sensor in signals.SENSORS if sensor.name == "afr")
#: The most of an estimate's error that one update may remove, and the furthest that it may move the estimate.
_MAX_ADAPTATION_GAIN, _MAX_PHI_STEP = 0.5, 0.1
AIR, SPEED, FUEL, EXHAUST = range(4)
#: ``saturated`` is 1 after a demand over the range, and -1 after one under it.
LOOP = np.dtype(
    doubles("tick_s", "form", "pole_sign", "pole", "rho", "phi_hat", "low", "high", "adaptive", "saturated")
)


class Measurement(NamedTuple):
    """The sensors, measured or predicted."""

    air_mass_kg: float
    speed_rad_s: float
    fuel_flow_kg_s: float
    afr: float
    exhaust_temp_c: float


def inputs_of(preview: int, gains: tuple[str, ...] = ("betas", "rhos")) -> np.dtype[np.void]:
    """A sliding mode controller's inputs by name. Each reference starts at this tick."""
    by_loop = [(name, "f8", (len(signals.LOOPS),)) for name in gains]
    references = [(name, "f8", (preview,)) for name in ("afr_refs", "speed_refs", "exhaust_refs")]
    return np.dtype([*doubles(*FRAME_FIELDS, *Measurement._fields, "adaptive"), *by_loop, *references])


#: The first fields of its diagnostics: by loop, the estimate and the modelled ``φ f``; then the air mass target.
DIAGNOSTICS = [
    ("phi_hats", "f8", (len(signals.LOOPS),)),
    ("model_drifts", "f8", (len(signals.LOOPS),)),
    ("air_mass_target_kg", "f8"),
]


def loops_of(setup: Setup, pole_sign: int) -> Record:
    """Return the four loops at their first estimates. Each has its pole at ``pole_sign × β``."""
    table, kind = setup.signals, setup.controller.kind
    offered = [signal.name for signal in (*table.sensors, *table.actuators, *(r for r in setup.references if r.sensor))]
    needed = [signal.name for signal in (*signals.SENSORS, *signals.ACTUATORS)] + [
        column for _, column, _ in signals.REFERENCES
    ]
    if offered != needed:
        raise InputError(
            f"{kind} needs the signals {', '.join(needed)}, and the plant has {', '.join(offered)}. "
            "Give a controller for this plant with --controller."
        )
    # The speed loop's command is the air mass, which is useless beyond what the air loop can measure.
    ranges = (table.actuators[0], table.sensors[0], table.actuators[1], table.actuators[2])
    loops = np.zeros(len(signals.LOOPS), LOOP)
    loops["tick_s"], loops["pole_sign"] = setup.tick_ns / 1e9, pole_sign
    settings = setup.controller.read_as(DsmcSettings)
    loops["form"], loops["phi_hat"] = _form_of(settings), [settings.phi0[name] for name in signals.LOOPS]
    loops["low"], loops["high"] = [signal.low for signal in ranges], [signal.high for signal in ranges]
    return loops


def _form_of(settings: DsmcSettings) -> int:
    return min(max(settings.form, FIRST_FORM), LATEST_FORM)


def info_of(setup: Setup) -> EcuInfo:
    """Describe a built-in controller."""
    settings = setup.controller.read_as(DsmcSettings)
    tunables = (
        Tunable(name="adaptive", value=settings.adaptive, low=0, high=1, integer=True),
        *(Tunable(name=f"beta_{loop}", value=settings.beta[loop], low=0, high=1) for loop in signals.LOOPS),
        *(Tunable(name=f"rho_{loop}", value=settings.rho[loop], low=1e-30, high=1e30) for loop in signals.LOOPS),
    )
    return EcuInfo(name=settings.kind, diagnostics=signals.DSMC_DIAGNOSTICS, tunables=tunables, form=_form_of(settings))


@inner
def read_inputs(loops: Record, given: Record) -> Measurement:
    """Take this tick's gains, and return its sensors."""
    for i in range(len(loops)):
        loop = loops[i]
        loop.adaptive, loop.pole, loop.rho = given.adaptive, loop.pole_sign * given.betas[i], given.rhos[i]
    return Measurement(given.air_mass_kg, given.speed_rad_s, given.fuel_flow_kg_s, given.afr, given.exhaust_temp_c)


@kernel
def _speed_drift(speed_rad_s: float) -> float:
    return -equations.load_torque_nm(speed_rad_s) / signals.INERTIA_KG_M2


@kernel
def _exhaust_terms(x: Measurement) -> tuple[float, float]:
    return (
        max(equations.afr_influence(x.afr), _AFI_MIN),
        equations.exhaust_time_constant_s(max(x.speed_rad_s, signals.STALL_SPEED_RAD_S)),
    )


@inner
def drifts(x: Measurement) -> tuple[float, float, float, float]:
    """Each loop's ``f`` of (22)."""
    afi, time_constant_s = _exhaust_terms(x)
    return (
        -equations.cylinder_air_kg_s(x.air_mass_kg, x.speed_rad_s),
        _speed_drift(x.speed_rad_s),
        -x.fuel_flow_kg_s / equations.FUEL_TIME_CONSTANT_S,
        (equations.EXHAUST_BASE_C * afi - x.exhaust_temp_c) / time_constant_s,
    )


@inner
def report_model(loops: Record, x: Measurement, out: Record) -> None:
    """Write each loop's estimate, and its modelled ``φ f``."""
    f = drifts(x)
    for i in range(4):
        out.phi_hats[i], out.model_drifts[i] = loops[i].phi_hat, loops[i].phi_hat * f[i]


@inner
def adapt(loop: Record, error: float, f: float) -> None:
    """The adaptation law (23). At an unusual ``f``, a whole step would throw the estimate from bound to bound."""
    if not loop.adaptive:
        return
    step = loop.tick_s * error * f / loop.rho
    if loop.form != FIRST_FORM:
        gain = loop.tick_s * f * loop.tick_s * f / loop.rho
        step = min(max(step / max(gain / _MAX_ADAPTATION_GAIN, 1.0), -_MAX_PHI_STEP), _MAX_PHI_STEP)
    loop.phi_hat = min(max(loop.phi_hat + step, PHI_MIN), PHI_MAX)


@inner
def would_wind_up(loop: Record, error: float) -> bool:
    """Whether adapting on a tracking error would push a saturated demand further out. It moves against the error."""
    return bool(loop.saturated != 0 and (loop.form == FIRST_FORM or loop.saturated * error < 0))


@inner
def air_flow_kg_s(fuel: Record, x: Measurement) -> float:
    """The flow that the fuel must match. As the two sensors give it, the fuel's error is zero just where (14) is."""
    modelled, measured = equations.cylinder_air_kg_s(x.air_mass_kg, x.speed_rad_s), x.afr * x.fuel_flow_kg_s
    if fuel.form == FIRST_FORM:
        return modelled
    # At an end of its range, the AFR sensor gives only a bound.
    if x.afr <= _AFR_LOW:
        return min(modelled, measured)
    return max(modelled, measured) if x.afr >= _AFR_HIGH else measured


@inner
def _rate(loop: Record, s: float, f: float, target_change: float) -> float:
    """The ``g u`` that places the pole (18). Equations (24) to (27) are its four cases."""
    return float((target_change - (1.0 - loop.pole) * s) / loop.tick_s - loop.phi_hat * f)


@inner
def limit(loop: Record, demand: float) -> float:
    """Return what the actuator can give, and note whether that is less."""
    loop.saturated = 0 if loop.low <= demand <= loop.high else 1 if demand > loop.high else -1
    return float(min(max(demand, loop.low), loop.high))


@inner
def air_mass_target_kg(speed: Record, speed_rad_s: float, ref_rad_s: float, next_ref_rad_s: float) -> float:
    """The speed loop's synthetic command (25), from its reference at a tick and the next."""
    rate = _rate(speed, speed_rad_s - ref_rad_s, _speed_drift(speed_rad_s), next_ref_rad_s - ref_rad_s)
    return limit(speed, rate * signals.INERTIA_KG_M2 / equations.TORQUE_PER_AIR_NM_KG)


@inner
def law(loops: Record, x: Measurement, target_kg: float, given: Record, ahead: int) -> tuple[equations.Inputs, float]:
    """Return the demands for the tick that is ``ahead`` of this one, and the next tick's air mass target."""
    air, speed, fuel, exhaust = loops[AIR], loops[SPEED], loops[FUEL], loops[EXHAUST]
    f, tick_s = drifts(x), air.tick_s

    # The cascade needs the next tick's air mass target, so it predicts the next speed.
    torque_rate = equations.TORQUE_PER_AIR_NM_KG * x.air_mass_kg / signals.INERTIA_KG_M2
    next_speed_rad_s = x.speed_rad_s + tick_s * (speed.phi_hat * f[SPEED] + torque_rate)
    next_target_kg = air_mass_target_kg(
        speed, next_speed_rad_s, given.speed_refs[ahead + 1], given.speed_refs[ahead + 2]
    )

    # Air (19), (24).
    air_demand = _rate(air, x.air_mass_kg - target_kg, f[AIR], next_target_kg - target_kg)
    next_air_mass_kg = x.air_mass_kg + tick_s * (limit(air, air_demand) + air.phi_hat * f[AIR])

    # Fuel (14), (26), with the error in units of fuel flow. The model gives only the air flow's change.
    air_kg_s = air_flow_kg_s(fuel, x)
    next_air_kg_s = equations.cylinder_air_kg_s(next_air_mass_kg, next_speed_rad_s) + (air_kg_s + f[AIR])
    fuel_target, next_fuel_target = air_kg_s / given.afr_refs[ahead], next_air_kg_s / given.afr_refs[ahead + 1]
    rate = _rate(fuel, x.fuel_flow_kg_s - fuel_target, f[FUEL], next_fuel_target - fuel_target)
    fuel_demand = equations.FUEL_TIME_CONSTANT_S * rate
    limit(fuel, fuel_demand)

    # Exhaust temperature (16), (27).
    afi, time_constant_s = _exhaust_terms(x)
    ref_c, next_ref_c = given.exhaust_refs[ahead], given.exhaust_refs[ahead + 1]
    rate = _rate(exhaust, x.exhaust_temp_c - ref_c, f[EXHAUST], next_ref_c - ref_c)
    spark_demand = rate * time_constant_s / (equations.EXHAUST_PER_SPARK_C_DEG * afi)
    limit(exhaust, spark_demand)
    return equations.Inputs(air_demand, fuel_demand, spark_demand), next_target_kg
