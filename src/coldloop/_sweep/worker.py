"""Runs a sweep's cases, each as a run on its own is. So one with a user's model gets a fresh fork of this process."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib import import_module
from typing import Any

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.jit import load_compiler
from coldloop._models.user_files import digest_of
from coldloop._results.summary import summarise
from coldloop._run.file_audit import FileAudit, audited
from coldloop._run.job import Job
from coldloop._run.offline import CaseOptions, run_in_memory
from coldloop._run.offline_loop import load_kernels
from coldloop._scenario.references.resolve import ReferenceCache
from coldloop._sweep.cases import Batch, CaseRange, row_of
from coldloop._sweep.lane_runs import runs_of, suits_a_lane

#: What a case has imported of these is imported here too, for the later cases. Any other library could run code of the
#: user's, or keep something that each run should get afresh.
_SHARED = {
    *("coldloop", "cloudpickle", "control", "fmpy", "lxml", "matplotlib", "numba", "numpy", "pandas", "pint", "scipy"),
    *sys.stdlib_module_names,
}
#: A process serves one sweep, so these hold for all its cases.
_REFERENCES, _LOADED = ReferenceCache(), set[tuple[object, ...]]()


def run_cases(order: CaseRange) -> Batch:
    """A case that diverges, crashes or hangs, or whose values make no valid scenario, is a result like any other."""
    batch, jobs, summaries = Batch(), dict[int, Job](), dict[int, Any]()
    with audited() as planning:  # All at once: planning is quicker while its code is still in the processor's cache.
        for case in order.cases:
            try:
                jobs[case] = order.sweep.job(case, references=_REFERENCES)
            except InputError as error:
                summaries[case] = {"status": "invalid", "reason": str(error)}
    in_lanes = {case: job for case, job in jobs.items() if suits_a_lane(job, order.sweep.count)}
    summaries |= {case: summarise(run) for case, run in runs_of(in_lanes)}
    audits = list[FileAudit]()
    for case in order.cases:
        summary = summaries.get(case) or _summary_of(jobs[case], order, audits)
        batch.rows.append(row_of(order, case, summary))
        batch.mistake = summary["reason"] if summary["status"] == "invalid" else batch.mistake
    files = {file for audit in (planning, *audits) for file in audit.files}
    batch.files = {file: digest for file in files if (digest := digest_of(file))}
    batch.compiled = sum(audit.has_compiled for audit in audits)
    return batch


def _summary_of(job: Job, order: CaseRange, audits: list[FileAudit]) -> Any:
    def note(audit: FileAudit) -> None:
        audits.append(audit)
        _import_shared(audit.modules)
        if audit.has_compiled:  # Not otherwise: the more this process holds, the longer each fork takes.
            load_compiler()

    try:
        if job.user_models and (parts := (*job.user_models, job.plan.setup.controller.kind)) not in _LOADED:
            load_kernels(job)
            _LOADED.add(parts)
        return summarise(run_in_memory(job, CaseOptions(order.ticks, order.sweep.timeout_s, note)))
    except (InputError, RunAborted) as error:
        return {"status": "invalid" if isinstance(error, InputError) else "aborted", "reason": str(error)}


def _import_shared(modules: Iterable[str]) -> None:
    for name in modules:
        if name.partition(".")[0] in _SHARED and name not in sys.modules:
            with suppress(Exception):
                import_module(name)
