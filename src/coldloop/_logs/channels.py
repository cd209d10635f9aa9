"""A log whose format lists its channels: finds those that a user means, and the time of each."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._logs import series
from coldloop._logs.names import NoSuchColumn, is_time, matches, number_of, split_unit, the_one
from coldloop._logs.units import TO_SECONDS, find_unit


@dataclass(frozen=True, eq=False)
class Channel:
    """One channel, which is read only when it is needed."""

    name: str
    unit: str
    #: Returns its samples, NaN where one is not valid.
    load: Callable[[], NDArray[Any]]
    #: The group or structure that it is in, with the mark that joins it to the name.
    group: str = ""
    #: Its times, if the format gives them. Channels that share their times share this.
    time: "Channel | None" = None

    @property
    def any_unit(self) -> str:
        """The unit, or else what stands in brackets after the name, unless that picks a part of an array."""
        bracket = split_unit(self.name)[1]
        return self.unit or (bracket if bracket.strip("0123456789:, ") else "")

    @property
    def full_name(self) -> str:
        """The name with its group."""
        return self.group + self.name


class ChannelLog:
    """``remarks`` say what the file holds that is not among its channels."""

    def __init__(
        self, place: str, channels: Sequence[Channel], how: series.Reading, remarks: Sequence[str] = ()
    ) -> None:
        if not channels:
            raise InputError(" ".join([f"{place}: holds no channel of numbers.", *remarks]))
        self._place, self._channels, self._how, self._remarks = place, channels, how, list(remarks)
        self._last: tuple[Channel, Floats] | None = None

    def read(self, columns: Sequence[str]) -> list[series.Series]:
        """Read the channels with these names or numbers."""
        return [self._series(self._channels[self._index(name, self._find(name))]) for name in columns]

    def survey(self) -> list[series.Listing]:
        """List every channel."""
        notes = list(self._remarks)
        entries = list(self._entries(notes))
        return [series.Listing(self._place, entries, list(dict.fromkeys(notes)))]

    def _entries(self, notes: list[str]) -> Iterator[series.Entry]:
        for number, (channel, name) in enumerate(zip(self._channels, self._names, strict=True), 1):
            try:
                is_timed = bool(self._how.period_s or self._time_of(channel))
                if not is_timed:
                    notes.append(f"A channel with no span has no time of its own. {series.NEEDS_TIME}")
                loaded = self._series(channel, None if is_timed else 1.0)
                yield series.Entry.of(number, replace(loaded, name=name), is_timed)
            except series.Unusable as error:
                yield series.Entry(number, name, channel.unit, remark=error.remark)

    @cached_property
    def _names(self) -> list[str]:
        """Each channel's name, with its group if another has the same."""
        _, same, counts = np.unique([c.name for c in self._channels], return_inverse=True, return_counts=True)
        return [c.full_name if n > 1 else c.name for c, n in zip(self._channels, counts[same], strict=True)]

    def _find(self, wanted: str) -> list[int]:
        if number_of(wanted) is not None:
            return []
        # ETAS's tools add the device to a name, after a backslash.
        lists = list(zip(*((c.full_name, c.name, c.name.partition("\\")[0]) for c in self._channels), strict=True))
        exact = (found for names in lists if (found := [i for i, name in enumerate(names) if name == wanted]))
        others = (found for loosely in (False, True) for names in lists if (found := matches(wanted, names, loosely)))
        return next(exact, None) or next(others, [])

    def _index(self, wanted: str, found: list[int]) -> int:
        try:
            return the_one(self._place, wanted, found, self._names)
        except NoSuchColumn as error:
            raise InputError(" ".join([str(error), *self._remarks])) from None

    def _time_of(self, channel: Channel) -> Channel | None:
        if (wanted := self._how.time) is None:
            return channel.time
        found = self._find(wanted)
        near = [i for i in found if self._channels[i].group == channel.group or self._channels[i] is channel.time]
        # A scenario that names the time of a CSV can be given the same signal in a format with its own time.
        if channel.time and not near and (is_time(wanted) or matches(wanted, [channel.time.name])):
            return channel.time
        return self._channels[self._index(wanted, near or found)]

    def _values(self, channel: Channel) -> Floats:
        samples = channel.load()
        if samples.dtype.kind not in "biuf" or samples.ndim != 1:
            problem = "is not one number for each sample"
            raise series.Unusable(f"{self._place}: {channel.name!r} {problem}. Choose another.", problem)
        with np.errstate(invalid="ignore"):
            return samples.astype(np.float64, copy=False)

    def _seconds(self, time: Channel) -> Floats:
        if self._last is None or self._last[0] is not time:
            times, stated = self._values(time), self._how.time_unit
            own = None if time in self._channels else find_unit(TO_SECONDS, time.unit)
            if own and stated and find_unit(TO_SECONDS, stated) != own:
                raise InputError(f"{self._place}: has its own times, in {own.name}. Leave the unit of time out.")
            self._last = time, times * series.seconds_per_unit(self._place, time.name, time.any_unit, stated, times)
        return self._last[1]

    @cached_property
    def _origin_s(self) -> float | None:
        """The earliest time of any channel."""
        if self._how.time is not None and (found := self._find(self._how.time)):
            times = {self._channels[i] for i in found}
        elif self._how.time is not None and number_of(self._how.time) is not None:
            return None
        else:
            times = {channel.time for channel in self._channels if channel.time}
        firsts = []
        for time in times:
            with suppress(series.Unusable):
                firsts.append(np.fmin.reduce(self._seconds(time), initial=np.inf))
        return float(min(firsts, default=0.0))

    def _series(self, channel: Channel, period_s: float | None = None) -> series.Series:
        values, origin_s = self._values(channel), None
        if period_s := period_s or self._how.period_s:
            times_s = series.even_times(np.arange(len(values), dtype=float), period_s)
        elif time := self._time_of(channel):
            origin_s, times_s = self._origin_s, self._seconds(time)
            if len(times_s) != len(values):
                problem = f"has {len(values):,} samples, and its time {time.name!r} has {len(times_s):,}"
                raise series.Unusable(f"{self._place}: {channel.name!r} {problem}. {series.NEEDS_TIME}", problem)
        else:
            raise InputError(
                f"{self._place}: {channel.name!r} has no channel that is clearly its time. {series.NEEDS_TIME}"
            )
        clock = series.Clock(self._place, times_s, lambda row: f"sample {row + 1}", origin_s)
        return clock.series(channel.name, channel.any_unit, values, self._how.lap)
