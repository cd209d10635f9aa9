"""Runs a job in its mode, into a run folder."""

from contextlib import closing, suppress
from functools import partial
from typing import Any

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop
from coldloop._process.events import Listener
from coldloop._process.supervisor import Crash, start, value_of
from coldloop._results.folder import RunFolder, clear_results, recording_identity
from coldloop._run import roles
from coldloop._run.job import Job
from coldloop._run.launcher import LaunchOptions, launch


def run_job(
    job: Job, folder: RunFolder, overwrite: bool, options: LaunchOptions, stop: Stop, tell: Listener
) -> dict[str, Any]:
    """Return the run's summary. ``tell`` gets its `Progress`, and what there is to `Say`."""
    older = recording_identity(folder.path)
    try:
        if job.plan.setup.mode == "offline":
            return _run_offline(job, folder, overwrite, stop, tell)
        return launch(job, folder, overwrite, options, stop, tell).summary
    except RunAborted as error:
        if recording_identity(folder.path) == older:
            # Whoever looks for this run's verdict must not find an older one's. That recording is kept.
            with suppress(OSError):
                clear_results(folder.path)
        elif isinstance(error, Crash):
            from coldloop._results.salvage import salvage

            with suppress(InputError, RunAborted):  # The crash says more than a recording that cannot be used.
                return salvage(folder.path, str(error))
        raise


def _run_offline(job: Job, folder: RunFolder, overwrite: bool, stop: Stop, tell: Listener) -> dict[str, Any]:
    if job.user_models and not any(spec.is_in_this_process for spec in job.user_models.values()):
        work = partial(roles.offline, job=job, folder=folder.path, overwrite=overwrite)
        with closing(start("offline", work, roles.OFFLINE, (folder.lock, *(job.script or ())))) as process:
            return dict(value_of(process.outcome(stop, tell)))
    from coldloop._run.offline import run_offline  # Only this needs Numba in this process.

    return run_offline(job, folder.path, overwrite, stop, tell)
