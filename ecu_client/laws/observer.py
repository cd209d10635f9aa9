"""An extended Kalman filter that estimates the engine's states and its four φ from slow and noisy sensors.

Its model is the engine's, with a lag before the air command and after three sensors, and a dead time after the AFR's
lag. The dead time is a chain of short delays, so the filter has one size at any tick. Each φ is a random walk.
"""

import math

import numpy as np

from coldloop._base.arrays import Floats, Record, doubles
from coldloop._base.jit import inner
from coldloop._engine import equations
from coldloop._engine.equations import Inputs
from coldloop._engine.signals import LOOPS, STALL_SPEED_RAD_S
from coldloop.ecu_client.laws.prediction import predict, steps_for
from coldloop.ecu_client.laws.settings import ObserverSettings
from coldloop.ecu_client.laws.sliding_mode import AIR, EXHAUST, FUEL, PHI_MAX, PHI_MIN, SPEED, Measurement
from coldloop.protocol.messages import Setup

_DELAYS = 5
#: The state: the four loops' own, their φ, the air that the throttle passes, and what is on its way to the sensors.
PHI, _THROTTLE, _AIR_SEEN, _EXHAUST_SEEN, _AFR_LAGGED = 4, 8, 9, 10, 11
_AFR_SEEN = _AFR_LAGGED + _DELAYS
SIZE = _AFR_SEEN + 1
#: By loop, the sensor that it reads, and the state that this measures.
_SENSORS = ("air_mass_kg", "speed_rad_s", "afr", "exhaust_temp_c")
_MEASURED = (_AIR_SEEN, SPEED, _AFR_SEEN, _EXHAUST_SEEN)
Samples = tuple[float, float, float, float]

#: By state: its usual size, and its standard deviation at the start.
_USUAL = (0.005, 150.0, 0.001, 650.0, *(1.0,) * 4, 0.0125, 0.005, 650.0, *(14.0,) * (_DELAYS + 1))
_FIRST_SIGMAS = (5e-5, 1.0, 3e-5, 10.0, *(0.3,) * 4, 0.001, 5e-5, 2.0, *(0.1,) * (_DELAYS + 1))
#: By state: air and speed (0) drive the mixture (1), which drives the exhaust (2). A sensor corrects nothing upstream
#: of itself, or a wrong lag in the exhaust's would be put down to the fuel.
_STAGES = (0, 0, 1, 2, 0, 0, 1, 2, 0, 0, 2, *(1,) * (_DELAYS + 1))
#: By loop, how far its state may stray from the model in a second.
_STRAYING = (2e-5, 0.3, 3e-6, 2.0)
#: The lags are only nominal, so this share of what one holds back counts as noise. Without it, a wrong lag diverges.
_LAG_DOUBT = 0.3
#: The fuel's φ walks faster by this at first, fading in so long. The first AFR samples would else fix it too soon.
_FIRST_FUEL_WALK, _FADING_S = 0.5, 0.5
#: A sample is implausible if it is so many standard deviations from what was expected.
_GATE = 6.0
#: A speed that stays implausible for so many ticks means a new load. Each further one adds this variance to its φ.
_NEW_LOAD_TICKS, _NEW_LOAD_VARIANCE = 3, 0.003
_NUDGE, _LONGEST_STEP_S = 1e-7, 0.02
_LEAST_AIR_KG, _LEAST_AFR, _MOST_AFR = 1e-4, 4.0, 32.0

#: Fields of the controller's memory.
FIELDS = [
    *doubles("air_cmd_lag_s", "air_mass_lag_s", "afr_lag_s", "afr_dead_time_s", "exhaust_temp_lag_s"),
    *doubles("tick_s", "age_s"),
    *((name, "f8", (len(LOOPS),)) for name in ("noise_variances", "dead_samples", "implausible_ticks")),
    ("straying_variances", "f8", (2 * len(LOOPS),)),
    *((name, "f8", (SIZE,)) for name in ("x", "moved", "trial", "gains")),
    *((name, "f8", (SIZE, SIZE)) for name in ("covariance", "jacobian", "product")),
]


def first_fields(setup: Setup, settings: ObserverSettings) -> dict[str, object]:
    """Those of `FIELDS` that do not start at zero."""
    signals = {signal.name: signal for signal in setup.signals.sensors}
    sensors, tick_s = [signals[name] for name in _SENSORS], setup.tick_ns / 1e9
    words = np.array([signal.span / signal.top for signal in sensors])
    return {
        **settings.model_dump(exclude={"sigma", "phi_walk"}),
        "tick_s": tick_s,
        "noise_variances": np.square([settings.sigma[name] for name in _SENSORS]) + np.square(words) / 12,
        # No running engine reads so low, however often a sensor says so. Any AFR may be true.
        "dead_samples": (sensors[AIR].low, STALL_SPEED_RAD_S / 2, -math.inf, sensors[EXHAUST].low),
        "straying_variances": np.square([*_STRAYING, *(settings.phi_walk[loop] for loop in LOOPS)]) * tick_s,
    }


@inner
def reading_of(x: Floats) -> Measurement:
    """What perfect sensors would give in a state."""
    afr = equations.cylinder_air_kg_s(x[AIR], x[SPEED]) / x[FUEL]
    return Measurement(x[AIR], x[SPEED], x[FUEL], min(afr, 2 * _MOST_AFR), x[EXHAUST])


@inner
def resting_inputs(x: Floats) -> Inputs:
    """The commands that would leave a state as it is, with the spark where it starts."""
    return Inputs(x[_THROTTLE], x[PHI + FUEL] * x[FUEL], 0.0)


@inner
def copy_state(source: Floats, target: Floats) -> None:
    """Copy a state."""
    for i in range(SIZE):
        target[i] = source[i]


@inner
def _lag_shares(step_s: float, lag_s: float) -> tuple[float, float]:
    """How much of a step's change a lag has followed by the end of a step, and on average over it."""
    if lag_s == 0:
        return 1.0, 1.0
    share = -math.expm1(-step_s / lag_s)
    return share, 1.0 - share * lag_s / step_s


@inner
def _lagged(output: float, before: float, after: float, shares: tuple[float, float]) -> float:
    return output + shares[0] * (before - output) + shares[1] * (after - before)


@inner
def _steps(m: Record, x: Floats) -> int:
    return max(steps_for(m.tick_s, x[SPEED], x[PHI + FUEL], x[PHI + EXHAUST]), math.ceil(m.tick_s / _LONGEST_STEP_S))


@inner
def _move(m: Record, x: Floats, u: Inputs, steps: int) -> None:
    step_s, phis = m.tick_s / steps, (x[PHI + AIR], x[PHI + SPEED], x[PHI + FUEL], x[PHI + EXHAUST])
    throttle, air = _lag_shares(step_s, m.air_cmd_lag_s), _lag_shares(step_s, m.air_mass_lag_s)
    afr, exhaust = _lag_shares(step_s, m.afr_lag_s), _lag_shares(step_s, m.exhaust_temp_lag_s)
    delay_steps = m.afr_dead_time_s / _DELAYS / step_s
    for _ in range(steps):
        before, gap_kg_s = reading_of(x), u.air_kg_s - x[_THROTTLE]
        after = predict(
            before, Inputs(x[_THROTTLE] + throttle[1] * gap_kg_s, u.fuel_kg_s, u.spark_deg), phis, step_s, 1
        )
        x[AIR], x[SPEED], x[FUEL], _, x[EXHAUST] = after
        x[_THROTTLE] += throttle[0] * gap_kg_s
        x[_AIR_SEEN] = _lagged(x[_AIR_SEEN], before.air_mass_kg, after.air_mass_kg, air)
        x[_EXHAUST_SEEN] = _lagged(x[_EXHAUST_SEEN], before.exhaust_temp_c, after.exhaust_temp_c, exhaust)
        old = x[_AFR_LAGGED]
        x[_AFR_LAGGED] = _lagged(old, before.afr, min(after.afr, 2 * _MOST_AFR), afr)
        # Either rule delays by just so many steps on average. At one step, both are a pure delay.
        for i in range(_AFR_LAGGED + 1, SIZE):
            new = x[i] + (old - x[i]) / delay_steps if delay_steps > 1 else x[i - 1] + delay_steps * (old - x[i - 1])
            old, x[i] = x[i], new


@inner
def move(m: Record, x: Floats, u: Inputs) -> None:
    """Take any state one tick on."""
    _move(m, x, u, _steps(m, x))


@inner
def _multiply(left: Floats, right: Floats, result: Floats) -> None:
    """``result = (left right)ᵀ``. Most of ``left`` is zero."""
    for i in range(SIZE):
        for j in range(SIZE):
            result[j, i] = 0.0
        for k in range(SIZE):
            if left[i, k] != 0:
                for j in range(SIZE):
                    result[j, i] += left[i, k] * right[k, j]


@inner
def advance(m: Record, u: Inputs, is_resting: bool) -> None:
    """Take the estimate and its covariance one tick on. The model's slopes come from nudging each state."""
    steps, held_back_kg = _steps(m, m.x), (u.air_kg_s - m.x[_THROTTLE]) * min(m.tick_s, m.air_cmd_lag_s)
    for nudged in range(-1, SIZE):
        copy_state(m.x, m.trial)
        if nudged >= 0:
            m.trial[nudged] += _NUDGE * _USUAL[nudged]
        _move(m, m.trial, resting_inputs(m.trial) if is_resting else u, steps)
        for i in range(SIZE):
            if nudged >= 0:
                m.jacobian[i, nudged] = (m.trial[i] - m.moved[i]) / (_NUDGE * _USUAL[nudged])
            else:
                m.moved[i] = m.trial[i]
    copy_state(m.moved, m.x)
    _multiply(m.jacobian, m.covariance, m.product)
    _multiply(m.jacobian, m.product, m.covariance)
    for i in range(len(m.straying_variances)):
        m.covariance[i, i] += m.straying_variances[i]
    m.age_s += m.tick_s
    fading = math.exp(-m.age_s / _FADING_S)
    m.covariance[PHI + FUEL, PHI + FUEL] += _FIRST_FUEL_WALK * _FIRST_FUEL_WALK * fading * m.tick_s
    m.covariance[AIR, AIR] += _LAG_DOUBT * held_back_kg * _LAG_DOUBT * held_back_kg


@inner
def _confine(x: Floats) -> None:
    """Keep an estimate where the model's slopes still lead back to the truth."""
    x[AIR], x[SPEED] = max(x[AIR], _LEAST_AIR_KG), max(x[SPEED], STALL_SPEED_RAD_S)
    air_kg_s = equations.cylinder_air_kg_s(x[AIR], x[SPEED])
    x[FUEL] = min(max(x[FUEL], air_kg_s / _MOST_AFR), air_kg_s / _LEAST_AFR)
    x[EXHAUST] = min(max(x[EXHAUST], 0.0), 2 * _USUAL[EXHAUST])
    for i in range(PHI, _THROTTLE):
        x[i] = min(max(x[i], PHI_MIN), PHI_MAX)


@inner
def start(m: Record, samples: Samples, speed_ref_rad_s: float, afr_ref: float) -> None:
    """Take the engine to be at rest, where the samples have it. The references stand in for one that is far off."""
    x, air_mass_kg = m.x, equations.load_torque_nm(speed_ref_rad_s) / equations.TORQUE_PER_AIR_NM_KG
    expected, m.age_s = (air_mass_kg, speed_ref_rad_s, afr_ref, equations.EXHAUST_BASE_C), 0.0
    for loop in range(len(_MEASURED)):
        is_near = 0.5 < samples[loop] / expected[loop] < 1.8
        x[_MEASURED[loop]], m.implausible_ticks[loop] = samples[loop] if is_near else expected[loop], 0
    x[AIR], x[EXHAUST] = x[_AIR_SEEN], x[_EXHAUST_SEEN]
    air_kg_s = equations.cylinder_air_kg_s(x[AIR], x[SPEED])
    x[FUEL], x[_THROTTLE] = air_kg_s / x[_AFR_SEEN], x[PHI + AIR] * air_kg_s
    for i in range(SIZE):
        x[i] = x[_AFR_SEEN] if i >= _AFR_LAGGED else x[i]
        for j in range(SIZE):
            m.covariance[i, j] = _FIRST_SIGMAS[i] * _FIRST_SIGMAS[i] if i == j else 0.0
    # At rest the throttle passes what the cylinders take, so the two are wrong together.
    variance = m.covariance[PHI + AIR, PHI + AIR]
    m.covariance[PHI + AIR, _THROTTLE] = m.covariance[_THROTTLE, PHI + AIR] = variance * air_kg_s
    m.covariance[_THROTTLE, _THROTTLE] += variance * air_kg_s * air_kg_s
    _confine(x)


@inner
def _update(m: Record, at: int, surprise: float, variance: float, adaptive: bool) -> None:
    """The covariance is in the form that holds for any gains, since some are set to zero."""
    shared = m.trial
    for i in range(SIZE):
        shared[i] = m.covariance[i, at]
        may_move = _STAGES[i] >= _STAGES[at] and (adaptive or not PHI <= i < _THROTTLE)
        m.gains[i] = shared[i] / variance if may_move else 0.0
    for i in range(SIZE):
        m.x[i] += m.gains[i] * surprise
        for j in range(i + 1):
            change = m.gains[i] * (m.gains[j] * variance - shared[j]) - shared[i] * m.gains[j]
            m.covariance[j, i] = m.covariance[i, j] = m.covariance[i, j] + change


@inner
def correct(m: Record, samples: Samples, adaptive: bool) -> int:
    """Take in a tick's samples, one by one. Return how many it passed over."""
    passed_over, x = 0, reading_of(m.x)
    held_back = x.air_mass_kg - m.x[_AIR_SEEN], 0.0, x.afr - m.x[_AFR_SEEN], x.exhaust_temp_c - m.x[_EXHAUST_SEEN]
    for loop in range(len(_MEASURED)):
        at, doubt, earlier = _MEASURED[loop], _LAG_DOUBT * held_back[loop], m.implausible_ticks[loop]
        surprise, variance = samples[loop] - m.x[at], m.covariance[at, at] + m.noise_variances[loop] + doubt * doubt
        gate, is_dead = _GATE * math.sqrt(variance), samples[loop] <= m.dead_samples[loop]
        m.implausible_ticks[loop] = earlier + 1 if abs(surprise) > gate and not is_dead else 0
        if is_dead or m.implausible_ticks[loop] == 1:
            passed_over += 1
            continue
        if loop == SPEED and m.implausible_ticks[loop] >= _NEW_LOAD_TICKS:
            m.covariance[PHI + SPEED, PHI + SPEED] += _NEW_LOAD_VARIANCE
        # A surprise that lasts is real, and is believed more at each tick.
        most = gate * max(earlier * earlier, 1)
        _update(m, at, min(max(surprise, -most), most), variance, adaptive)
    _confine(m.x)
    return passed_over


@inner
def is_sound(m: Record) -> bool:
    """Whether the filter can go on from its estimate."""
    for i in range(SIZE):
        if not (abs(m.x[i]) < 100 * _USUAL[i] and m.covariance[i, i] < math.inf):
            return False
    return equations.cylinder_air_kg_s(m.x[AIR], m.x[SPEED]) > 0
