"""Turns a scenario's reference, from points or from a log, into points in the sensor's unit."""

import numpy as np

from coldloop._scenario.references import table
from coldloop._scenario.references.from_log import from_log
from coldloop._scenario.references.slot import Slot, known_unit
from coldloop._scenario.schema import Scenario
from log_reader.units import names_of
from protocol.messages import MAX_REFERENCE_POINTS, Reference

_NOT_GIVEN = table.Reference()
Resolved = tuple[Reference, list[str]]


def resolve_reference(scenario: Scenario, slot: Slot) -> Resolved:
    """Return the part of the reference that the run uses, and what the user should know about it."""
    notes: list[str] = []
    return _resolve(scenario, slot, scenario.reference.get(slot.key, _NOT_GIVEN), notes), notes


class ReferenceCache:
    """Remembers each slot's last reference. A sweep asks for the same one often, and a log is slow to read."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[object, Resolved]] = {}

    def resolve(self, scenario: Scenario, slot: Slot) -> Resolved:
        """As `resolve_reference`."""
        given, run = scenario.reference.get(slot.key, _NOT_GIVEN), scenario.run
        asked = [given.model_dump(), slot, run.duration_s, run.tick_s]
        if given.file is not None:
            path = scenario.locate(f"reference.{slot.key}.file", given.file)
            asked.append((path.resolve(), path.stat().st_mtime_ns, path.stat().st_size) if path.is_file() else object())
        if slot.key not in self._last or self._last[slot.key][0] != asked:
            self._last[slot.key] = asked, resolve_reference(scenario, slot)
        return self._last[slot.key][1]


def _resolve(scenario: Scenario, slot: Slot, given: table.Reference, notes: list[str]) -> Reference:
    key = f"reference.{slot.key}"
    duration_s = scenario.run.duration_s
    unit = next(iter(slot.units.values()))
    if given.unit is not None:
        unit = known_unit(scenario, slot, given.unit, f"{key}.unit")
    if not (given.file or given.points or slot.default):
        raise scenario.error(key, "has neither points nor a file. Add one of them.")
    if given.file is None:
        times_s, values = np.array(given.points or slot.default, np.float64).reshape(-1, 2).T
        if (back := np.flatnonzero(np.diff(times_s) <= 0)).size:
            problem = f"the time {times_s[back[0] + 1]:g} does not follow {times_s[back[0]]:g}."
            raise scenario.error(f"{key}.points", f"{problem} Times must rise; for a step, use two close times.")
    else:
        times_s, values, unit = from_log(scenario, slot, given, unit, notes)

    # A controller may look a little past the end. One more point on each side keeps the slopes there.
    first = max(int(np.searchsorted(times_s, 0.0, "right")) - 1, 0)
    end = int(np.searchsorted(times_s, duration_s + 64 * scenario.run.tick_s)) + 1
    times_s, values = times_s[first:end], values[first:end] * unit.scale + unit.offset
    if len(times_s) > MAX_REFERENCE_POINTS:
        raise scenario.error(key, f"has {len(times_s):,} points in the run, over {MAX_REFERENCE_POINTS:,}. Thin it.")
    corners_s = np.clip(np.append(times_s, [0.0, duration_s]), 0.0, duration_s)
    for time_s, value in zip(corners_s, np.interp(corners_s, times_s, values), strict=True):
        if not slot.lowest <= value <= slot.sensor.high:
            raise scenario.error(
                key,
                f"is {f'{value:g} {slot.sensor.unit}'.strip()} at {time_s:g} s, outside {slot.lowest:g} to "
                f"{slot.sensor.high:g}. It was read as {unit.name}: if that is wrong, set unit "
                f"({names_of(slot.units)}). To pass over the start of a log, set start_s.",
            )
    return Reference(
        name=slot.column,
        unit=slot.sensor.unit,
        sensor=slot.sensor.name,
        times_s=tuple(times_s.tolist()),
        values=tuple(values.tolist()),
    )
