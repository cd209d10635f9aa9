"""The changes that a script has booked, each made just before its tick is sampled."""

import heapq
from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from operator import itemgetter
from typing import NamedTuple

from loop_base.arrays import NEVER
from plant_server.rig.faults import BY_WINDOW
from plant_server.rig.knobs import cell_of, first_switch, knobs_of, present_value, set_knob
from plant_server.rig.rig import Rig
from plant_server.script.messages import Booking

MAX_BOOKINGS = 100_000
_TICK = itemgetter(0)


class _Ramp(NamedTuple):
    first_tick: int
    ticks: int
    start: float
    end: float


class Bookings:
    """Of two changes to one knob, the one with the later tick takes over; on one tick, the one booked later."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._order = rig, count()
        self._parameters_at = len(knobs_of(rig))
        self._cells = [cell_of(rig, place) for place in range(self._parameters_at + len(rig.parameters))]
        self._waiting: list[tuple[int, int, Booking]] = []
        self._ramps: dict[int, _Ramp] = {}
        #: By place, the tick and the value of each change that waits, in the order in which they will be made.
        self._by_place = defaultdict[int, list[tuple[int, float]]](list)
        places = {name: place for place, name in enumerate(rig.parameters, self._parameters_at)}
        #: By the index of each step fault, its parameter's place.
        self._stepped = {i: places.get(f.target) for i, f in enumerate(rig.plan.faults) if f.kind == "step"}

    def add(self, booking: Booking) -> int | str:
        """Return its first tick, or why it is refused."""
        setup, next_tick = self._rig.plan.setup, self._rig.ring.sampled_ticks()
        tick = next_tick if booking.tick is None else booking.tick
        if tick < next_tick:
            times_s = tick * setup.tick_ns / 1e9, next_tick * setup.tick_ns / 1e9
            return "The tick at {:g} s has passed, and the next is at {:g} s. Book it sooner.".format(*times_s)
        if tick >= setup.ticks:
            return f"The run's last tick is at {setup.last_tick_s:g} s, before this change. Raise run.duration_s."
        if len(self._waiting) == MAX_BOOKINGS:
            return f"{MAX_BOOKINGS:,} changes are waiting, which is the limit. Book the rest later."
        if refusal := self._overruled(booking, tick):
            return refusal
        heapq.heappush(self._waiting, (tick, next(self._order), booking))
        for place, value in booking.values.items():
            insort(self._by_place[place], (tick, value), key=_TICK)
        return tick

    def make(self, tick: int) -> int:
        """Make the changes of the tick that comes next, once more if need be. Return the next tick that has any."""
        self._follow_ramps(tick)
        while self._waiting and self._waiting[0][0] <= tick:
            booking = heapq.heappop(self._waiting)[2]
            for place, value in booking.values.items():
                self._ramps.pop(place, None)
                del self._by_place[place][0]
                first_value = present_value(self._rig, place) if booking.ramp_ticks else value
                set_knob(self._rig, place, first_value)
                if booking.ramp_ticks:
                    self._ramps[place] = _Ramp(tick, booking.ramp_ticks, first_value, value)
        return tick + 1 if self._ramps else self._waiting[0][0] if self._waiting else NEVER

    def unmade(self) -> int:
        """How many bookings have not come due."""
        return len(self._waiting)

    def _follow_ramps(self, tick: int) -> None:
        for place, ramp in list(self._ramps.items()):
            if (share := (tick - ramp.first_tick) / ramp.ticks) < 1:
                self._cells[place][0] = ramp.start + share * (ramp.end - ramp.start)
            else:
                self._cells[place][0] = self._ramps.pop(place).end

    def _overruled(self, booking: Booking, tick: int) -> str:
        """A step fault wins while it is in force, so a change of its parameter would do nothing, and not say so."""
        for index, place in self._stepped.items():
            if place not in booking.values:
                continue
            later = self._by_place[place]
            ended_by = later[at][0] if (at := bisect_right(later, tick, key=_TICK)) < len(later) else NEVER
            # A ramp's last value lies where a fault may begin: that hides nothing of its course.
            end_tick = min(tick + max(booking.ramp_ticks, 1), ended_by, self._rig.plan.setup.ticks)
            if (held := next(self._ticks_held(index, booking, tick, end_tick), None)) is not None:
                fault, held_s = self._rig.plan.faults[index], held * self._rig.plan.setup.tick_ns / 1e9
                when = "then. Set" if held == tick else f"from {held_s:g} s, before the ramp ends. Shorten it, or set"
                return f"The fault {fault.name} holds {fault.target} {when} fault_{fault.name} to 'off' with it."
        return ""

    def _ticks_held(self, index: int, booking: Booking, tick: int, end_tick: int) -> Iterator[int]:
        """From ``tick`` up to ``end_tick``, the first of each stretch in which a fault will be in force."""
        fault, place = self._rig.plan.faults[index], first_switch(self._rig) + index
        switches = self._by_place[place]
        first, end = bisect_right(switches, tick, key=_TICK), bisect_left(switches, end_tick, key=_TICK)
        switch = booking.values.get(place, switches[first - 1][1] if first else self._cells[place][0])
        for until, next_switch in (*switches[first:end], (end_tick, 0)):
            if switch == BY_WINDOW:
                yield from range(max(tick, fault.first_tick), min(until, fault.end_tick))[:1]
            elif switch and tick < until:
                yield tick
            tick, switch = until, next_switch
