"""The engine's equations as a controller runs them: with its own estimates of φ, and kept to where they make sense."""

import math

from coldloop._base.jit import inner
from coldloop._engine import equations
from coldloop._engine.equations import Inputs, Parameters, State
from coldloop._engine.integrators import runge_kutta
from coldloop._engine.signals import INERTIA_KG_M2, STALL_SPEED_RAD_S
from coldloop.ecu_client.laws.sliding_mode import Measurement

LEAST_FUEL_KG_S = 1e-6
_MAX_STEPS = 32
Phis = tuple[float, float, float, float]


@inner
def steps_for(time_s: float, speed_rad_s: float, phi_fuel: float, phi_exhaust: float) -> int:
    """So many that none is longer than a time constant of the model. Over 2.8 of them, the integrator diverges."""
    exhaust_s = equations.exhaust_time_constant_s(max(speed_rad_s, STALL_SPEED_RAD_S))
    quickest_s = min(exhaust_s / phi_exhaust, equations.FUEL_TIME_CONSTANT_S / phi_fuel)
    return math.ceil(min(time_s / quickest_s, _MAX_STEPS))


@inner
def predict(x: Measurement, u: Inputs, phis: Phis, time_s: float, steps: int) -> Measurement:
    """Integrate, and take the AFR from the states. A result that no engine could reach leaves ``x`` as it is."""
    p = Parameters(phis[0], phis[1], phis[2], phis[3], 0.0, False, 0.0, INERTIA_KG_M2)
    speed_rad_s, fuel_kg_s = max(x.speed_rad_s, STALL_SPEED_RAD_S), max(x.fuel_flow_kg_s, LEAST_FUEL_KG_S)
    air_mass_kg, exhaust_c = x.air_mass_kg, x.exhaust_temp_c
    for _step in range(steps):
        y = runge_kutta(State(air_mass_kg, speed_rad_s, fuel_kg_s, 0.0, exhaust_c, 0.0), u, p, time_s / steps)
        air_mass_kg, speed_rad_s, fuel_kg_s, _, exhaust_c, _ = y
    if not (0 < air_mass_kg < 1 and 0 < speed_rad_s < 1e4 and 0 < fuel_kg_s < 1 and abs(exhaust_c) < 1e4):
        return x
    afr = equations.cylinder_air_kg_s(air_mass_kg, speed_rad_s) / fuel_kg_s
    return Measurement(air_mass_kg, speed_rad_s, fuel_kg_s, afr, exhaust_c)
