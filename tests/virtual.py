"""The real plant loop on a clock that the test owns, against a scripted ECU on a real in-process socket."""

import ctypes
import heapq
import time
from itertools import count

import numpy as np
import zmq

from coldloop._base.clock import system_clock
from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop
from coldloop.plant_server.exchange import Exchange
from coldloop.plant_server.realtime import first_deadline_ns, run_realtime
from coldloop.plant_server.rig.columns import NO_ECU
from coldloop.plant_server.rig.rig import Rig
from coldloop.protocol import frames
from coldloop.protocol.address import Address
from coldloop.protocol.link import PlantLink
from coldloop.protocol.plant_session import PlantSession
from tests.support import job_of, seal, unseal

US, MS = 1_000, 1_000_000
SESSION = 77
#: Words that keep the engine near its first state.
STEADY_WORDS = (8200, 6850, 27000)
_TIMESPEC = ctypes.POINTER(ctypes.c_int64)


class VirtualClock:
    """Time moves only when it is read (1 µs), given way (20 µs) or slept."""

    def __init__(self, poll=lambda: None):
        self.now_ns, self.slept_ns, self.poll = 10**12, 0, poll
        #: Added to every sleep that runs its full length.
        self.oversleep_ns = 0
        self.wall_offset_ns = 0
        self.before_reading = lambda: None
        self.clock_ids, self._events, self._order = set(), [], count()
        self._callbacks = {
            "clock_gettime": ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_int, _TIMESPEC)(self._read),
            "sched_yield": ctypes.CFUNCTYPE(ctypes.c_int)(lambda: self._pass(20 * US) or 0),
            "pselect": ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_int64] * 4, _TIMESPEC)(self._sleep),
        }
        self.record = system_clock()
        for name, callback in self._callbacks.items():
            self.record[name] = ctypes.cast(callback, ctypes.c_void_p).value

    def at(self, time_ns, action):
        heapq.heappush(self._events, (time_ns, next(self._order), action))

    def stall(self, duration_ns):
        self.now_ns += duration_ns

    def _read(self, clock_id, timespec):
        self.clock_ids.add(clock_id)
        self.before_reading()
        self.now_ns += US
        timespec[0], timespec[1] = divmod(self.now_ns + self.wall_offset_ns * (clock_id == time.CLOCK_REALTIME), 10**9)
        return 0

    def _sleep(self, _count, _read, _write, _error, timespec):
        began_ns = self.now_ns
        if not self._pass(timespec[0] * 10**9 + timespec[1]):
            self.now_ns += self.oversleep_ns
        self.slept_ns += self.now_ns - began_ns
        return 0

    def _pass(self, duration_ns):
        """Move on to the next event, or by the whole duration. Return whether there was an event."""
        self.poll()
        if self._events and self._events[0][0] <= self.now_ns + duration_ns:
            time_ns, _, action = heapq.heappop(self._events)
            self.now_ns = max(self.now_ns, time_ns)
            action()
            return True
        self.now_ns += duration_ns
        return False


class VirtualRun:
    """``round_trip(tick)`` gives the ECU's delay in nanoseconds, or None for no answer."""

    def __init__(self, overrides, round_trip=lambda tick: 100 * US, change_plant=lambda plant: plant, ecu=NO_ECU):
        self.job = job_of(overrides, "realtime")
        self.round_trip, self.asked, self.heard_ns = round_trip, [], []
        self.clock = VirtualClock(self.poll)
        self.link = PlantLink(Address("127.0.0.1", 0))
        self.link._socket.bind("inproc://ecu")
        self.ecu = self.connect()
        self.rig = Rig(change_plant(self.job.build_plant()), self.job.plan, ecu)
        self.session = PlantSession(SESSION, self.job.plan.setup)
        self.exchange = Exchange(self.link, self.session, self.clock.record, self.rig, self.job.plan.setup, Stop())
        self.ecu.send(seal(frames.READY, SESSION, 0, 0, {"name": "script"}))
        self.exchange.listen(0)

    def connect(self):
        peer = self.link._context.socket(zmq.DEALER)
        peer.connect("inproc://ecu")
        return peer

    def time_of(self, tick):
        """A tick's deadline, if `run` is called next."""
        return (
            int(self.exchange.core["start_ns"] or first_deadline_ns(self.clock.now_ns))
            + tick * self.job.plan.setup.tick_ns
        )

    @staticmethod
    def command_frame(kind, tick, words=None, session=SESSION):
        # The spark word says which tick a command is for.
        words = np.array(words or (*STEADY_WORDS[:2], STEADY_WORDS[2] + tick % 1000), "<u2").tobytes()
        return seal(kind, session, tick, 0, words, b"", 0, -1, 0, 0, 0, 0, 0)

    def poll(self):
        while self.ecu.poll(0):
            kind, _, tick, *_ = unseal(self.ecu.recv())
            self.heard_ns.append(self.clock.now_ns)
            if kind == frames.SENSORS:
                self.asked.append((tick, self.clock.now_ns))
            if kind in (frames.SENSORS, frames.PROBE) and (delay_ns := self.round_trip(tick)) is not None:
                data = self.command_frame(kind + 1, tick)
                self.clock.at(self.clock.now_ns + delay_ns, lambda data=data: self.ecu.send(data))

    def run(self, shares_core=True):
        """Return the columns. `reason` then says why the run was aborted, if it was."""
        self.reason = None
        with self.link:
            try:
                run_realtime(self.exchange, shares_core)
            except RunAborted as error:
                self.reason = str(error)
        rows = self.rig.ring.rows(0, self.rig.ring.sampled_ticks())
        return {column.name: rows[:, i] for i, column in enumerate(self.rig.columns)}
