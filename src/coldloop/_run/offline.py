"""Offline mode. With a user's model or a script, the loop runs in a fork, and this process records it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop, stop_on_signals
from coldloop._process.channel import Parent
from coldloop._process.events import Listener, Progress, Say
from coldloop._process.model_logs import collecting_logs
from coldloop._process.supervisor import Crash, supervise
from coldloop._process.watchdog import START_S, allow
from coldloop._results.folder import log_files
from coldloop._results.reader import Run, run_of
from coldloop._results.summary import Summary
from coldloop._run.file_audit import FileAudit, audited
from coldloop._run.job import Job
from coldloop._run.offline_loop import OfflineLoop, Take, prepare_kernels
from coldloop.plant_server.rig.ring import Ring, SharedRing, ring_ticks
from coldloop.protocol.messages import Ending, Header


class CaseOptions(NamedTuple):
    """What a sweep asks of a run: to end after so many ticks, or at a time limit; and to be told what it read."""

    ticks: int | None = None
    limit_s: float = math.inf
    note: Callable[[FileAudit], None] | None = None


class _Loading(NamedTuple):
    side: str


class _CaughtUp:
    """Asks for a reply once all rows that were told of are taken."""


class _Settled(NamedTuple):
    """The rows up to this tick are complete."""

    end: int


def _run(job: Job, begin: Callable[[Header], Take], stop: Stop, case: CaseOptions) -> Ending:
    """``begin`` is given the header, and returns where the rows go."""
    if not (job.user_models or job.script):  # Two threads would take turns with a script far more slowly.
        loop = OfflineLoop(job)
        return loop.run(begin(loop.header), stop, case.ticks)
    shared = SharedRing(job.script.memory) if job.script else SharedRing()
    taken, ticks, loading, width = 0, job.plan.setup.ticks, "plant", 0
    take: Take | None = None

    def work(parent: Parent) -> Ending:
        def pass_on(first: int, rows: Floats) -> None:
            """One block is taken while the next is run. The ring holds both."""
            if first:
                parent.tell(_CaughtUp())
                parent.receive()
            parent.tell(_Settled(first + len(rows)))

        with audited() if case.note else nullcontext() as audit:
            allow(START_S)
            plant = job.build_plant()
            parent.tell(_Loading("controller"))
            parts = plant, job.build_controller()
            allow(math.inf)
            loop = OfflineLoop(job, parts, shared)
            parent.tell(loop.header)
            allow(job.call_timeout_s)
            with stop_on_signals() as own_stop:
                ending = loop.run(pass_on, own_stop, case.ticks)
        if audit:
            parent.tell(audit)
        return ending

    def hear(event: object) -> bool | None:
        nonlocal take, width, taken, loading
        if isinstance(event, _Loading):
            loading = event.side
        elif isinstance(event, Header):
            take, width = begin(event), len(event.columns)
        elif isinstance(event, _Settled) and take:
            take(taken, Ring(shared.core[0], shared.slots(ticks, width)).rows(taken, event.end))
            taken = event.end
        elif isinstance(event, FileAudit) and case.note:
            case.note(event)
        return isinstance(event, _CaughtUp) or None

    try:
        return supervise(work, stop, hear, shared.progress, case.limit_s)
    except Crash as crash:
        if take is None:
            raise RunAborted(f"before the run, the {loading} {crash}") from None
        reason = f"at {shared.time_s():g} s the {'plant' if shared.is_in_plant() else 'controller'} {crash}"
        ring = shared.left_behind(ticks, width)
        take(taken, ring.rows(taken, ring.sampled_ticks()))
        return Ending(completed=False, reason=reason, ticks=ring.sampled_ticks())


def run_in_memory(job: Job, case: CaseOptions = CaseOptions()) -> Run:  # noqa: B008
    """Run a job with no recording. The arrays are those that a recording would give."""
    headers, blocks = [], []

    def begin(header: Header) -> Take:
        headers.append(header)
        fits_ring = header.setup.ticks <= ring_ticks(len(header.columns))
        return lambda _, rows: blocks.append(rows if fits_ring else rows.copy())

    ending = _run(job, begin, Stop(), case)
    columns = headers[0].columns
    rows = blocks[0] if len(blocks) == 1 else np.concatenate([np.empty((0, len(columns))), *blocks])
    return run_of(headers[0], columns, {column.name: rows[:, i] for i, column in enumerate(columns)}, ending, {})


def run_offline(job: Job, folder: Path, overwrite: bool, stop: Stop, tell: Listener) -> Summary:
    """Run a job and record it."""
    from coldloop._results.recorder import Recorder
    from coldloop._results.results import write_results

    prepare_kernels(job, lambda sentence: tell(Say(sentence)))
    recorders: list[Recorder] = []

    def begin(header: Header) -> Take:
        recorders.append(Recorder(folder, header, overwrite))
        tell(Progress(0))
        return take

    def take(first_tick: int, rows: Floats) -> None:
        recorders[0].add(first_tick, rows)
        tell(Progress(recorders[0].next_tick))

    with collecting_logs(log_files(folder, job.user_models)):
        ending = _run(job, begin, stop, CaseOptions())
    recorders[0].close(ending)
    return write_results(folder)
