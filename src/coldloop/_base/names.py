"""Users' names keep their letter case, and can also be looked up in lower case."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

_Value = TypeVar("_Value")


def find_name(name: str, known: Collection[str]) -> str | None:
    """Return the name itself if it is known, else the only known one that differs from it just in case."""
    if name in known:
        return name
    alike = [other for other in known if other.lower() == name.lower()]
    return alike[0] if len(alike) == 1 else None


def name_finder(known: Collection[str]) -> Callable[[str], str | None]:
    """As `find_name`, for many look-ups among the same names."""
    own, aliases = {name: name for name in known}, lower_case_aliases(set(known))
    alike = Counter(map(str.lower, own))
    aliases |= {name: name for name in own if name == name.lower() and alike[name] == 1}
    return lambda name: own.get(name) or aliases.get(name.lower())


def as_column(name: str) -> str:
    """Turn a model's name such as ``pump.q[2]`` into one that a signal may have: ``pump_q_2``."""
    plain = "_".join(re.findall(r"[A-Za-z0-9_]+", name)).strip("_")[-56:].lstrip("_")
    return plain if plain[:1].isalpha() else f"v_{plain}"


def elements_last(table: Mapping[str, _Value]) -> dict[str, _Value]:
    """Order values by name so that an element, such as ``k[2]``, is set after any array that holds it."""
    return dict(sorted(table.items(), key=lambda item: item[0].count("[")))


def lower_case_aliases(names: Collection[str]) -> dict[str, str]:
    """Map the lower-case form of each name that has capitals to that name, where no other name shares it."""
    alike = Counter(map(str.lower, names))
    return {name.lower(): name for name in names if name != name.lower() and alike[name.lower()] == 1}


def with_aliases(table: Mapping[str, _Value]) -> dict[str, _Value]:
    """Return a table's entries, followed by their lower-case aliases."""
    return {**table, **{alias: table[name] for alias, name in lower_case_aliases(table).items()}}


class ByName(dict[str, _Value]):
    """Lists its keys as they were written, and also answers to their lower-case aliases."""

    def _key(self, key: Any) -> Any:
        return key if super().__contains__(key) else lower_case_aliases(list(self)).get(key, key)

    def __missing__(self, key: str) -> _Value:
        if key not in self:
            raise KeyError(key)
        return self[self._key(key)]

    def __contains__(self, key: object) -> bool:
        return super().__contains__(self._key(key))

    def get(self, key: str, default: Any = None) -> Any:
        """As ``dict.get``."""
        return super().get(self._key(key), default)

    def pop(self, key: str, *default: Any) -> Any:
        """As ``dict.pop``."""
        return super().pop(self._key(key), *default)

    def setdefault(self, key: str, default: Any = None) -> Any:
        """As ``dict.setdefault``."""
        return super().setdefault(self._key(key), default)

    def copy(self) -> "ByName[_Value]":
        """As ``dict.copy``."""
        return ByName(self)
