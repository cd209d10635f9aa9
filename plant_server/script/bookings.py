"""The changes that a script has booked, each made just before its tick is sampled."""

import heapq
from itertools import count
from typing import NamedTuple

from loop_base.arrays import NEVER
from plant_server.rig.faults import BY_WINDOW, STEP
from plant_server.rig.knobs import cell_of, knobs_of
from plant_server.rig.rig import Rig
from plant_server.script.messages import Booking

MAX_BOOKINGS = 100_000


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
        return tick

    def make(self, tick: int) -> int:
        """Make the changes of the tick that comes next, once more if need be. Return the next tick that has any."""
        self._follow_ramps(tick)
        while self._waiting and self._waiting[0][0] <= tick:
            booking = heapq.heappop(self._waiting)[2]
            for place, value in booking.values.items():
                self._ramps.pop(place, None)
                if booking.ramp_ticks:
                    self._ramps[place] = _Ramp(tick, booking.ramp_ticks, float(self._cells[place][0]), value)
                else:
                    self._cells[place][0] = value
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
        rig, names = self._rig, list(self._rig.parameters)
        asked = {names[place - self._parameters_at] for place in booking.values if place >= self._parameters_at}
        for index, (fault, state) in enumerate(zip(rig.plan.faults, rig.state.faults, strict=True)):
            if state["kind"] != STEP or fault.target not in asked:
                continue
            place, switch = len(rig.state.settings) + index, state["switch"]
            for _, _, earlier in (*sorted(item for item in self._waiting if item[0] <= tick), (0, 0, booking)):
                switch = earlier.values.get(place, switch)
            if fault.first_tick <= tick < fault.end_tick if switch == BY_WINDOW else switch:
                return f"The fault {fault.name} holds {fault.target} then. Set fault_{fault.name} to 'off' with it."
        return ""
