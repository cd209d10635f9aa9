"""Times of day and time stamps, as seconds since the first."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

from coldloop._base.arrays import Floats

_STAMP = re.compile(
    r"(?:(?P<date>.{1,30}?)[ T]+)??(?P<h>\d{1,3}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+|:\d{3})?))?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>(?-i:[A-Z]{1,5}))??(?:(?P<east_h>[+-]\d\d?):?(?P<east_m>\d\d)?)?(?: (?P<year>\d{4}))?",
    re.IGNORECASE,
)
_MINUTES = re.compile(r"(\d{1,4}):(\d\d[.,]\d+)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDERS = ("ymd", "dmy", "mdy")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DAY_S, _NS = 86400, 10**9
_LONGEST = 80


class UnclearStamp(Exception):
    """A stamp can be read, but the time since the one before it cannot be told."""


def is_stamp(cell: str) -> bool:
    """Whether a cell is a time of day, with or without a date."""
    return ":" in cell and len(cell) < _LONGEST and StampReader().nanoseconds(cell) is not None


def is_date(cell: str) -> bool:
    """Whether a cell is a date alone."""
    return bool(re.fullmatch(r"\d{1,4}([-./])\w{1,9}\1\d{1,4}", cell) and _days(cell))


def packed_clock_s(times: Floats) -> Floats | None:
    """If numbers are times of day written as HHMMSS.SS, as GPS receivers do, the seconds since the first.

    They must pass from one minute to the next, and each time leap over the 40 numbers that no clock shows.
    """
    known = times[np.isfinite(times)]
    if len(known) < 3 or known.min() < 0 or known.max() >= 240_000 or (known[:100_000] % 100 >= 61).any():
        return None
    seconds = known // 10_000 * 3600 + known // 100 % 100 * 60 + known % 100
    steps_s, is_leap = np.diff(seconds) % _DAY_S, np.diff(known // 100) != 0
    if is_leap.all() or not is_leap.any() or (known % 100 >= 61).any() or (known % 10_000 >= 6000).any():
        return None
    if not np.median(steps_s[is_leap]) <= 2 * steps_s[~is_leap].max() < np.abs(np.diff(known)[is_leap]).min():
        return None
    since_s = np.full(len(times), np.nan)
    midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -_DAY_S / 2)
    since_s[np.isfinite(times)] = np.round(seconds - seconds[0] + _DAY_S * midnights, 6)
    return since_s


def as_bytes(cells: Sequence[str] | NDArray[np.bytes_]) -> NDArray[np.bytes_]:
    """Stamps in UTF-8. A cell too long to be one is spoilt, since it would otherwise widen them all."""
    if isinstance(cells, np.ndarray):
        return cells
    return np.array([cell.encode() if len(cell) < _LONGEST else b"?" for cell in cells], np.bytes_)


class StampReader:
    """Reads one column's stamps in order.

    The order of day and month is the one in which every date so far exists, and in which a day follows a day.
    """

    def __init__(self) -> None:
        #: Among stamps with dates, a date alone is midnight, which is how spreadsheets write that.
        self.has_dates = False
        self._first_ns: int | None = None
        self._last: tuple[str, str | None, float] | None = None
        self._orders = set(_ORDERS)
        self._dated_days = self._midnights = 0

    def seconds(self, cells: Sequence[str] | NDArray[np.bytes_]) -> Floats:
        """Return the seconds since the first stamp, and NaN for a cell that is none."""
        starts, minutes, within_ns = _by_minute(as_bytes(cells))
        since_ns = np.full(len(starts), np.nan)
        for run, minute in enumerate(minutes):
            try:
                if (time_ns := self.nanoseconds(minute)) is None:
                    continue
            except UnclearStamp as error:
                raise UnclearStamp(int(starts[run]), *error.args) from None
            if self._first_ns is None:
                self._first_ns = time_ns + int(within_ns[starts[run]])
            since_ns[run] = time_ns - self._first_ns
        return np.asarray((np.repeat(since_ns, np.diff(starts, append=len(cells))) + within_ns) / _NS)

    def nanoseconds(self, cell: str) -> int | None:
        """Return a stamp's time, or None if the cell is no stamp."""
        if ":" not in cell:
            return self.nanoseconds(f"{cell} 00:00:00") if self.has_dates and is_date(cell) else None
        with suppress(ValueError):
            moment = datetime.fromisoformat(cell)
            return (
                ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // timedelta(microseconds=1) * 1000
            )
        if match := _MINUTES.fullmatch(cell):
            return round((60 * int(match[1]) + float(match[2].replace(",", "."))) * _NS)
        # Without a date, 10:30 may be hours and minutes, or minutes and seconds.
        if not (match := _STAMP.fullmatch(cell)) or not (match["s"] or match["half"] or _days(match["date"] or "")):
            return None
        hours = int(match["h"])
        if match["half"]:
            hours = hours % 12 + 12 * (match["half"].lower() == "pm")
        time_s = 3600 * hours + 60 * int(match["m"]) + float(re.sub("[,:]", ".", match["s"] or "0"))
        self._advance(
            f"{match['date'] or ''} {match['year'] or ''}", None if match["east_h"] else match["zone"], time_s
        )
        if east := match["east_h"]:
            time_s -= 3600 * int(east) + 60 * int(east[0] + (match["east_m"] or "0"))
        return round(time_s * _NS) + (self._dated_days + self._midnights) * _DAY_S * _NS

    def _advance(self, day: str, zone: str | None, time_s: float) -> None:
        last_day, last_zone, last_s = self._last or (day, zone, time_s)
        self._last = day, zone, time_s
        if zone != last_zone:
            raise UnclearStamp("changes the time zone without giving its offset")
        if day != last_day:
            self._dated_days, self._midnights = self._dated_days + self._days_between(last_day, day), 0
        elif time_s < last_s - _DAY_S / 2:
            self._midnights += 1

    def _days_between(self, earlier: str, later: str) -> int:
        before, after = _days(earlier), _days(later)
        gaps = {order: after[order] - before[order] for order in self._orders & before.keys() & after.keys()}
        gaps = {order: gap for order, gap in gaps.items() if abs(gap) == 1} or gaps
        if len(set(gaps.values())) > 1:
            raise UnclearStamp("skips days, and its date may have the day or the month first")
        self._orders = set(gaps) or self._orders
        return next(iter(gaps.values()), 1)  # Of a date that cannot be read, only the changes are used.


def _days(text: str) -> dict[str, int]:
    """The day's number, for each order of year, month and day in which the date exists."""
    if elapsed := re.fullmatch(r"(\d{1,5}) ?d(ays?)?,? *", text):
        return dict.fromkeys(_ORDERS, int(elapsed[1]))
    parts = [int(digits) for digits in re.findall(r"[0-9]{1,4}", text)]
    named = [_MONTHS.index(word[:3]) + 1 for word in re.findall(r"[a-z]{3,}", text.lower()) if word[:3] in _MONTHS]
    if named and len(parts) == 2:
        parts.insert(1, named[-1])
    found = {}
    for order in ("ymd", "dmy", *(() if named else ("mdy",))) if len(parts) == 3 else ():
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        with suppress(ValueError):
            found[order] = date(year + 2000 * (year < 100), month, day).toordinal()
    return found


def _by_minute(stamps: NDArray[np.bytes_]) -> tuple[NDArray[np.intp], list[str], NDArray[np.int64]]:
    """Take the seconds out of all stamps at once, which leaves one stamp to parse for each minute of a log.

    Return where each run of one minute starts, its stamp with the seconds at zero, and each cell's seconds.
    """
    count, width = len(stamps), stamps.itemsize
    # A row for each place in the stamps, so that each step runs along memory.
    letters = np.zeros((width + 8, count), np.uint8)
    letters[:width] = np.ascontiguousarray(stamps).view(np.uint8).reshape(count, width).T
    within_ns, is_open = np.zeros(count, np.int64), np.ones(count, bool)
    for colon in range(width):
        if (is_first := is_open & (letters[colon] == ord(":"))).any():
            is_open &= ~is_first
            rest = letters[colon + 3 :]
            is_timed = is_first & (rest[0] == ord(":")) & (rest[1:3] - np.uint8(48) < 10).all(axis=0)
            within_ns += _take_seconds(rest, is_timed)
    starts = np.flatnonzero(np.concatenate(([True], (letters[:, 1:] != letters[:, :-1]).any(axis=0)))[:count])
    minutes = np.ascontiguousarray(letters[:, starts].T).view(f"S{width + 8}").ravel()
    return starts, [text.decode(errors="replace").strip() for text in minutes.tolist()], within_ns


def _take_seconds(rest: NDArray[np.uint8], is_timed: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Of the stamps that go on as ``:SS.fff``, return those nanoseconds, and put zeros in their place."""
    digits = (rest[1:3] - np.uint8(48)) * is_timed
    rest[1:3] -= digits
    within_ns: NDArray[np.int64] = (digits[0] * 10 + digits[1]).astype(np.int64) * _NS
    going = is_timed & ((rest[3] == ord(".")) | (rest[3] == ord(",")))
    is_last = np.zeros(len(is_timed), bool)
    for place in range(4, len(rest)):
        is_last |= going & (rest[place] == 0)
        digits = rest[place] - np.uint8(48)
        if not (going := going & (digits < 10)).any():
            break
        digits *= going
        within_ns += digits.astype(np.int64) * (_NS // 10 ** (place - 3))
        rest[place] -= digits
    rest[3:] *= ~is_last  # So that fractions of different lengths leave the same stamp.
    return within_ns
