"""Finds the column that a user means, by its name or its number."""

import re
import unicodedata
from collections.abc import Sequence

from coldloop._base.errors import InputError, suggest
from coldloop._logs.units import COMMON, TO_SECONDS, split_ending

_BRACKETED_UNIT = re.compile(r"(.*?)\s*[(\[{]([^()\[\]{}]*)[)\]}]\s*")
_TIME = re.compile(
    r"(t|tout|(elapsed|relative|date( and)?)?[ /]?time|time ?stamps?|stamp|sec(ond)?s|zeit|temps|tiempo|x value)( s)?"
)


class NoSuchColumn(InputError):
    """A table lacks a column that was asked for. Another sheet may have it."""


def fold(name: str) -> str:
    """Reduce a name to what does not depend on case, spacing or the way that it was typed."""
    return re.sub(r"[\s_]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(" #\ufeff\"'")


def split_unit(name: str) -> tuple[str, str]:
    """Split ``Speed (rpm)`` or ``Speed [rpm]`` into the name and the unit."""
    match = _BRACKETED_UNIT.fullmatch(unicodedata.normalize("NFKC", name)) if len(name) < 200 else None
    return (match[1], match[2].strip()) if match and match[1] else (name, "")


def is_time(name: str) -> bool:
    """Whether a column of this name can only be the time. ``T`` may be a temperature."""
    bare = split_ending(TO_SECONDS, split_unit(name)[0])[0] or split_unit(name)[0]
    return name.strip() != "T" and not name.startswith("T ") and bool(_TIME.fullmatch(fold(bare).lstrip("~% ")))


def shown_unit(name: str, unit: str) -> str:
    """The unit that a file gives for a channel, or else the one that ends its name."""
    rest, found = split_ending(COMMON, split_unit(name)[0])
    return unit or (found.name if found and (rest or is_time(name) or found not in TO_SECONDS.values()) else "")


def number_of(wanted: str) -> int | None:
    """The column's number, if that is what was given."""
    return int(wanted) if re.fullmatch(r"\s*[0-9]{1,9}\s*", wanted) else None


def matches(wanted: str, names: Sequence[str], loosely: bool = False) -> list[int]:
    """The columns that a name may mean: exactly, else folded, else without their brackets.

    ``loosely`` also passes over a second bracket, and a unit at the name's end.
    """
    folded = fold(wanted)
    found = (
        [i for i, name in enumerate(names) if name == wanted.strip()]
        or [i for i, name in enumerate(names) if fold(name) == folded]
        or [i for i, name in enumerate(names) if fold(split_unit(name)[0]) == folded]
    )
    if found or not loosely:
        return found if folded else []
    bare = (split_unit(split_unit(name)[0])[0] for name in names)
    return [i for i, name in enumerate(bare) if folded and folded in (fold(name), fold(split_ending(COMMON, name)[0]))]


def the_one(place: object, wanted: str, found: Sequence[int], names: Sequence[str]) -> int:
    """Return the only match, or else the column with that number."""
    if len(found) > 1:
        raise InputError(
            f"{place}: columns {found[0] + 1} and {found[1] + 1} both match {wanted!r}. "
            "Give the full name with its unit, or the column's number."
        )
    if found:
        return found[0]
    if (number := number_of(wanted)) is None:
        raise NoSuchColumn(f"{place}: has no column {wanted!r}. {suggest(wanted, filter(None, names))}")
    if not 1 <= number <= len(names):
        raise NoSuchColumn(f"{place}: has no column {number}. Its columns are numbered from 1 to {len(names)}.")
    return number - 1
