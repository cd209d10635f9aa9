import numpy as np
import pytest

from coldloop._engine import equations
from coldloop._engine.equations import Inputs, Parameters, State

# State, commands; air flow, AFR, engine-out HC, efficiency, reaction heat; rates of speed and temperatures.
CHECK_VALUES = [
    (
        (0.005, 125, 0.00085, 25, 600),
        (0.0125, 0.0009, 6.7),
        (0.01253197, 14.7435, 0.01068819, 0, 0),
        (0, 7.36, 831.0323),
    ),
    (
        (0.0056, 165, 0.0018, 150, 640),
        (0.022, 0.0018, 8),
        (0.02126098, 11.81166, 0.12614, 3.63659e-8, 0.001525339),
        (13.75516, 6.207801, 109.4137),
    ),
    (
        (0.0047, 100, 0.0006, 280, 650),
        (0.009, 0.0006, 12),
        (0.008701248, 14.50208, 0.0265908, 0.8316574, 3012.254),
        (6.877579, 7.014835, 543.5698),
    ),
]


@pytest.mark.parametrize(("state", "commands", "flows", "rates"), CHECK_VALUES)
def test_the_model_gives_the_check_values(state, commands, flows, rates):
    x, u = State(*map(float, state), 0.0), Inputs(*map(float, commands))
    air = equations.cylinder_air_kg_s(x.air_mass_kg, x.speed_rad_s)
    afr = air / x.fuel_flow_kg_s
    hc = equations.engine_hc_g_s(x.fuel_flow_kg_s, afr, u.spark_deg)
    efficiency = equations.catalyst_efficiency(afr, x.catalyst_temp_c)
    heat = equations.reaction_heat_w(air, x.fuel_flow_kg_s, x.exhaust_temp_c, hc, efficiency, False)
    rate = equations.derivatives(x, u, Parameters())
    assert (air, afr, hc, efficiency, heat) == pytest.approx(flows, rel=3e-6, abs=1e-15)
    assert (rate.speed_rad_s, rate.catalyst_temp_c, rate.exhaust_temp_c) == pytest.approx(rates, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(("afr", "catalyst_c"), [(9.0, 400.0), (14.7, -7.0), (9.0, -7.0)])
def test_a_cold_or_flooded_catalyst_converts_nothing(afr, catalyst_c):
    assert equations.catalyst_efficiency(afr, catalyst_c) == 0


def test_afi_is_a_cosine_to_the_last_digit():
    for afr in np.linspace(0, 40, 4001):
        assert equations.afr_influence(afr) == pytest.approx(np.cos(0.13 * (afr - 13.5)), abs=3e-16)


def test_the_exponential_is_right_to_rounding():
    for y in np.concatenate((np.linspace(-1, 50, 5101), np.geomspace(1e-12, 1, 200))):
        assert equations._decay(y) == pytest.approx(np.exp(-y), abs=1e-14)
