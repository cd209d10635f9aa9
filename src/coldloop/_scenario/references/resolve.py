"""Turns a scenario's reference or stimulus, from points, shapes or a log, into points in its signal's unit."""

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._logs.units import Conversion, names_of
from coldloop._scenario.references import table
from coldloop._scenario.references.from_log import from_log
from coldloop._scenario.references.shapes import LOOK_AHEAD_TICKS, held, points_of_steps, unseen_notes, with_wave
from coldloop._scenario.references.slot import Slot, known_unit
from coldloop._scenario.schema import Scenario
from coldloop.protocol.messages import MAX_REFERENCE_POINTS, Reference

Resolved = tuple[Reference, list[str]]


class ReferenceCache:
    """Remembers each slot's last reference. A sweep asks for the same one often, and a log is slow to read."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[object, Resolved]] = {}

    def resolve(self, scenario: Scenario, slot: Slot) -> Resolved:
        """Return the part of the reference that the run uses, and what the user should know about it."""
        given, run = slot.given_in(scenario), scenario.run
        asked = [given.model_dump(), slot, run.duration_s, run.tick_s, slot.grid(scenario)]
        if given.file is not None:
            path = scenario.locate(f"{slot.key}.file", given.file)
            asked.append((path.resolve(), path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else object())
        if slot.key not in self._last or self._last[slot.key][0] != asked:
            self._last[slot.key] = asked, _resolve(scenario, slot, given)
        return self._last[slot.key][1]


def _resolve(scenario: Scenario, slot: Slot, given: table.ReferenceTable) -> Resolved:
    notes: list[str] = []
    key = slot.key
    duration_s = scenario.run.duration_s
    unit = next(iter(slot.units.values()), Conversion(""))
    if given.unit is not None:
        unit = known_unit(scenario, slot, given.unit, f"{key}.unit")
    (times_s, values), unit = _without_waves(scenario, slot, given, unit, notes)
    own_unit = slot.signal.unit if slot.units else unit.name
    if slot.table == "stimulus" and not given.steps:
        points = times_s, values
        times_s, values = held(points, slot.grid(scenario)[0]) if slot.is_held else points
        notes += unseen_notes(scenario, slot, points, (times_s, values))
    # One more point on each side keeps the slopes there.
    first = max(int(np.searchsorted(times_s, 0.0, "right")) - 1, 0)
    end = int(np.searchsorted(times_s, duration_s + LOOK_AHEAD_TICKS * scenario.run.tick_s)) + 1
    times_s, values = times_s[first:end], values[first:end]
    for word in given.waves:
        times_s, values = with_wave(scenario, slot, word, unit.scale, (times_s, values), notes)
    if len(times_s) > MAX_REFERENCE_POINTS:
        raise scenario.error(key, f"has {len(times_s):,} points in the run, over {MAX_REFERENCE_POINTS:,}. Thin it.")
    corners_s = np.clip(np.append(times_s, [0.0, duration_s]), 0.0, duration_s)
    corners = np.interp(corners_s, times_s, values)
    for at in np.flatnonzero(~((corners >= slot.lowest) & (corners <= slot.highest)))[:1]:
        if not slot.units:
            raise scenario.error(key, f"is too large for a double at {corners_s[at]:g} s. Rescale it.")
        advice = " Else lower the amplitude, or move the mean." * bool(given.waves)
        advice += " To pass over the start of a log, set start_s." * bool(given.file)
        raise scenario.error(
            key,
            f"is {f'{corners[at]:g} {own_unit}'.strip()} at {corners_s[at]:g} s, outside {slot.lowest:g} to "
            f"{slot.highest:g}. It was read as {unit.name}: if that is wrong, set unit "
            f"({names_of(slot.units)}).{advice}",
        )
    reference = Reference(
        name=slot.column,
        unit=own_unit,
        sensor=slot.signal.name,
        times_s=tuple(times_s.tolist()),
        values=tuple(values.tolist()),
    )
    return reference, notes


def _without_waves(
    scenario: Scenario, slot: Slot, given: table.ReferenceTable, unit: Conversion, notes: list[str]
) -> tuple[tuple[Floats, Floats], Conversion]:
    """Return the points in the sensor's unit, and the unit that they were given in."""
    key = slot.key
    means = [(0.0, wave.mean) for wave in given.waves.values() if wave.mean is not None]
    if given.file is not None:
        times_s, values, unit = from_log(scenario, slot, given, unit, notes)
    elif given.steps:
        times_s, values = points_of_steps(scenario, slot, tuple(np.array(given.steps, np.float64).T))
    elif points := given.points or means:
        times_s, values = np.array(points, np.float64).T
        if (back := np.flatnonzero(np.diff(times_s) <= 0)).size:
            problem = f"the time {times_s[back[0] + 1]:g} does not follow {times_s[back[0]]:g}."
            raise scenario.error(
                f"{key}.points", f"{problem} Times must rise; for a step, use steps in place of points."
            )
    elif slot.default:
        times_s, values = np.array(slot.default, np.float64).T
        return (times_s, values), unit
    elif given.waves:
        raise scenario.error(f"{key}.{next(iter(given.waves))}", "has nothing to swing about. Add mean, or points.")
    else:
        raise scenario.error(key, "has neither points nor a file. Add one of them, or steps, a sine or a chirp.")
    return (times_s, values * unit.scale + unit.offset), unit
