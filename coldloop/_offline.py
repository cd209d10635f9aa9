"""Offline mode: plant and controller in one compiled loop. With a user's model, the loop runs in a fork."""

import math
import mmap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from coldloop._closed_loop import run_ticks
from coldloop._job import Job
from ecu_client.controller import Controller
from ecu_client.own_controller import library_entry
from ecu_client.unit import failure_reason, unit_of
from loop_base.arrays import Floats
from loop_base.channel import Parent
from loop_base.errors import RunAborted
from loop_base.host import host_facts
from loop_base.jit import address_of, bind
from loop_base.stop import Stop, stop_on_signals
from loop_monitor.reader import Run
from loop_monitor.summary import Summary
from plant_server.plant import Plant
from plant_server.rig import Rig
from plant_server.ring import RING_TICKS, Ring, SharedRing
from plant_server.server import header_of
from protocol.messages import EcuInfo, Ending, Header
from user_models.apart import START_S, Lost, Watchdog, run_apart
from user_models.spec import is_library

_BLOCK_TICKS = 2048
_LOADING_PLANT, _LOADING_CONTROLLER, _RUNNING = range(3)
#: Takes a block of finished rows, with its first tick.
Take = Callable[[int, Floats], None]


class OfflineLoop:
    """A compiled closed loop, ready to run once."""

    def __init__(self, job: Job, parts: tuple[Plant, Controller] | None = None, shared: SharedRing | None = None):
        self._setup = setup = job.plan.setup
        plant, self._controller = parts or (job.build_plant(), job.build_controller())
        ecu = self._controller.info.model_copy(update={"host": host_facts()})
        self._rig = Rig(plant, job.plan, ecu, min(setup.ticks, RING_TICKS), shared)
        self._unit = unit_of(self._controller, setup)._replace(answer=self._rig.state.answer)
        self._run_ticks = bind(run_ticks, self._rig.state, self._unit, 0, 0, 0)
        self.header = header_of(self._rig, {})

    def run(self, take: Take, stop: Stop, ticks: int | None = None) -> Ending:
        """Run to the end, or for so many ticks, and pass on the rows."""
        rig, ring, ticks = self._rig, self._rig.ring, self._setup.ticks if ticks is None else ticks
        taken, reason = 0, ""
        while not reason and (first := ring.sampled_ticks()) < ticks:
            if failure := self._run_ticks(self._unit, first, min(first + _BLOCK_TICKS, ticks), rig.declared_lag_ns):
                reason = f"the ECU stopped: {failure_reason(self._unit, self._controller, failure)}"
            elif rig.core["fault"]:
                reason = rig.fault_reason()
            elif stop.requested:
                reason = "interrupted"
            end = ring.sampled_ticks() if reason or ring.sampled_ticks() == ticks else rig.settled_ticks()
            take(taken, ring.rows(taken, end))
            taken = end
        return Ending(completed=not reason, reason=reason[:2000], ticks=taken)


class WatchedLoops:
    """Builds loops in a fork, such that the keeper can tell how far one has come and who holds it up."""

    def __init__(self) -> None:
        self.shared = SharedRing()
        self.watchdog = Watchdog(self.shared.progress)
        self._phase = mmap.mmap(-1, 1)

    def build(self, job: Job, start_s: float = START_S) -> OfflineLoop:
        """In the fork: load the job's models, and allow each of their calls the job's patience from then on."""
        self.watchdog.allow(start_s)
        self._phase[0] = _LOADING_PLANT
        plant = job.build_plant()
        self._phase[0] = _LOADING_CONTROLLER
        parts = plant, job.build_controller()
        self.watchdog.allow(math.inf)
        loop = OfflineLoop(job, parts, self.shared)
        self._phase[0] = _RUNNING
        self.watchdog.allow(job.patience_s)
        return loop

    def reason(self, lost: Lost) -> str:
        """In the keeper: say when, and in which model, the fork was lost."""
        if self._phase[0] != _RUNNING:
            return f"before the run, the {'plant' if self._phase[0] == _LOADING_PLANT else 'controller'} {lost}"
        return f"at {self.shared.time_s():g} s the {'plant' if self.shared.is_in_plant() else 'controller'} {lost}"


def _run(job: Job, begin: Callable[[Header], Take], stop: Stop) -> Ending:
    """``begin`` is given the header, and returns where the rows go."""
    if not job.own_models:
        loop = OfflineLoop(job)
        return loop.run(begin(loop.header), stop)
    loops, taken, ring_ticks = WatchedLoops(), 0, min(job.plan.setup.ticks, RING_TICKS)
    take: Take | None = None
    width = 0

    def work(parent: Parent) -> Ending:
        loop = loops.build(job)
        parent.tell("header", loop.header)
        with stop_on_signals() as own_stop:
            return loop.run(lambda first, rows: parent.ask("settled", first + len(rows)), own_stop)

    def hear(_event: str, value: Any) -> bool | None:
        nonlocal take, width, taken
        if take is None:
            take, width = begin(value), len(value.columns)
            return None
        take(taken, Ring(loops.shared.core[0], loops.shared.slots(ring_ticks, width)).rows(taken, value))
        taken = value
        return True

    try:
        return run_apart(work, loops.watchdog, stop, hear)
    except Lost as lost:
        if take is None:
            raise RunAborted(loops.reason(lost)) from None
        ring = loops.shared.left_behind(ring_ticks, width)
        take(taken, ring.rows(taken, ring.sampled_ticks()))
        return Ending(completed=False, reason=loops.reason(lost), ticks=ring.sampled_ticks())


def placeholders(job: Job) -> tuple[Plant, Controller]:
    """The job's built-in parts; and for each of the user's, one of the same form that does nothing."""
    setup, idle = job.plan.setup, address_of(_do_nothing)
    plant = Plant(
        step_address=idle,
        observe_address=idle,
        memory=np.zeros(1),
        initial_inputs=np.zeros(len(setup.signals.actuators)),
        parameters=np.zeros(1),
        parameter_indices={fault.target: 0 for fault in job.plan.faults},
        outputs=setup.signals.sensors,
        details=(),
        explain=str,
    )
    controller = Controller(EcuInfo(name=""), idle, np.zeros(1), 1)
    return plant if job.own_plant else job.build_plant(), controller if job.controller else job.build_controller()


def _do_nothing(_memory: Any, _inputs: Any, _outputs: Any) -> int:
    return 0


def load_kernels(job: Job) -> None:
    """Load or compile every kernel of ours that a job needs, and none of the user's code. Forks inherit them."""
    OfflineLoop(job, placeholders(job))
    if is_library(job.controller or ""):
        library_entry()


def run_in_memory(job: Job, loop: OfflineLoop | None = None, ticks: int | None = None) -> Run:
    """Run a job, or its ready loop, with no recording. The arrays are those that a recording would give."""
    headers, blocks, fits_ring = [], [], job.plan.setup.ticks <= RING_TICKS

    def begin(header: Header) -> Take:
        headers.append(header)
        return lambda _, rows: blocks.append(rows if fits_ring else rows.copy())

    ending = loop.run(begin(loop.header), Stop(), ticks) if loop else _run(job, begin, Stop())
    columns = headers[0].columns
    rows = blocks[0] if len(blocks) == 1 else np.concatenate([np.empty((0, len(columns))), *blocks])
    return Run(headers[0], columns, {column.name: rows[:, i] for i, column in enumerate(columns)}, ending, {})


def run_offline(job: Job, folder: Path, overwrite: bool, stop: Stop, progress: Callable[[int], None]) -> Summary:
    """Run a job and record it."""
    from loop_monitor.recorder import Recorder
    from loop_monitor.results import write_results

    recorders: list[Recorder] = []

    def begin(header: Header) -> Take:
        recorders.append(Recorder(folder, header, overwrite))
        progress(0)
        return take

    def take(first_tick: int, rows: Floats) -> None:
        recorders[0].add(first_tick, rows)
        progress(recorders[0].next_tick)

    ending = _run(job, begin, stop)
    recorders[0].close(ending)
    return write_results(folder)
