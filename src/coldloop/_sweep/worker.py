"""Runs a sweep's cases. The process that is given them keeps watch, and a fork of it runs users' models."""

import importlib
import math
import os
import signal
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from coldloop._base.errors import InputError
from coldloop._base.stop import Stop
from coldloop._models.python.code import Imported, import_ahead
from coldloop._models.spec import is_python
from coldloop._models.user_files import digest_of
from coldloop._process.channel import Parent
from coldloop._process.supervisor import Fork, Lost, tidy_up
from coldloop._results.summary import Summary, summarise
from coldloop._run.job import Job
from coldloop._run.offline import WatchedLoops, run_in_memory
from coldloop._run.offline_loop import OfflineLoop, load_kernels, placeholders
from coldloop._scenario.references.resolve import ReferenceCache
from coldloop._sweep.cases import Batch, CaseRange, Row, row_of
from coldloop._sweep.file_audit import Tracer, Traces, as_in_a_new_process
from coldloop._sweep.lane_runs import runs_of, suits_a_lane

#: How long a case's models may take to load and start, unless the scenario allows each call longer.
_START_S = 60.0
#: A fork is replaced after so many cases of a user's model, whatever that leaks.
_CASES_PER_FORK = 500
#: A case's row, the mistake in its input if it has one, and its traces.
_Outcome = tuple[Row, str, Traces]


def run_cases(order: CaseRange) -> Batch:
    """A case that diverges, crashes or hangs, or whose values make no valid scenario, is a result like any other."""
    return _keeper().run(order)


class _Keeper:
    """One for each process, which serves one sweep."""

    def __init__(self) -> None:
        self._loops, self._tracer, self._references = WatchedLoops(), Tracer(), ReferenceCache()
        self._fork: Fork | None = None
        self._models: dict[str, str] = {}
        self._imported, self._imported_models = Imported([], serves_once=False), dict[str, str]()
        self._libraries: list[str] = []
        self._files: dict[str, str] = {}
        #: In a fork: how many cases it has run, and whether it may run no more.
        self._count, self._is_spent = 0, False

    def run(self, order: CaseRange) -> Batch:
        batch = Batch()
        while cases := order.cases[len(batch.rows) :]:
            try:
                self._follow(replace(order, cases=cases), batch)
            except Lost as lost:
                summary = {"status": "aborted", "reason": self._loops.reason(lost)}
                batch.rows.append(row_of(order, order.cases[len(batch.rows)], summary))
                self._dismiss()
        batch.files, self._files = self._files, {}
        return batch

    def _follow(self, order: CaseRange, batch: Batch) -> None:
        """Take rows until the order is done or the fork can run no more."""
        if self._fork is None:
            with suppress(InputError):  # The case will meet that error itself.
                with self._tracer.tracing() as planning:
                    job = order.sweep.job(order.cases[0], references=self._references)
                self._note(planning)
                self._prepare(job, order.ahead)
        for row, mistake, traces in self._from_fork(order) if self._models else self._outcomes(order):
            batch.rows.append(row)
            batch.mistake = mistake or batch.mistake
            self._note(traces)
            self._libraries += traces.libraries

    def _from_fork(self, order: CaseRange) -> Iterator[_Outcome]:
        if self._fork is None:
            self._fork = Fork(self._serve, self._loops.watchdog, Stop())
            self._fork.receive()
        self._fork.send(order)
        while (message := self._fork.receive(order.sweep.timeout_s))[0] == "case":
            yield message[1]
        if message[0] != "ready":
            self._dismiss()

    def _dismiss(self) -> None:
        if self._fork:
            self._fork.close()
        self._fork = None

    def _note(self, traces: Traces) -> None:
        self._files |= {file: digest for file in traces.files if (digest := digest_of(file))}

    def _prepare(self, job: Job, ahead: bool) -> None:
        """Load here what every fork would otherwise load for itself."""
        self._models, folder = job.user_models, Path.cwd()
        if not self._models:
            return
        load_kernels(job)
        if not ahead:
            self._imported, self._imported_models = Imported([], serves_once=True), {}
            return
        signal.setitimer(signal.ITIMER_REAL, max(_START_S, job.call_timeout_s))  # It ends this process, even in C.
        try:
            while self._libraries:
                with suppress(Exception):
                    importlib.import_module(self._libraries.pop(0))
            if self._models != self._imported_models:
                self._imported_models = self._models
                python = {side: spec for side, spec in self._models.items() if is_python(spec)}
                with self._tracer.tracing() as traces:
                    self._imported = import_ahead(python, lambda: _step_once(job, python))
                self._note(traces)
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
            os.chdir(folder)

    def _serve(self, parent: Parent) -> None:
        """In the fork: run orders for as long as each case finds the process as the first did."""
        while not self._is_spent and (order := parent.ask("ready")):
            for outcome in self._outcomes(order):
                parent.tell("case", outcome)

    def _outcomes(self, order: CaseRange) -> Iterator[_Outcome]:
        """Run cases in this process, until one has other models or has left it changed."""
        planned = self._plan(order) if self._models else list(self._plan(order))
        ready = {} if self._models else _summaries_from_lanes(planned, order.sweep.count)
        for case, job, traces in planned:
            if isinstance(job, Job) and job.user_models != self._models:
                self._is_spent = bool(self._models)
                return
            if isinstance(job, Job):
                summary = ready.get(case) or self._run(job, order, traces)
            else:
                summary = {"status": "invalid", "reason": job}
            yield row_of(order, case, summary), summary["reason"] if summary["status"] == "invalid" else "", traces
            if self._models:
                self._count += 1
                self._is_spent = traces.are_lasting or self._imported.serves_once or self._count >= _CASES_PER_FORK
                if self._is_spent:
                    return

    def _plan(self, order: CaseRange) -> Iterator[tuple[int, Job | str, Traces]]:
        """All are planned first where all will be run: planning is quicker while its code is still in the cache."""
        size = 1 if self._models and not self._count else len(order.cases)
        for start, end in ((0, size), (size, None)):
            jobs: dict[int, Job | str] = {}
            self._loops.watchdog.allow(math.inf)
            with self._tracer.tracing() as planning:
                for case in order.cases[start:end]:
                    try:
                        jobs[case] = order.sweep.job(case, references=self._references)
                    except InputError as error:
                        jobs[case] = str(error)
            yield from ((case, job, Traces(set(planning.files))) for case, job in jobs.items())

    def _run(self, job: Job, order: CaseRange, traces: Traces) -> dict[str, Any]:
        def summary_of() -> dict[str, Any]:
            try:
                run = run_in_memory(job, self._loops.build(job, max(_START_S, job.call_timeout_s)), order.ticks)
            except InputError as error:
                return {"status": "invalid", "reason": str(error)}
            self._loops.watchdog.allow(math.inf)
            return summarise(run)

        if not job.user_models:
            return summary_of()
        with as_in_a_new_process(), self._tracer.tracing(self._imported.shared) as own:
            summary = summary_of()
            tidy_up()
        traces.files |= own.files
        traces.libraries, traces.are_lasting = own.libraries, own.are_lasting
        return summary


def _summaries_from_lanes(planned: Iterable[tuple[int, Job | str, Traces]], cases: int) -> dict[int, Summary]:
    jobs = {case: job for case, job, _ in planned if isinstance(job, Job) and suits_a_lane(job, cases)}
    return {case: summarise(run) for case, run in runs_of(jobs)}


def _step_once(job: Job, sides: Collection[str]) -> None:
    plant, controller = placeholders(job)
    parts = (
        job.build_plant() if "plant" in sides else plant,
        job.build_controller() if "controller" in sides else controller,
    )
    OfflineLoop(job, parts).run(lambda *_: None, Stop(), ticks=1)


@cache
def _keeper() -> _Keeper:
    return _Keeper()
