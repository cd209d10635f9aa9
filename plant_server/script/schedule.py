"""The changes that a script has scheduled, each made just before its tick is sampled."""

import heapq
import math
from bisect import bisect_left, bisect_right, insort
from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from operator import itemgetter
from typing import NamedTuple

from coldloop._base.arrays import NEVER
from coldloop.plant_server.plan import Stimulus
from coldloop.plant_server.rig.faults import BY_WINDOW
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.rig.tunables import cell_of, first_switch, present_value, set_tunable, tunables_of
from coldloop.plant_server.script.messages import ScheduledChange

MAX_SCHEDULED_CHANGES = 100_000
_TICK = itemgetter(0)


class _Ramp(NamedTuple):
    first_tick: int
    ticks: int
    start: float
    end: float


class Schedule:
    """Of two changes to one tunable, the one with the later tick takes over; on one tick, the one scheduled later."""

    def __init__(self, rig: Rig) -> None:
        self._rig, self._order = rig, count()
        self._parameters_at = len(tunables_of(rig))
        self._cells = [cell_of(rig, position) for position in range(self._parameters_at + len(rig.parameters))]
        self._waiting: list[tuple[int, int, ScheduledChange]] = []
        self._ramps: dict[int, _Ramp] = {}
        #: By place, the tick and the value of each change that waits, in the order in which they will be made.
        self._by_position = defaultdict[int, list[tuple[int, float]]](list)
        positions = {name: position for position, name in enumerate(rig.parameters, self._parameters_at)}
        positions |= {p.parameter: i for i, p in enumerate(rig.plan.profiles) if isinstance(p, Stimulus)}
        #: By the index of each step fault, its parameter's place.
        self._stepped = {i: positions.get(f.target, -1) for i, f in enumerate(rig.plan.faults) if f.kind == "step"}

    def add(self, scheduled: ScheduledChange) -> int | str:
        """Return its first tick, or why it is refused."""
        setup, next_tick = self._rig.plan.setup, self._rig.ring.sampled_ticks()
        tick = next_tick if scheduled.tick is None else scheduled.tick
        if tick < next_tick:
            times_s = tick * setup.tick_ns / 1e9, next_tick * setup.tick_ns / 1e9
            return "The tick at {:g} s has passed, and the next is at {:g} s. Schedule it sooner.".format(*times_s)
        if tick >= setup.ticks:
            return f"The run's last tick is at {setup.last_tick_s:g} s, before this change. Raise run.duration_s."
        if len(self._waiting) == MAX_SCHEDULED_CHANGES:
            return f"{MAX_SCHEDULED_CHANGES:,} changes are waiting, which is the limit. Schedule the rest later."
        if refusal := self._overruled(scheduled, tick):
            return refusal
        heapq.heappush(self._waiting, (tick, next(self._order), scheduled))
        for position, value in scheduled.values.items():
            insort(self._by_position[position], (tick, value), key=_TICK)
        return tick

    def make(self, tick: int) -> int:
        """Make the changes of the tick that comes next, once more if need be. Return the next tick that has any."""
        self._follow_ramps(tick)
        while self._waiting and self._waiting[0][0] <= tick:
            scheduled = heapq.heappop(self._waiting)[2]
            for position, value in scheduled.values.items():
                self._ramps.pop(position, None)
                del self._by_position[position][0]
                first_value = present_value(self._rig, position) if scheduled.ramp_ticks else value
                set_tunable(self._rig, position, first_value)
                if scheduled.ramp_ticks:
                    self._ramps[position] = _Ramp(tick, scheduled.ramp_ticks, first_value, value)
        return tick + 1 if self._ramps else self._waiting[0][0] if self._waiting else NEVER

    def unmade(self) -> int:
        """How many changes have not come due."""
        return len(self._waiting)

    def _follow_ramps(self, tick: int) -> None:
        for position, ramp in list(self._ramps.items()):
            if (share := (tick - ramp.first_tick) / ramp.ticks) < 1:
                self._cells[position][0] = ramp.start + share * (ramp.end - ramp.start)
            else:
                self._cells[position][0] = self._ramps.pop(position).end

    def _overruled(self, scheduled: ScheduledChange, tick: int) -> str:
        """A step fault wins while it is in force, so a change of its parameter would do nothing, and not say so."""
        for index, position in self._stepped.items():
            if math.isnan(scheduled.values.get(position, math.nan)):
                continue
            later = self._by_position[position]
            ended_by = later[at][0] if (at := bisect_right(later, tick, key=_TICK)) < len(later) else NEVER
            # A ramp's last value lies where a fault may begin: that hides nothing of its course.
            end_tick = min(tick + max(scheduled.ramp_ticks, 1), ended_by, self._rig.plan.setup.ticks)
            if (held := next(self._ticks_held(index, scheduled, tick, end_tick), None)) is not None:
                fault, held_s = self._rig.plan.faults[index], held * self._rig.plan.setup.tick_ns / 1e9
                when = "then. Set" if held == tick else f"from {held_s:g} s, before the ramp ends. Shorten it, or set"
                return f"The fault {fault.name} holds {fault.target} {when} fault_{fault.name} to 'off' with it."
        return ""

    def _ticks_held(self, index: int, scheduled: ScheduledChange, tick: int, end_tick: int) -> Iterator[int]:
        """From ``tick`` up to ``end_tick``, the first of each stretch in which a fault will be in force."""
        fault, position = self._rig.plan.faults[index], first_switch(self._rig) + index
        switches = self._by_position[position]
        first, end = bisect_right(switches, tick, key=_TICK), bisect_left(switches, end_tick, key=_TICK)
        switch = scheduled.values.get(position, switches[first - 1][1] if first else self._cells[position][0])
        for until, next_switch in (*switches[first:end], (end_tick, 0)):
            if switch == BY_WINDOW:
                yield from range(max(tick, fault.first_tick), min(until, fault.end_tick))[:1]
            elif switch and tick < until:
                yield tick
            tick, switch = until, next_switch
