"""Reads a reference or a stimulus from a log."""

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._logs.names import split_unit
from coldloop._logs.numbers import is_blank
from coldloop._logs.units import TO_UNIT, Conversion, unit_in_name
from coldloop._scenario.references.slot import Slot, known_unit
from coldloop._scenario.references.table import LogKeys
from coldloop._scenario.schema import Scenario

#: A stimulus keeps its unit. These are the ones that a column's name may end in.
_CONVERTIBLE = {word: Conversion(unit.name) for table in TO_UNIT.values() for word, unit in table.items()}


def from_log(
    scenario: Scenario, slot: Slot, given: LogKeys, unit: Conversion, notes: list[str]
) -> tuple[Floats, Floats, Conversion]:
    """Return the times from the run's start, the values, and the unit that they are in."""
    # Only a scenario with a log pays for importing these.
    from coldloop._logs.log import read_log
    from coldloop._results.export import as_channels

    key = slot.key
    path = scenario.locate(f"{key}.file", given.file or "")
    how = given.model_dump(include=set(LogKeys.model_fields) - {"file", "time", "column", "unit", "start_s"})
    how["takes_booleans"] = slot.table == "stimulus"
    try:
        (series,) = read_log(path, given.time, [given.column or ""], recordings=as_channels, **how)
    except InputError as error:
        raise scenario.error(key, str(error)) from None
    if given.unit is None:
        if is_blank(series.unit):
            unit = unit_in_name(slot.units or _CONVERTIBLE, split_unit(series.name)[0]) or unit
        else:
            unit = known_unit(scenario, slot, series.unit, f"{key}.column")
    first_s, last_s = series.times_s[[0, -1]]
    start_s = series.origin_s if given.start_s is None else given.start_s
    if (given.start_s is not None and start_s >= last_s) or start_s + scenario.run.duration_s <= first_s:
        raise scenario.error(
            f"{key}.start_s",
            f"{series.name!r} of {path} runs from {first_s:g} to {last_s:g} s, and the run would start at "
            f"{start_s:g} s. Choose a time in it.",
        )
    notes.append(f"{key} is {series.name!r} of {path.name}, read as {unit.name or 'it is'}, from {start_s:g} s.")
    if first_s - start_s > scenario.run.tick_s:
        notes.append(f"{key} holds its first value until {first_s - start_s:g} s, where its samples begin.")
    if last_s - start_s < scenario.run.duration_s:
        notes.append(f"{key} holds its last value after {last_s - start_s:g} s, where the log ends.")
    if series.latest is not None and slot.is_held:
        return series.times_s - start_s, series.latest, unit
    if series.latest is not None and slot.table == "stimulus":
        notes.append(f"{key} has different values at one time, which are averaged. If they are steps, add hold = true.")
    return series.times_s - start_s, series.values, unit
