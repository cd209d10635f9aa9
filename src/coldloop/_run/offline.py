"""Offline mode. With a user's model or a script, the loop runs in a fork, and this process records it."""

import math
import mmap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop, stop_on_signals
from coldloop._process.channel import Parent
from coldloop._process.model_logs import collecting_logs
from coldloop._process.supervisor import START_S, Lost, Watchdog, run_apart
from coldloop._results.folder import log_files
from coldloop._results.reader import Run, run_of
from coldloop._results.summary import Summary
from coldloop._run.job import Job
from coldloop._run.offline_loop import OfflineLoop, Take, prepare_kernels
from coldloop.plant_server.rig.ring import RING_TICKS, Ring, SharedRing
from coldloop.protocol.messages import Ending, Header

_LOADING_PLANT, _LOADING_CONTROLLER, _RUNNING = range(3)


class WatchedLoops:
    """Builds loops in a fork, such that the keeper can tell how far one has come and who holds it up."""

    def __init__(self, shared: SharedRing | None = None) -> None:
        self.shared = shared or SharedRing()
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
        self.watchdog.allow(job.call_timeout_s)
        return loop

    def reason(self, lost: Lost) -> str:
        """In the keeper: say when, and in which model, the fork was lost."""
        if self._phase[0] != _RUNNING:
            return f"before the run, the {'plant' if self._phase[0] == _LOADING_PLANT else 'controller'} {lost}"
        return f"at {self.shared.time_s():g} s the {'plant' if self.shared.is_in_plant() else 'controller'} {lost}"


def _run(job: Job, begin: Callable[[Header], Take], stop: Stop) -> Ending:
    """``begin`` is given the header, and returns where the rows go."""
    shared = job.script and SharedRing(job.script.memory)
    if not (job.user_models or shared):  # Two threads would take turns with a script far more slowly than processes.
        loop = OfflineLoop(job)
        return loop.run(begin(loop.header), stop)
    loops, taken, ring_ticks = WatchedLoops(shared), 0, min(job.plan.setup.ticks, RING_TICKS)
    take: Take | None = None
    width = 0

    def work(parent: Parent) -> Ending:
        def pass_on(first: int, rows: Floats) -> None:
            """One block is taken while the next is run. The ring holds both."""
            parent.ask("caught up")
            parent.tell("settled", first + len(rows))

        loop = loops.build(job)
        parent.tell("header", loop.header)
        with stop_on_signals() as own_stop:
            return loop.run(pass_on, own_stop)

    def hear(event: str, value: Any) -> bool | None:
        nonlocal take, width, taken
        if take is None:
            take, width = begin(value), len(value.columns)
        elif event == "settled":
            take(taken, Ring(loops.shared.core[0], loops.shared.slots(ring_ticks, width)).rows(taken, value))
            taken = value
        return event == "caught up" or None

    try:
        return run_apart(work, loops.watchdog, stop, hear)
    except Lost as lost:
        if take is None:
            raise RunAborted(loops.reason(lost)) from None
        ring = loops.shared.left_behind(ring_ticks, width)
        take(taken, ring.rows(taken, ring.sampled_ticks()))
        return Ending(completed=False, reason=loops.reason(lost), ticks=ring.sampled_ticks())


def run_in_memory(job: Job, loop: OfflineLoop | None = None, ticks: int | None = None) -> Run:
    """Run a job, or its ready loop, with no recording. The arrays are those that a recording would give."""
    headers, blocks, fits_ring = [], [], job.plan.setup.ticks <= RING_TICKS

    def begin(header: Header) -> Take:
        headers.append(header)
        return lambda _, rows: blocks.append(rows if fits_ring else rows.copy())

    ending = loop.run(begin(loop.header), Stop(), ticks) if loop else _run(job, begin, Stop())
    columns = headers[0].columns
    rows = blocks[0] if len(blocks) == 1 else np.concatenate([np.empty((0, len(columns))), *blocks])
    return run_of(headers[0], columns, {column.name: rows[:, i] for i, column in enumerate(columns)}, ending, {})


def run_offline(
    job: Job, folder: Path, overwrite: bool, stop: Stop, progress: Callable[[int], None], say: Callable[[str], None]
) -> Summary:
    """Run a job and record it."""
    from coldloop._results.recorder import Recorder
    from coldloop._results.results import write_results

    prepare_kernels(job, say)
    recorders: list[Recorder] = []

    def begin(header: Header) -> Take:
        recorders.append(Recorder(folder, header, overwrite))
        progress(0)
        return take

    def take(first_tick: int, rows: Floats) -> None:
        recorders[0].add(first_tick, rows)
        progress(recorders[0].next_tick)

    with collecting_logs(log_files(folder, job.user_models)):
        ending = _run(job, begin, stop)
    recorders[0].close(ending)
    return write_results(folder)
