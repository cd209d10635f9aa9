"""Turns a scenario's reference, from points or from a log, into points in the sensor's unit."""

from dataclasses import dataclass

import numpy as np

from adc.table import Signal
from coldloop._scenario import schema
from coldloop._scenario.schema import Scenario
from log_reader.layout import split_unit
from log_reader.log import read_log
from log_reader.numbers import is_blank
from log_reader.units import Conversion, Units, find_unit, names_of, unit_in_name
from loop_base.arrays import Floats
from loop_base.errors import InputError
from protocol.messages import MAX_REFERENCE_POINTS, Reference

_NOT_GIVEN = schema.Reference()
Resolved = tuple[Reference, list[str]]


@dataclass(frozen=True)
class Slot:
    """A reference that a plant has: ``[reference.<key>]`` fills it."""

    key: str
    column: str
    sensor: Signal
    #: The first is the sensor's own.
    units: Units
    default: list[tuple[float, float]] | None
    #: The lowest value that the plant can follow.
    lowest: float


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


def _resolve(scenario: Scenario, slot: Slot, given: schema.Reference, notes: list[str]) -> Reference:
    key = f"reference.{slot.key}"
    duration_s = scenario.run.duration_s
    unit = next(iter(slot.units.values()))
    if given.unit is not None:
        unit = _known_unit(scenario, slot, given.unit, f"{key}.unit")
    if not (given.file or given.points or slot.default):
        raise scenario.error(key, "has neither points nor a file. Add one of them.")
    if given.file is None:
        times_s, values = np.array(given.points or slot.default, np.float64).reshape(-1, 2).T
        if (back := np.flatnonzero(np.diff(times_s) <= 0)).size:
            problem = f"the time {times_s[back[0] + 1]:g} does not follow {times_s[back[0]]:g}."
            raise scenario.error(f"{key}.points", f"{problem} Times must rise; for a step, use two close times.")
    else:
        times_s, values, unit = _from_log(scenario, slot, given, unit, notes)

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


def _known_unit(scenario: Scenario, slot: Slot, unit: str, key: str) -> Conversion:
    if (conversion := find_unit(slot.units, unit)) is None:
        raise scenario.error(key, f"{unit!r} is not a unit of {slot.key}. Set unit to one of {names_of(slot.units)}.")
    return conversion


def _from_log(
    scenario: Scenario, slot: Slot, given: schema.Reference, unit: Conversion, notes: list[str]
) -> tuple[Floats, Floats, Conversion]:
    key = f"reference.{slot.key}"
    path = scenario.locate(f"{key}.file", given.file or "")
    try:
        (series,) = read_log(
            path, given.time or "time", [given.column or ""], time_unit=given.time_unit, decimal=given.decimal
        )
    except InputError as error:
        raise scenario.error(key, str(error)) from None
    if given.unit is None:
        if is_blank(series.unit):
            unit = unit_in_name(slot.units, split_unit(series.name)[0]) or unit
        else:
            unit = _known_unit(scenario, slot, series.unit, f"{key}.column")
    first_s, last_s = series.times_s[[0, -1]]
    start_s = first_s if given.start_s is None else given.start_s
    if given.start_s is not None and (start_s >= last_s or start_s + scenario.run.duration_s <= first_s):
        raise scenario.error(f"{key}.start_s", f"{path} runs from {first_s:g} to {last_s:g} s. Choose a time in it.")
    notes.append(f"{key} is {series.name!r} of {path.name}, read as {unit.name}, from {start_s:g} s.")
    if last_s - start_s < scenario.run.duration_s:
        notes.append(f"{key} holds its last value after {last_s - start_s:g} s, where the log ends.")
    return series.times_s - start_s, series.values, unit
