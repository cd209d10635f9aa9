"""Steps, sines and chirps. They become points, which are all that the plant and any ECU know of a reference."""

import math
from collections.abc import Sequence

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._scenario.references.table import Chirp, Sine
from coldloop._scenario.schema import Scenario
from coldloop._scenario.tables import nanoseconds
from coldloop.protocol.messages import MAX_REFERENCE_POINTS

#: A controller may look a little past the end of the run.
LOOK_AHEAD_TICKS = 64
#: How long before its tick a step's edge ends, and lasts. No rounding of a tick's time can then fall on it.
_EDGE_TICKS = 0.001
#: With fewer ticks to a period, a wave's samples may miss its crests by over 5%.
_COARSE_PERIOD_TICKS = 10
#: Straight lines between so many points of a period stay within 0.13% of the amplitude.
_FEWEST_POINTS_IN_A_PERIOD = 64


def _first_tick_from(time_s: float, scenario: Scenario) -> int:
    return -(-nanoseconds(time_s) // nanoseconds(scenario.run.tick_s))


def points_of_steps(scenario: Scenario, key: str, steps: Sequence[tuple[float, float]]) -> tuple[Floats, Floats]:
    """Each level holds from the first tick at or after its time."""
    times_s, levels = np.array(steps, np.float64).T
    ticks = np.array([_first_tick_from(time_s, scenario) for time_s in times_s.tolist()])
    if (back := np.flatnonzero(np.diff(ticks) <= 0)).size:
        earlier, later = times_s[back[0]], times_s[back[0] + 1]
        if later <= earlier:
            raise scenario.error(key, f"the time {later:g} does not follow {earlier:g}. Times must rise.")
        raise scenario.error(key, f"the steps at {earlier:g} and {later:g} s fall on one tick. Move them apart.")
    if ticks[0] > 0:
        raise scenario.error(key, f"has no level before {times_s[0]:g} s. Begin with one at 0 s: [[0, LEVEL], ...].")
    edges = (ticks[1:, None] - _EDGE_TICKS * np.array([2, 1])).ravel()
    return np.append(0.0, edges * nanoseconds(scenario.run.tick_s) / 1e9), np.repeat(levels, 2)[:-1]


def with_wave(
    scenario: Scenario, key: str, wave: Sine | Chirp, scale: float, base: tuple[Floats, Floats], notes: list[str]
) -> tuple[Floats, Floats]:
    """Add a wave to a reference's points. ``scale`` turns its amplitude into their unit."""
    tick_ns, horizon = nanoseconds(scenario.run.tick_s), scenario.ticks + LOOK_AHEAD_TICKS
    period_ticks = _shortest_period_ticks(scenario, key, wave, notes)
    first = _first_tick_from(wave.start_s, scenario)
    end = horizon if wave.end_s is None else min(_first_tick_from(wave.end_s, scenario), horizon)
    if first >= min(end, scenario.ticks):
        notes.append(f"{key} has no tick of this run between its start_s and its end, so it adds nothing.")
        return base
    stride = -(-(end - first) // max(MAX_REFERENCE_POINTS - len(base[0]) - 4, 1))
    if stride > 1:
        if period_ticks / stride < _FEWEST_POINTS_IN_A_PERIOD:
            problem = f"needs more than the {MAX_REFERENCE_POINTS:,} points that a reference may have."
            raise scenario.error(key, f"{problem} Shorten it, or lower its frequency.")
        notes.append(f"{key} is long, so it is exact at one tick in {stride}, and straight in between.")
    ticks = np.union1d(np.arange(first, end, stride), [first - 1, end - 1, end])
    times_s = np.union1d(base[0], ticks * tick_ns / 1e9)
    is_on = (times_s >= first * tick_ns / 1e9) & (times_s < end * tick_ns / 1e9)
    cycles = _cycles(wave, times_s[is_on] - wave.start_s, scenario.run.duration_s)
    values = np.interp(times_s, *base)
    values[is_on] += scale * wave.amplitude * np.sin(2 * np.pi * (cycles % 1) + math.radians(wave.phase_deg))
    return times_s, values


def _shortest_period_ticks(scenario: Scenario, key: str, wave: Sine | Chirp, notes: list[str]) -> float:
    frequency_hz, word = max((hz, word) for word, hz in wave if word.endswith("_hz"))
    period_ticks = 1e9 / nanoseconds(scenario.run.tick_s) / frequency_hz
    if round(period_ticks, 9) <= 2:
        problem = f"{frequency_hz:g} Hz would alias: a tick of {scenario.run.tick_s:g} s carries only what is under"
        advice = "Lower it, or shorten run.tick_s."
        raise scenario.error(f"{key}.{word}", f"{problem} {0.5 / scenario.run.tick_s:g} Hz. {advice}")
    if round(period_ticks, 9) < _COARSE_PERIOD_TICKS:
        notes.append(f"{key} has only {period_ticks:.3g} ticks to a period at {frequency_hz:g} Hz, so it is coarse.")
    return float(period_ticks)


def _cycles(wave: Sine | Chirp, since_s: Floats, duration_s: float) -> Floats:
    """How many periods have passed. Beyond the end of the run, a chirp stays at its last frequency."""
    if isinstance(wave, Sine):
        return wave.frequency_hz * since_s
    length_s = (duration_s if wave.end_s is None else wave.end_s) - wave.start_s
    swept_s = np.minimum(since_s, length_s)
    if wave.sweep == "linear" or wave.from_hz == wave.to_hz:
        swept = swept_s * (wave.from_hz + (wave.to_hz - wave.from_hz) * swept_s / (2 * length_s))
    else:
        rate = math.log(wave.to_hz / wave.from_hz) / length_s
        swept = wave.from_hz * np.expm1(rate * swept_s) / rate
    return swept + wave.to_hz * (since_s - swept_s)
