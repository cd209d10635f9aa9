"""Steps, sines and chirps. They become points, which are all that the plant and any ECU know of a reference.

A sample is a tick; or for a stimulus of the plant, one of its steps.
"""

import math

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._scenario.references.slot import Slot
from coldloop._scenario.references.table import Chirp, Sine
from coldloop._scenario.schema import Scenario
from coldloop._scenario.tables import nanoseconds
from coldloop.protocol.messages import MAX_REFERENCE_POINTS

#: A controller may look a little past the end of the run.
LOOK_AHEAD_TICKS = 64
#: How long before its sample a step's edge ends, and lasts. No rounding of a sample's time can then fall on it.
_EDGE_SAMPLES = 0.001
#: With fewer samples to a period, they may miss a wave's crests by over 5%.
_COARSE_PERIOD_SAMPLES = 10
#: Straight lines between so many points of a period stay within 0.13% of the amplitude.
_FEWEST_POINTS_IN_A_PERIOD = 64
#: A peak that its samples miss by less of the whole range is not worth a note.
_UNSEEN_SHARE = 0.1
Points = tuple[Floats, Floats]


def _first_sample_from(time_s: float, period_ns: int) -> int:
    return -(-nanoseconds(time_s) // period_ns)


def points_of_steps(scenario: Scenario, slot: Slot, steps: Points) -> Points:
    """Each level holds from the first sample at or after its time."""
    key, (times_s, _), (period_ns, sample, _) = f"{slot.key}.steps", steps, slot.grid(scenario)
    samples = np.array([_first_sample_from(time_s, period_ns) for time_s in times_s.tolist()])
    if (back := np.flatnonzero(np.diff(samples) <= 0)).size:
        earlier, later = times_s[back[0]], times_s[back[0] + 1]
        if later <= earlier:
            raise scenario.error(key, f"the time {later:g} does not follow {earlier:g}. Times must rise.")
        raise scenario.error(key, f"the steps at {earlier:g} and {later:g} s fall on one {sample}. Move them apart.")
    if samples[0] > 0:
        raise scenario.error(key, f"has no level before {times_s[0]:g} s. Begin with one at 0 s: [[0, LEVEL], ...].")
    return _stairs(samples, steps[1], period_ns)


def held(points: Points, period_ns: int) -> Points:
    """Each point's value lasts until the next. Of those that fall on one sample, the last counts."""
    samples = np.maximum(np.ceil(np.round(points[0] * 1e9) / period_ns), 0)
    is_last = np.diff(samples, append=math.inf) > 0
    samples, levels = samples[is_last], points[1][is_last]
    if samples[0] > 0:
        samples, levels = np.append(0, samples), np.append(points[1][0], levels)
    is_new = np.diff(levels, prepend=math.nan) != 0
    return _stairs(samples[is_new], levels[is_new], period_ns)


def unseen_notes(scenario: Scenario, slot: Slot, given: Points, course: Points) -> list[str]:
    """A pulse between two samples would otherwise vanish without a word."""
    (times_s, values), (period_ns, sample, period_key) = given, slot.grid(scenario)
    samples = np.round(times_s * 1e9) / period_ns
    with np.errstate(all="ignore"):
        around = [np.interp(edge(samples) * period_ns / 1e9, *course) for edge in (np.floor, np.ceil)]
        beyond = np.maximum(values - np.maximum(*around), np.minimum(*around) - values)
        is_unseen = beyond > (0 if slot.is_held else _UNSEEN_SHARE * np.ptp(values))
    is_unseen &= (samples % 1 > 0) & (times_s > 0) & (times_s < scenario.run.duration_s)
    return [
        f"{slot.key} is {values[at]:.10g} at {times_s[at]:g} s, between two {sample}s, so that is never seen. "
        f"Widen the pulse, or shorten {period_key}."
        for at in np.flatnonzero(is_unseen)[:1]
    ]


def _stairs(samples: Floats, levels: Floats, period_ns: int) -> Points:
    edges = (samples[1:, None] - _EDGE_SAMPLES * np.array([2, 1])).ravel()
    return np.append(0.0, edges * period_ns / 1e9), np.repeat(levels, 2)[:-1]


def with_wave(scenario: Scenario, slot: Slot, word: str, scale: float, base: Points, notes: list[str]) -> Points:
    """Add a slot's ``sine`` or ``chirp`` to its points. ``scale`` turns the amplitude into their unit."""
    key, wave, (period_ns, sample, _) = f"{slot.key}.{word}", slot.given_in(scenario).waves[word], slot.grid(scenario)
    in_a_tick = nanoseconds(scenario.run.tick_s) // period_ns
    horizon = (scenario.ticks + LOOK_AHEAD_TICKS) * in_a_tick
    period_samples = _shortest_period_samples(scenario, slot, key, wave, notes)
    first = _first_sample_from(wave.start_s, period_ns)
    end = horizon if wave.end_s is None else min(_first_sample_from(wave.end_s, period_ns), horizon)
    if first >= min(end, scenario.ticks * in_a_tick):
        notes.append(f"{key} has no {sample} of this run between its start_s and its end, so it adds nothing.")
        return base
    stride = -(-(end - first) // max(MAX_REFERENCE_POINTS - len(base[0]) - 4, 1))
    if stride > 1:
        if period_samples / stride < _FEWEST_POINTS_IN_A_PERIOD:
            problem = f"needs more than the {MAX_REFERENCE_POINTS:,} points that a {slot.table} may have."
            raise scenario.error(key, f"{problem} Shorten it, or lower its frequency.")
        notes.append(f"{key} is long, so it is exact at one {sample} in {stride}, and straight in between.")
    samples = np.union1d(np.arange(first, end, stride), [first - 1, end - 1, end])
    times_s = np.union1d(base[0], samples * period_ns / 1e9)
    is_on = (times_s >= first * period_ns / 1e9) & (times_s < end * period_ns / 1e9)
    cycles = _cycles(wave, times_s[is_on] - wave.start_s, scenario.run.duration_s)
    values = np.interp(times_s, *base)
    values[is_on] += scale * wave.amplitude * np.sin(2 * np.pi * (cycles % 1) + math.radians(wave.phase_deg))
    return times_s, values


def _shortest_period_samples(scenario: Scenario, slot: Slot, key: str, wave: Sine | Chirp, notes: list[str]) -> float:
    frequency_hz, word = max((hz, word) for word, hz in wave if word.endswith("_hz"))
    period_ns, sample, period_key = slot.grid(scenario)
    samples = 1e9 / period_ns / frequency_hz
    if round(samples, 9) <= 2:
        problem = f"{frequency_hz:g} Hz would alias: a {sample} of {period_ns / 1e9:g} s carries only what is under"
        raise scenario.error(f"{key}.{word}", f"{problem} {5e8 / period_ns:g} Hz. Lower it, or shorten {period_key}.")
    if round(samples, 9) < _COARSE_PERIOD_SAMPLES:
        notes.append(f"{key} has only {samples:.3g} {sample}s to a period at {frequency_hz:g} Hz, so it is coarse.")
    return float(samples)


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
