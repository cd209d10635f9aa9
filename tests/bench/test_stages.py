"""The real plant loop and the real ECU loop on one virtual clock, with a delay planted in one stage."""

import ctypes
from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from coldloop._base.jit import bind
from coldloop.bench.budget import STAGES, stages_of, statistics_of
from coldloop.ecu_client import responder
from coldloop.ecu_client.control_step import ecu_state
from coldloop.ecu_client.laws.builtin import builtin_controller
from coldloop.ecu_client.laws.sliding_mode import info_of
from coldloop.protocol.ecu_session import new_session
from coldloop.protocol.link_kernels import link_state
from coldloop.protocol.tick_frames import new_sensor_frame
from tests.support import job_of
from tests.virtual import MS, SESSION, US, VirtualRun

DELAY_US = 200
ENTRY = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_void_p] * 3)


class WholeLoop(VirtualRun):
    def __init__(self, stage):
        self.kept, self.transit_ns, self.in_transit = [], (50 + DELAY_US * (stage == "wire")) * US, False
        field = {"plant_step": "step_address", "plant_encode": "observe_address"}.get(stage)
        super().__init__(
            {"run.duration_s": 0.2},
            change_plant=lambda plant: self.slowed(plant, field) if field else plant,
            ecu=info_of(job_of().plan.setup),
        )
        setup = self.job.plan.setup
        controller = builtin_controller(setup)
        if stage == "control_law":
            controller = self.slowed(controller, "step_address")
        link = link_state(SimpleNamespace(handle=self.ecu.underlying, fileno=self.ecu.fileno))
        state = responder.responder_of(
            new_session(SESSION, setup),
            self.ecu_clock(),
            link,
            ecu_state(controller, setup),
            new_sensor_frame(setup, controller.info),
        )
        self.serve = bind(responder.serve, state, 0, 0)
        # These stages call nothing that could be slowed, so time passes whenever their result has changed.
        results = {
            "ecu_decode": state.offered.head,
            "ecu_encode": link.outbox[:4],
            "apply": self.rig.state.command_frame.head,
        }
        if stage in results:
            self.slow_changes_of(results[stage])
        if stage == "wake_up":
            self.clock.oversleep_ns = 3 * MS

    def slowed(self, model, field):
        original = ENTRY(getattr(model, field))
        self.kept.append(ENTRY(lambda *arguments: self.clock.stall(DELAY_US * US) or original(*arguments)))
        return replace(model, **{field: ctypes.cast(self.kept[-1], ctypes.c_void_p).value})

    def slow_changes_of(self, array):
        seen = [array.tobytes()]

        def check():
            if array.tobytes() != seen[-1]:
                seen.append(array.tobytes())
                self.clock.stall(DELAY_US * US)

        self.clock.before_reading = check

    def ecu_clock(self):
        """Another host's: an hour ahead, and where it would sleep, it hands control back."""
        idle = []

        def read(clock_id, timespec):
            self.clock._read(clock_id, timespec)
            timespec[0] += 10**9 if idle and idle.pop() else 3600
            return 0

        record = self.clock.record.copy()
        self.kept += [type(self.clock._callbacks["clock_gettime"])(read), ENTRY(lambda *_: idle.append(True) or 0)]
        record["clock_gettime"], record["pselect"] = (ctypes.cast(f, ctypes.c_void_p).value for f in self.kept[-2:])
        return record

    def poll(self):
        def deliver():
            while self.serve(10**17, 10**17) == responder.OTHER_FRAME:
                pass
            self.in_transit = False

        if not self.in_transit and self.ecu.poll(0):
            self.in_transit = True
            self.clock.at(self.clock.now_ns + self.transit_ns, deliver)


@cache
def medians_with(stage):
    stages = stages_of(WholeLoop(stage).run(), 20_000)
    np.testing.assert_allclose(sum(stages[name] for name in STAGES), stages["total"], atol=1e-6)
    return {name: np.median(stages[name]) for name in STAGES}


@pytest.mark.parametrize("stage", STAGES)
def test_a_planted_delay_shows_in_its_stage_and_no_other(stage):
    grown = {name: medians_with(stage)[name] - medians_with(None)[name] for name in STAGES}
    # The plant plans to wake 2.4 ms early, which absorbs that much of a 3 ms oversleep.
    assert grown.pop(stage) == (pytest.approx(600, abs=20) if stage == "wake_up" else pytest.approx(DELAY_US, abs=3))
    assert grown == pytest.approx(dict.fromkeys(grown, 0), abs=3)


def test_ticks_that_an_ecus_stall_left_unanswered_are_not_left_out():
    stages = stages_of(
        VirtualRun({"run.duration_s": 0.2}, lambda k: None if k in (3, 4, 9) else 100 * US).run(), 20_000
    )
    assert stages["total"][[2, 3, 4, 5, 9]] == pytest.approx([100, 40_100, 20_100, 100, 20_000], abs=20)
    np.testing.assert_allclose(sum(stages[name] for name in STAGES), stages["total"], atol=1e-6)


@pytest.mark.parametrize(
    ("count", "shown"), [(3, []), (199, ["p50"]), (200, ["p50", "p99"]), (2000, ["p50", "p99", "p99.9"])]
)
def test_a_percentile_is_shown_only_if_samples_lie_above_it(count, shown):
    figures = statistics_of(np.arange(1.0, count + 1))
    assert [name for name in ("p50", "p99", "p99.9") if figures[name] is not None] == shown
    assert all(figures[name] <= count - 2 for name in shown)
    assert (figures["max"], figures["samples"]) == (count, count)
