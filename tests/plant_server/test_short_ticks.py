"""The real-time loop over UDP on a virtual clock, on which serving a monitor takes time."""

from types import SimpleNamespace

import pytest
import zmq

from coldloop.plant_server.realtime import run_realtime
from coldloop.plant_server.run_metadata import header_of
from coldloop.protocol import frames
from tests.datagrams import UdpPlant
from tests.support import seal, unseal
from tests.virtual import SESSION, US, VirtualClock, VirtualRun

TICKS, CHORE_US = 600, 120


class WatchedRun:
    """Its monitor asks again a little later each time, and so at every point of a tick.

    The loop loses ``work_us(tick)`` after each answer.
    """

    def __init__(self, work_us=lambda tick: 0):
        self.clock, self.fetched, self.batches = VirtualClock(self.poll), 0, 0
        self.plant = None
        overrides = {"run.tick_s": 250e-6, "run.duration_s": TICKS * 250e-6}
        with UdpPlant(overrides, "realtime", self.clock.record) as plant:
            plant.open()
            plant.link._socket.bind("inproc://monitor")
            self.monitor = plant.link._context.socket(zmq.DEALER)
            self.monitor.connect("inproc://monitor")
            telemetry = plant.exchange.telemetry
            telemetry.begin(header_of(plant.rig, {}), plant.rig.ring)
            telemetry.take = self.slowed(telemetry.take, CHORE_US)
            telemetry._send = self.slowed(telemetry._send, CHORE_US)
            ring = plant.rig.ring
            rows = self.slowed(ring.rows, CHORE_US)
            telemetry._ring = SimpleNamespace(slots=ring.slots, sampled_ticks=ring.sampled_ticks, rows=rows)
            ask = plant.exchange.ask
            plant.exchange.ask = lambda tick, *more: (ask(tick, *more), self.work(work_us(tick)))
            self.plant, self.width = plant, len(plant.rig.columns)
            self.fetch()
            run_realtime(plant.exchange, shares_core=False)
        self.data = dict(zip((column.name for column in plant.rig.columns), ring.rows(0, TICKS).T, strict=True))

    def slowed(self, function, cost_us):
        return lambda *arguments: self.clock.stall(cost_us * US) or function(*arguments)

    def work(self, cost_us):
        """The ECU and the monitor go on meanwhile."""
        self.clock.stall(cost_us * US)
        while self.clock._pass(0):
            pass

    def fetch(self):
        self.monitor.send(seal(frames.FETCH, SESSION, self.fetched, 0))

    def poll(self):
        for kind, _, tick, *_ in self.plant.heard() if self.plant else ():
            if kind in (frames.SENSORS, frames.PROBE):
                command_frame = self.plant.datagram(VirtualRun.command_frame(kind + 1, tick))
                self.clock.at(
                    self.clock.now_ns + 10 * US, lambda command_frame=command_frame: self.plant.send(command_frame)
                )
        while self.plant and self.monitor.poll(0):
            _, _, first, _, rows = unseal(self.monitor.recv())[:5]
            assert first == self.fetched
            self.fetched, self.batches = first + len(rows) // (8 * self.width), self.batches + 1
            self.clock.at(self.clock.now_ns + (250 + 15 * self.batches) * US, self.fetch)


def test_serving_a_monitor_makes_no_short_tick_late():
    run = WatchedRun()
    assert run.batches > 15
    assert run.fetched > TICKS - 128
    assert not run.data["missed"].any()
    assert run.data["jitter_us"].max() < 20  # Giving way takes this long here.


def test_a_tick_that_has_little_time_left_leaves_the_monitor_to_a_later_one():
    run = WatchedRun(lambda tick: 150 * (tick % 4 > 0))
    assert run.batches > 15
    assert run.data["jitter_us"].max() < 20


@pytest.mark.parametrize("work_us", [70, 85, 100, 160])
def test_a_loop_with_little_or_no_time_to_spare_still_serves_its_monitor(work_us):
    run = WatchedRun(lambda tick: work_us)
    assert run.fetched > TICKS - 200
