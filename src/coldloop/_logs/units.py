"""Units as people write them, and their conversions."""

import math
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple


class Conversion(NamedTuple):
    """``value * scale + offset`` is in the target unit. ``name`` is the source unit's usual spelling."""

    name: str
    scale: float = 1.0
    offset: float = 0.0


Units = Mapping[str, Conversion]
_JOINT = re.compile(r"\s+in\s+|\s*[/,:|]\s*|[\s_]+|(?<=[a-z])(?=[A-Z])")


def _fold(unit: str) -> str:
    text = unicodedata.normalize("NFKC", unit.replace("º", "°")).casefold().replace("−", "-")
    text = re.sub(r"degrees?|deg|\ufffd", "°", re.sub(r"[\s()\[\]^_]", "", text))
    # A temperature's degree may be left out, but not an angle's: without it, °/min would be rpm.
    return text if text.startswith(("°/", "°min")) else text.replace("°", "")


def units(*spellings: tuple[Conversion, str]) -> Units:
    """Build a table from conversions, each with its other spellings separated by spaces."""
    return {_fold(word): unit for unit, words in spellings for word in (unit.name, *words.split())}


def find_unit(table: Units, unit: str) -> Conversion | None:
    """Look a unit up, whatever its case and spacing."""
    return table.get(_fold(unit))


def split_ending(table: Units, name: str) -> tuple[str, Conversion | None]:
    """Split off the unit that ends a name such as ``time_ms``, ``TimeUS``, ``T/K`` or ``n in 1/min``.

    One letter is too easily something else, unless it is set apart by more than a space or an underscore.
    """
    name = name.strip()[:200]
    for joint in (None, *_JOINT.finditer(name)):
        ending = name[joint.end() :] if joint else name
        is_clear = len(ending) > 1 or not ending.isascii() or (joint is not None and joint[0].strip(" _"))
        if is_clear and (unit := find_unit(table, ending)):
            return name[: joint.start()] if joint else "", unit
    return name, None


def unit_in_name(table: Units, name: str) -> Conversion | None:
    """The unit that ends a name."""
    return split_ending(table, name)[1]


def names_of(table: Units) -> str:
    """List the units for a message."""
    return ", ".join(dict.fromkeys(unit.name for unit in table.values()))


TO_SECONDS = units(
    (Conversion("s"), "sec secs second seconds sec.ms s.ms sek sekunden"),
    (Conversion("ms", 1e-3), "msec msecs millis millisecond milliseconds"),
    (Conversion("µs", 1e-6), "us usec micros microseconds"),
    (Conversion("ns", 1e-9), "nanoseconds"),
    (Conversion("min", 60.0), "mins minute minutes"),
    (Conversion("h", 3600.0), "hr hrs hour hours"),
    (Conversion("days", 86400.0), "day"),
)
#: For each unit that a signal may have: what converts to it.
TO_UNIT: Mapping[str, Units] = {
    "rad/s": units(
        (Conversion("rad/s"), "rad/sec rads"),
        (Conversion("rpm", math.pi / 30), "1/min /min min-1 r/min rev/min u/min tr/min"),
    ),
    "°C": units(
        (Conversion("°C"), "celsius"),
        (Conversion("°F", 5 / 9, -32 * 5 / 9), "fahrenheit"),
        (Conversion("K", 1.0, -273.15), "kelvin"),
    ),
}

_OTHERS = "% V mV volt volts A mA W kW Nm N kg g m mm km km/h kph mph m/s m/s2 kg/s kg/h g/s Pa hPa kPa bar mbar psi Hz"
#: Enough units to tell a row of them from a row of names.
COMMON: Units = {
    **units(*((Conversion(name), "") for name in _OTHERS.split()), (Conversion("λ"), "lambda")),
    **TO_SECONDS,
    **{word: unit for table in TO_UNIT.values() for word, unit in table.items()},
}


def units_to(unit: str) -> Units:
    """What converts to a signal's unit, which comes first. One that is not known here converts only to itself."""
    for table in TO_UNIT.values():
        if own := find_unit(table, unit):
            others = {
                word: Conversion(other.name, other.scale / own.scale, (other.offset - own.offset) / own.scale)
                for word, other in table.items()
            }
            return {_fold(own.name): others[_fold(own.name)]} | others
    return units((Conversion(unit or "1"), ""))
