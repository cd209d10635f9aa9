"""The paper's equations as pure functions. Numbers in parentheses are the paper's.

Powers are written as products, which every processor and compiler rounds alike. Constants in the inner loop
are divided by through their reciprocals, because a division takes four times as long.
"""

import math
from typing import NamedTuple

from coldloop._base.jit import kernel
from coldloop._engine.signals import BEST_CATALYST_EFFICIENCY, INERTIA_KG_M2, STOICHIOMETRIC_AFR

TORQUE_PER_AIR_NM_KG = 30000.0
FUEL_TIME_CONSTANT_S = 0.06
CATALYST_HEAT_CAPACITY_J_K = 1250.0
EXHAUST_BASE_C = 600.0
EXHAUST_PER_SPARK_C_DEG = 7.5
EXHAUST_VALVE_OPENS_DEG = 110.0
COMPRESSION_RATIO = 9.0


class State(NamedTuple):
    """The five states of (10) and the integral of (13); or, from `derivatives`, their rates per second."""

    air_mass_kg: float
    speed_rad_s: float
    fuel_flow_kg_s: float
    catalyst_temp_c: float
    exhaust_temp_c: float
    tailpipe_hc_g: float


class Inputs(NamedTuple):
    """The commands of (2)."""

    air_kg_s: float
    fuel_kg_s: float
    spark_deg: float


class Parameters(NamedTuple):
    """The factors φ of (22), the ambient temperature, the grouping of (A9), a further load, and J."""

    phi_air: float = 1.0
    phi_speed: float = 1.0
    phi_fuel: float = 1.0
    phi_exhaust: float = 1.0
    ambient_c: float = 25.0
    printed_a9: bool = False
    load_nm: float = 0.0
    inertia_kg_m2: float = INERTIA_KG_M2


@kernel
def _fifth_power(x: float) -> float:
    square = x * x
    return square * square * x


@kernel
def _cosine(x: float) -> float:
    """Near zero, Taylor's series to x**16, which is exact to rounding there and quicker than a library call."""
    if not abs(x) < 0.8:
        return math.cos(x)
    x2 = x * x
    x4 = x2 * x2
    low = (1 / 24 - x2 * (1 / 720)) + x4 * (1 / 40320 - x2 * (1 / 3628800))
    high = (1 / 479001600 - x2 * (1 / 87178291200)) + x4 * (1 / 20922789888000)
    return 1.0 - (0.5 * x2 - x4 * (low + x4 * x4 * high))


@kernel
def _decay(y: float) -> float:
    """``exp(-y)`` to about 1e-14, as the 32nd power of a short series: quicker, and the same on every host."""
    if not 0.0 <= y < 40.0:
        return 0.0 if y > 0 else math.exp(-y)
    x = y * (-1 / 32)
    x2 = x * x
    x4 = x2 * x2
    middle = (1 / 24 + x * (1 / 120)) + x2 * (1 / 720 + x * (1 / 5040))
    high = (1 / 40320 + x * (1 / 362880)) + x2 * (1 / 3628800)
    power = ((1.0 + x) + x2 * (1 / 2 + x * (1 / 6))) + x4 * (middle + x4 * high)
    for _ in range(5):
        power *= power
    return power


@kernel
def cylinder_air_kg_s(air_mass_kg: float, speed_rad_s: float) -> float:
    """Air flow out of the manifold (A5), with the volumetric efficiency of (A6)."""
    m, w = air_mass_kg, speed_rad_s
    volumetric_efficiency = (
        m * m * (-0.1636 * w * w - 7.093 * w - 1750.0)
        + m * (0.0029 * w * w - 0.4033 * w + 85.38)
        - (1.06e-6 * w * w - 0.0021 * w - 0.2719)
    )
    return 0.0254 * volumetric_efficiency * m * w


@kernel
def load_torque_nm(speed_rad_s: float) -> float:
    """The load in (A3), counted once, as in (22)."""
    return 100.0 + 0.4 * speed_rad_s


@kernel
def afr_influence(afr: float) -> float:
    """AFI (A2): how the mixture scales the exhaust temperature."""
    return _cosine(0.13 * (afr - 13.5))


@kernel
def exhaust_time_constant_s(speed_rad_s: float) -> float:
    """One revolution (A4)."""
    return 2.0 * math.pi / speed_rad_s


@kernel
def engine_hc_g_s(fuel_flow_kg_s: float, afr: float, spark_deg: float) -> float:
    """Engine-out HC (11), with the burn of (A10) and (A11)."""
    curvature = 0.1 if afr > STOICHIOMETRIC_AFR else 0.4
    burn_duration_deg = curvature * (afr - 16.2) * (afr - 16.2) + 80.0
    burnt = (EXHAUST_VALVE_OPENS_DEG - (spark_deg + 10.0)) / burn_duration_deg
    unburnt_share = (COMPRESSION_RATIO - 1.0) / COMPRESSION_RATIO * _decay(2.0 * _fifth_power(burnt))
    return 1000.0 * fuel_flow_kg_s * unburnt_share


@kernel
def catalyst_efficiency(afr: float, catalyst_temp_c: float) -> float:
    """Share of HC converted (12). Both bases stop at zero, where the odd powers would turn negative."""
    mixture = _fifth_power(max((afr * (1 / STOICHIOMETRIC_AFR) - 0.7) * (1 / 0.3), 0.0))
    warmth = _fifth_power(max((catalyst_temp_c - 30.0) * (1 / 150.0), 0.0))
    return BEST_CATALYST_EFFICIENCY * (1.0 - _decay(5.0 * mixture * mixture * mixture)) * (1.0 - _decay(0.2 * warmth))


@kernel
def reaction_heat_w(
    air_kg_s: float, fuel_kg_s: float, exhaust_temp_c: float, hc_g_s: float, efficiency: float, printed_a9: bool
) -> float:
    """Heat released in the catalyst (A9), whose flows are in g/s."""
    air_g_s, fuel_g_s = 1000.0 * air_kg_s, 1000.0 * fuel_kg_s
    if printed_a9:
        return 22.53 * (air_g_s + fuel_g_s * exhaust_temp_c) * hc_g_s * efficiency
    return 22.53 * (air_g_s + fuel_g_s) * exhaust_temp_c * hc_g_s * efficiency


@kernel
def derivatives(x: State, u: Inputs, p: Parameters) -> State:
    """The rates of (10) and (13), with the uncertain terms scaled as in (22)."""
    air_kg_s = cylinder_air_kg_s(x.air_mass_kg, x.speed_rad_s)
    afr = air_kg_s / x.fuel_flow_kg_s
    afi = afr_influence(afr)
    hc_g_s = engine_hc_g_s(x.fuel_flow_kg_s, afr, u.spark_deg)
    efficiency = catalyst_efficiency(afr, x.catalyst_temp_c)
    torque_nm = TORQUE_PER_AIR_NM_KG * x.air_mass_kg - p.phi_speed * load_torque_nm(x.speed_rad_s) - p.load_nm
    catalyst_heat_w = (
        16.0 * (x.exhaust_temp_c - x.catalyst_temp_c)  # (A7)
        - 0.642 * (x.catalyst_temp_c - p.ambient_c)  # (A8)
        + reaction_heat_w(air_kg_s, x.fuel_flow_kg_s, x.exhaust_temp_c, hc_g_s, efficiency, p.printed_a9)
    )
    exhaust_drive_c = (
        p.phi_exhaust * (EXHAUST_BASE_C * afi - x.exhaust_temp_c) + EXHAUST_PER_SPARK_C_DEG * u.spark_deg * afi
    )
    return State(
        air_mass_kg=u.air_kg_s - p.phi_air * air_kg_s,
        speed_rad_s=torque_nm * (1 / p.inertia_kg_m2),
        fuel_flow_kg_s=(u.fuel_kg_s - p.phi_fuel * x.fuel_flow_kg_s) * (1 / FUEL_TIME_CONSTANT_S),
        catalyst_temp_c=catalyst_heat_w * (1 / CATALYST_HEAT_CAPACITY_J_K),
        exhaust_temp_c=exhaust_drive_c / exhaust_time_constant_s(x.speed_rad_s),
        tailpipe_hc_g=hc_g_s * (1.0 - efficiency),
    )
