"""What a script can wait for."""

import math
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np

from coldloop._api.readings import Rows
from coldloop._base.errors import InputError

Condition = Callable[[Mapping[str, float]], object]


def holds(result: object) -> bool:
    """Whether a condition's result means yes. Python would take NaN for that, and any tuple or function."""
    __tracebackhide__ = True
    if isinstance(result, float):
        return result != 0 and not math.isnan(result)
    is_many = isinstance(result, Collection | Iterator) and not (isinstance(result, np.ndarray) and result.size == 1)
    if is_many or callable(result):
        raise InputError(f"The condition gave {repr(result)[:60]}, not true or false. Join its parts with and, or or.")
    return bool(result)


class Settling:
    """A condition that holds once a signal has been in its band at so many ticks before this one too."""

    def __init__(self, rows: Rows, signal: str, middle: float | str | None, within: float, ticks: int) -> None:
        self._signal, self._middle, self._within, self._ticks = signal, middle, within, ticks
        self._stay, self._rows = deque[float](maxlen=ticks + 1), rows
        self._index, self._answered = rows.index_of(signal), math.inf

    def __call__(self, now: Mapping[str, float]) -> bool:
        value, middle, stay = now[self._signal], self._middle, self._stay
        centre = value if middle is None else now[middle] if isinstance(middle, str) else middle
        is_news = self._index not in self._rows.answers or self._has_new_answer(now)
        if not abs(value - centre) <= self._within:
            stay.clear()
            return False
        stay.append(value)
        is_whole = is_news and len(stay) > self._ticks
        return is_whole and (middle is not None or max(stay) - min(stay) <= 2 * self._within)

    def _has_new_answer(self, now: Mapping[str, float]) -> bool:
        """A command that stands still because the link is down has not settled."""
        before, self._answered = self._answered, self._rows.source_of(self._index, int(now["tick"]))
        return self._answered > before
