"""A log that is a table of text: which columns a user means, and which time goes with each."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._logs import series
from coldloop._logs.names import NoSuchColumn, matches, number_of, shown_unit, the_one
from coldloop._logs.numbers import is_blank, parse_number, shown_mark
from coldloop._logs.text import blocks
from coldloop._logs.text.body import Body, Request, read_body
from coldloop._logs.text.cells import ALONE, SEPARATORS, cell_at, cells_of, is_value
from coldloop._logs.text.header import read_header
from coldloop._logs.text.increment import Increment, find_increment
from coldloop._logs.text.layout import MAX_TITLE_LINES, find_layout
from coldloop._logs.text.long_form import LongForm, find_long_form
from coldloop._logs.text.time_columns import TimeColumns
from coldloop._logs.times import StampReader, is_stamp, packed_clock_s
from coldloop._logs.units import TO_SECONDS, find_unit

_HEAD_CHARACTERS = 1_000_000
#: A survey goes through a large file several times rather than hold more than this many numbers.
_SURVEYED_AT_ONCE = 30_000_000


class TextLog:
    """A text file, or a sheet that was written out as one."""

    def __init__(self, place: str, path: Path, how: series.Reading, separator: str | None = None) -> None:
        self._opened = place, path, how, separator

    def read(self, columns: Sequence[str]) -> list[series.Series]:
        """Read the channels with these names or numbers."""
        return _Table(*self._opened, columns).read(columns)

    def survey(self) -> list[series.Listing]:
        """List every channel."""
        return [_Table(*self._opened, ()).survey()]


class _Channel(NamedTuple):
    name: str
    unit: str
    column: int
    #: In the long form, which rows are its own.
    code: int | None = None


class _Table:
    def __init__(
        self, place: str, path: Path, how: series.Reading, separator: str | None, wanted: Sequence[str]
    ) -> None:
        self._place, self._path, self._how = place, path, how
        head = ""
        for text, _ in blocks.text_blocks(place, path, _HEAD_CHARACTERS):
            if len(head := head + text) >= _HEAD_CHARACTERS / 2 and (head.count("\n") > 20 or len(head) > 8e6):
                break
        self._lines = head.split("\n", MAX_TITLE_LINES + 200)[:-1]
        names = [name for name in ([how.time] if how.time else []) + list(wanted) if number_of(name) is None]
        #: A number may also be a column's name, but only for a user who goes by names.
        self._goes_by_name = bool(names)
        is_timed = wanted and how.period_s is None and number_of(how.time or "") is None
        timed = [how.time or "time", *wanted] if is_timed else []
        self._layout = find_layout(place, self._lines, timed, names, how.decimal, separator)
        self._header = read_header(self._layout, self._lines)
        self._goes_by_name |= how.time is None and how.period_s is None and bool(self._find("time"))
        self._wanted, self._time_columns = wanted, TimeColumns(self._layout, self._header)

    def read(self, wanted: Sequence[str]) -> list[series.Series]:
        long_form = self._long_form
        columns = {name: None if long_form and not self._is_column(name) else self._column(name) for name in wanted}
        # A stated increment does not outweigh a column that may be the time, and may have gaps.
        if not self._times and not self._how.period_s and (not self._increment or self._time_columns.likely()):
            raise NoSuchColumn(f"{self._place}: has no column that is clearly its time. {series.NEEDS_TIME}")
        values = {j for j in columns.values() if j is not None}
        if long_form and (None in columns.values() or values & set(long_form.values)):
            values |= set(long_form.values)
        body = self._read(sorted(values))
        channels = [self._channel(name, column, body) for name, column in columns.items()]
        clocks = {time: self._clock(time, body) for time in {self._time_of(c.column) for c in channels}}
        loaded = (self._series(c, clocks[self._time_of(c.column)], body, self._how.lap) for c in channels)
        found = dict(zip(columns, loaded, strict=True))
        return [found[name] for name in wanted]

    def survey(self) -> series.Listing:
        layout, entries = self._layout, {}
        notes = self._notes()
        rows = self._path.stat().st_size / (sum(map(len, self._lines)) / len(self._lines) + 1)
        step = max(int(_SURVEYED_AT_ONCE / rows), 1) if not self._long_form else layout.width
        for first in range(0, layout.width, step):
            columns = range(first, min(first + step, layout.width))
            entries.update({entry.number: entry for entry in self._entries(columns, notes)})
        return series.Listing(self._place, [entries[number] for number in sorted(entries)], list(dict.fromkeys(notes)))

    def _find(self, name: str) -> list[int]:
        if number_of(name) is None:
            return self._header.find(name)
        return matches(name, self._header.names) if self._goes_by_name else []

    def _is_column(self, name: str) -> bool:
        return bool(self._find(name)) or 0 < (number_of(name) or 0) <= self._layout.width

    def _column(self, name: str) -> int:
        layout = self._layout
        if not layout.header and number_of(name) is None and not self._find(name):
            apart = "" if layout.separator == ALONE else f", apart by {SEPARATORS[layout.separator]}"
            raise NoSuchColumn(
                f"{self._place}: has no header with a name for each column, so no column {name!r}. Its rows start on "
                f"line {layout.start + 1} and have {layout.width} cells{apart}. Give the columns by number, from 1."
            )
        return the_one(self._place, name, self._find(name), self._header.names)

    @cached_property
    def _times(self) -> list[int]:
        """The time column, or one for each group of channels, or none."""
        how, names, sample = self._how, self._header.names, self._layout.sample
        if how.period_s:
            return []
        if how.time is not None:
            found = self._find(how.time) or [self._column(how.time)]
        else:
            found = self._time_columns.evident() or [0] * self._counts_rows(0)
            found = found or ([] if self._wanted else self._time_columns.likely())
        if len(found) > 1 and (any(b == a + 1 for a, b in pairwise(found)) or not any(names[found[-1] + 1 :])):
            the_one(self._place, how.time or "time", found, names)
        is_unused = self._increment and not any(cell_at(row, found[0]) for row in sample) if found else False
        return [] if is_unused else found

    def _time_of(self, column: int) -> int | None:
        """Of several time columns, a channel has the nearest on its left."""
        return max((j for j in self._times if j <= column), default=self._times[0] if self._times else None)

    @cached_property
    def _increment(self) -> Increment | None:
        layout = self._layout
        above = [cells_of(line, layout.separator) for line in self._lines[max(layout.start - 200, 0) : layout.start]]
        mark = self._how.decimal or shown_mark(cell for row in (*layout.sample, *above) for cell in row)
        return find_increment(above, mark or ".")

    @cached_property
    def _long_form(self) -> LongForm | None:
        stated = self._how.name_column
        if stated is not None and number_of(stated) == 0:
            return None
        unfound = [name for name in self._wanted if not self._find(name)]
        column = None if stated is None else self._column(stated)
        return find_long_form(self._layout, self._header, self._times, column, unfound)

    @cached_property
    def _clock_starts(self) -> dict[int, list[str]]:
        """The first cells of every time column, if there are several."""
        sample = self._layout.sample
        columns = sorted({*self._times, *(j for time in self._times[:1] for j in self._time_columns.siblings(time))})
        cells = {j: [cell for row in sample if is_value(cell := cell_at(row, j))][:2] for j in columns}
        return {j: firsts for j, firsts in cells.items() if firsts} if len(columns) > 1 else {}

    def _read(self, values: Sequence[int]) -> Body:
        long_form = self._long_form if self._long_form and set(values) & set(self._long_form.values) else None
        times = sorted({time for j in values if (time := self._time_of(j)) is not None})
        first_stamp = next((cells[0] for cells in self._clock_starts.values()), "")
        request = Request(
            self._place, self._path, self._layout, times, values, long_form, first_stamp, self._how.takes_booleans
        )
        body = read_body(request, self._how.decimal)
        if not len(body.lines):
            raise NoSuchColumn(
                f"{self._place}: has no rows of numbers under its header on line {self._layout.top + 1}."
            )
        return body

    def _long_channels(self, body: Body) -> list[_Channel]:
        """They are numbered after the columns."""
        values, names = self._long_form.values if self._long_form else [], self._header.names
        return [
            _Channel(name if len(values) == 1 else f"{name}/{names[j]}", unit or self._header.units[j], j, code)
            for code, (name, unit) in enumerate(body.channels.items())
            for j in values
        ]

    def _channel(self, name: str, column: int | None, body: Body) -> _Channel:
        long_form, channels, header = self._long_form, self._long_channels(body), self._header
        names, width = [channel.name for channel in channels], self._layout.width
        if number_of(name) is not None and name in names:
            return channels[names.index(name)]
        if column is None:
            found = [width + i for i in matches(name, names, loosely=True)]
            return channels[the_one(self._place, name, found, [""] * width + names) - width]
        if long_form and column in long_form.values:
            if len(body.channels) > 1:
                raise InputError(
                    f"{self._place}: {header.title(column)!r} mixes the samples of {len(body.channels)} channels. "
                    f"Give one that {header.title(long_form.names)!r} names as the column, such as {names[0]!r}. "
                    f"If those are not channels, say so with {series.key('name_column', '0')}."
                )
            unit = header.units[column] or next(iter(body.channels.values()), "")
            return _Channel(header.title(column), unit, column)
        if len(self._times) > 1 and column < self._times[0]:
            raise InputError(f"{self._place}: {name!r} has no time column on its left. Give the time by its number.")
        return _Channel(header.title(column), header.units[column], column)

    def _check(self, name: str, column: int, code: int | None, body: Body) -> None:
        faults = (fault for (j, own), fault in body.faults.items() if j == column and code in (None, own))
        if fault := min(faults, default=None):
            cell = repr(fault.cell[:40])
            remark = f"line {fault.line}: {cell} {fault.problem.partition('. ')[0]}"
            raise series.Unusable(f"{self._place}, line {fault.line}: {cell} in {name!r} {fault.problem}.", remark)

    def _series(self, channel: _Channel, clock: series.Clock, body: Body, lap: int | None) -> series.Series:
        self._check(channel.name, channel.column, channel.code, body)
        rows = None if channel.code is None else body.codes == channel.code
        return clock.series(channel.name, channel.unit, body.numbers[channel.column], lap, rows)

    def _counts_rows(self, time: int) -> bool:
        return bool(self._increment) and self._time_columns.counts_rows(time)

    def _clock(self, time: int | None, body: Body) -> series.Clock:
        clock = series.Clock(self._place, np.empty(0), lambda row: f"line {body.lines[row]}")
        start_s, period_s = (0.0, self._how.period_s) if self._how.period_s else self._increment or (0.0, 1.0)
        if time is None:
            if len(body.channels) > 1 and (self._how.period_s or self._increment):
                raise InputError(f"{self._place}: has a row for each sample of a channel, so it needs a time column.")
            return replace(clock, times_s=series.even_times(np.arange(len(body.lines), dtype=float), period_s, start_s))
        self._check(self._header.title(time), time, None, body)
        times = body.numbers[time]
        if not np.isfinite(times).any():
            name = self._header.title(time)
            raise series.Unusable(
                f"{self._place}: the time column {name!r} is empty. {series.NEEDS_TIME}", "its time is empty"
            )
        if self._counts_rows(time):
            return replace(clock, times_s=series.even_times(times.copy(), period_s, start_s))
        if self._may_be_packed(time) and (times_s := packed_clock_s(times)) is not None:
            return replace(clock, times_s=times_s)
        scale = self._scale(time, times)
        return replace(clock, times_s=times if scale == 1 else times * scale, origin_s=self._shared_origin_s(body))

    def _may_be_packed(self, time: int) -> bool:
        has_unit = self._how.time_unit or find_unit(
            TO_SECONDS, shown_unit(self._header.names[time], self._header.units[time])
        )
        return not has_unit and bool(re.fullmatch(r"\d{6}([.,]\d+)?", self._layout.first_value(time)))

    def _scale(self, time: int, times: Floats | None = None) -> float:
        if is_stamp(self._layout.first_value(time)):
            return 1.0
        name, unit = self._header.title(time), self._header.units[time]
        return series.seconds_per_unit(self._place, name, unit, self._how.time_unit, times)

    def _shared_origin_s(self, body: Body) -> float | None:
        """With several time columns, the earliest time; or zero, if that is less than a sample before it."""
        starts, stamps = [], StampReader()
        for j, cells in self._clock_starts.items():
            if is_stamp(cells[0]):
                starts.append((float(stamps.seconds(cells[:1])[0]), 0.0))
            else:
                times_s = [(parse_number(cell, body.mark) or 0.0) * self._scale(j) for cell in cells]
                starts.append((times_s[0], times_s[-1] - times_s[0]))
        if not starts or min(step_s for _, step_s in starts) < 0:
            return None
        first_s, step_s = min(starts)
        return 0.0 if 0 < first_s < step_s else first_s

    def _entries(self, columns: Sequence[int], notes: list[str]) -> Iterator[series.Entry]:
        header, long_form, how = self._header, self._long_form, self._how
        is_timed = bool(self._times or how.period_s or self._increment)
        body = self._read([j for j in columns if not long_form or j not in long_form.labels])
        channels = [(j + 1, _Channel(header.names[j], header.units[j], j)) for j in columns]
        clocks: dict[int | None, series.Clock] = {}
        for number, channel in [*channels, *enumerate(self._long_channels(body), self._layout.width + 1)]:
            j, entry = channel.column, series.Entry(number, channel.name, shown_unit(channel.name, channel.unit))
            if long_form and channel.code is None and (j in long_form.labels or j in long_form.values):
                yield replace(entry, remark=f"the {long_form.labels.get(j, 'values')} of the channels below")
                continue
            try:
                if (time := self._time_of(j)) not in clocks:
                    clocks[time] = self._clock(time, body)
                clock, lap = clocks[time], how.lap
                if lap is None and not long_form and (laps := len(clock.laps()) + 1) > 1:
                    lap = 1
                    notes.append(
                        f"This is the first of {laps} laps or runs. Choose one with {series.key('lap', 'NUMBER')}."
                    )
                if j in self._times:
                    timed = np.sort(clock.times_s) if long_form and lap is None else clock.times_s
                    loaded = replace(clock, times_s=timed).series(channel.name, channel.unit, timed, lap)
                    yield replace(series.Entry.of(number, loaded, remark="time"), range=None)
                else:
                    remark = f"timed by column {time + 1}" if time is not None and len(self._times) > 1 else ""
                    yield series.Entry.of(number, self._series(channel, clock, body, lap), is_timed, remark)
            except series.Unusable as error:
                if time not in clocks or "goes back" in error.remark:
                    notes.append(str(error))
                if is_stamp(self._layout.first_value(j)) and j not in self._times:
                    yield replace(entry, remark="time stamps")
                elif channel.name or error.remark != "empty":
                    yield replace(entry, remark=error.remark)

    def _notes(self) -> list[str]:
        layout, how = self._layout, self._how
        header = f"its header on line {layout.top + 1}" if layout.header else "no header"
        notes = [f"It has {header}, and rows from line {layout.start + 1}."]
        if self._increment and not how.period_s and (not self._times or self._counts_rows(self._times[0])):
            notes.append(
                "Its times are {:g} s and every {:g} s after, as it says above the rows.".format(*self._increment)
            )
        elif not self._times and not how.period_s:
            notes.append(f"No column is clearly its time. {series.NEEDS_TIME}")
        elif self._times and how.time is None and not self._time_columns.evident():
            notes.append(f"Column {self._times[0] + 1} is taken for the time here, as a guess. {series.NEEDS_TIME}")
        elif self._times and not how.time_unit and not self._may_be_packed(self._times[0]):
            name, unit = self._header.title(self._times[0]), self._header.units[self._times[0]]
            first = layout.first_value(self._times[0])
            if is_blank(unit) and not is_stamp(first) and not find_unit(TO_SECONDS, shown_unit(name, "")):
                notes.append(
                    f"{name!r} has no unit, and is read as seconds. For another, give {series.key('time_unit', 'ms')}."
                )
        return notes
