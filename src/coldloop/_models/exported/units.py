"""The conversion from a variable's unit to a signal's: by what the model declares, or else by the units' names."""

import math
import re
import warnings
from functools import cache
from typing import Any

from coldloop._logs.units import TO_UNIT, find_unit, units_to
from coldloop._models.exported.description import SI_UNITS, BaseUnit, Description

#: A scale and an offset.
Conversion = tuple[float, float]
#: Spellings of engineers' tools that Pint lacks, or reads as something else.
_SPELLINGS = {"Nm": "N*m", "mNm": "mN*m", "kNm": "kN*m", "rev": "revolution", "Ohm": "ohm", "RPM": "rpm", "º": "°"}
#: A declared factor this close to that of the unit's name is the same one, rounded by the exporter.
_ROUNDING = 1e-5


def conversion(description: Description, source: str, target: str) -> Conversion | None:
    """From one unit to another, if they measure the same thing."""
    if displayed := description.other_units.get(source, {}).get(target):
        return displayed
    named, declared = _by_name(source, target), [_declared(description, unit) for unit in (source, target)]
    if not any(declared):
        return named
    ones, others = ([own] if own else _readings(unit) for own, unit in zip(declared, (source, target), strict=True))
    pairs = [(one, other) for one in ones for other in others]
    for one, other in pairs:
        if one.exponents == other.exponents:
            found = one.factor / other.factor, (one.offset - other.offset) / other.factor
            return named if named and _are_close(named, found) else found
    return named if any(_differ_in_angle(*pair) for pair in pairs) else None


def former_conversion(description: Description, source: str, target: str) -> Conversion | None:
    """As `conversion` is in older recordings: with no `BaseUnit`, and with degrees per minute taken for rpm."""
    speeds = [re.sub(r"(?i)deg(rees?)?|[°º]", "", unit) for unit in (source, target)]
    names = speeds if all(find_unit(TO_UNIT["rad/s"], unit) for unit in speeds) else [source, target]
    return description.other_units.get(source, {}).get(target) or _by_name(*names)


def _declared(description: Description, unit: str) -> BaseUnit | None:
    """One that leaves out its name's angle does not say whether it counts radians or turns."""
    own = description.base_units.get(unit.strip())
    if own and not own.exponents[-1] and any(_differ_in_angle(own, named) for named in _readings(unit)):
        return None
    return own


def _differ_in_angle(one: BaseUnit, other: BaseUnit) -> bool:
    return one.exponents[:-1] == other.exponents[:-1] and one.exponents[-1] != other.exponents[-1]


def _are_close(one: Conversion, other: Conversion) -> bool:
    return all(math.isclose(a, b, rel_tol=_ROUNDING) for a, b in zip(one, other, strict=True))


@cache
def _readings(unit: str) -> list[BaseUnit]:
    """What a name may mean. To Pint ``C`` is a charge and ``1/min`` a frequency, but not to the logs' table."""
    tabled = [(head, known.scale, known.offset) for head, table in TO_UNIT.items() if (known := find_unit(table, unit))]
    readings = []
    for name, scale, offset in ((unit, 1.0, 0.0), *tabled):
        try:
            units = _registry()
            base = units.Quantity(1.0, units.Unit(_for_pint(name))).to_base_units()
        except Exception:  # Its parser raises errors of many kinds.
            continue
        powers = {units.get_symbol(part): power for part, power in base.unit_items()}
        si = "*".join(f"{symbol}^{power:g}" for symbol, power in powers.items()) or "1"
        if powers.keys() <= set(SI_UNITS) and (found := _by_name(name, si)):
            exponents = tuple(powers.get(symbol, 0) for symbol in SI_UNITS)
            readings.append(BaseUnit(exponents, scale * found[0], offset * found[0] + found[1]))
    return readings


@cache
def _by_name(source: str, target: str) -> Conversion | None:
    # The logs' table ignores letter case, so it is asked only about its own families: mW is not MW.
    if len(table := units_to(target)) > 1 and (known := find_unit(table, source)):
        return known.scale, known.offset
    try:
        units = _registry()
        one, other = (units.Unit(_for_pint(unit)) for unit in (source, target))
        # To Pint an angle is a bare number, so it would take 1 Hz for 1 rad/s.
        if len({str(units.Quantity(1.0, unit).to_root_units().units) for unit in (one, other)}) > 1:
            return None
        with warnings.catch_warnings(action="ignore"):
            zero, unity, two = (float(units.Quantity(value, one).to(other).magnitude) for value in (0.0, 1.0, 2.0))
    except Exception:  # Its parser raises errors of many kinds.
        return None
    is_linear = math.isclose(two - unity, unity - zero, rel_tol=1e-9)
    return (float(f"{unity - zero:.13g}" if zero else f"{unity:.15g}"), zero) if is_linear else None


def _for_pint(unit: str) -> str:
    """Modelica writes ``kg.m2/s2``. Nothing but names and small powers gets through to Pint's evaluator."""
    text = re.sub(r"[A-Za-z]+|º", lambda word: _SPELLINGS.get(word[0], word[0]), unit.strip().replace("**", "^"))
    text = re.sub(r"(?<=[^\W\d])\^?(-?\d)(?![\w^])", r"^\1", text.replace(".", "*"))
    if re.search(r"\d", re.sub(r"^1(?=/|$)|(?<=[^\W\d])\^-?\d(?![\d^])|H2O", "", text)):
        raise ValueError(unit)
    return "dimensionless" if text in ("1", "-") else text


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()
