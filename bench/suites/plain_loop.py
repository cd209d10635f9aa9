"""The cold start under the first form of the law, in plain Python, with SciPy between ticks."""

from math import cos, pi

import numpy as np
from scipy.integrate import solve_ivp

from tests.reference_model import air_out, rates

#: What makes coldloop run the same loop.
SCENARIO = {"controller.form": 1}
T, J = 0.02, 0.1454
RHO = [0.4 * T * f**2 for f in (0.0125, 1030, 0.017, 1200)]
SENSORS = [(0, 0.02), (0, 400), (0, 0.005), (5, 30), (-50, 1100)]
ACTUATORS = [(0, 0.1), (0, 0.01), (-20, 45)]


def converted(values, ranges):
    words = (
        round(min(max((v - low) / (high - low), 0), 1) * 65535) for v, (low, high) in zip(values, ranges, strict=True)
    )
    return [low + word / 65535 * (high - low) for word, (low, high) in zip(words, ranges, strict=True)]


class Dsmc:
    def __init__(self):
        self.phi, self.frozen, self.target = [1.5, 0.5, 1.5, 0.5], [True] * 4, None

    def law(self, i, s, f, change, scale, limits, adapt=True):
        if adapt and not self.frozen[i]:
            self.phi[i] = min(max(self.phi[i] + T * s * f / RHO[i], 0.1), 3)
        demand = scale * ((change - 1.05 * s) / T - self.phi[i] * f)
        self.frozen[i] = not limits[0] <= demand <= limits[1]
        return min(max(demand, limits[0]), limits[1])

    def step(self, sensors, afr_ref, speed_ref):
        m, w, fuel, afr, exhaust = sensors
        self.frozen[1] |= self.frozen[0]
        first = self.law(1, w - speed_ref[0], -(100 + 0.4 * w) / J, speed_ref[1] - speed_ref[0], J / 30000, SENSORS[0])
        target = first if self.target is None else self.target
        next_w = w + T * (30000 * m - self.phi[1] * (100 + 0.4 * w)) / J
        drift, change = -(100 + 0.4 * next_w) / J, speed_ref[2] - speed_ref[1]
        self.target = self.law(1, next_w - speed_ref[1], drift, change, J / 30000, SENSORS[0], adapt=False)
        air = air_out(m, w)
        air_in = self.law(0, m - target, -air, self.target - target, 1, ACTUATORS[0])
        wanted = air / afr_ref[0], air_out(m + T * (air_in - self.phi[0] * air), next_w) / afr_ref[1]
        fuel_in = self.law(2, fuel - wanted[0], -fuel / 0.06, wanted[1] - wanted[0], 0.06, ACTUATORS[1])
        afi, turn_s = cos(0.13 * (afr - 13.5)), 2 * pi / w
        spark = self.law(3, exhaust - 650, (600 * afi - exhaust) / turn_s, 0, turn_s / (7.5 * afi), ACTUATORS[2])
        return air_in, fuel_in, spark


def run(references, rtol):
    """Return the state at each tick, and each tick's commands."""
    afr_ref, speed_ref = (np.interp(np.arange(2002) * T, r.times_s, r.values).tolist() for r in references[:2])
    air = air_out(0.005, 125)
    state, held = [0.005, 125, air / 12, 25, 600, 0], (air, air / 12, 0)
    controller, states, commands = Dsmc(), [], []
    for k in range(2000):
        states.append(state)
        m, w, fuel, _, exhaust, _ = state
        sensors = converted((m, w, fuel, air_out(m, w) / fuel, exhaust), SENSORS)
        commands.append(converted(controller.step(sensors, afr_ref[k : k + 2], speed_ref[k : k + 3]), ACTUATORS))
        for inputs, duration_s in ((held, 0.001), (commands[-1], 0.019)):
            state = solve_ivp(rates, (0, duration_s), state, args=(inputs,), rtol=rtol, atol=1e-12).y[:, -1].tolist()
        held = commands[-1]
    return np.array(states), np.array(commands)
