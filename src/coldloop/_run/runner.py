"""Runs a job in its mode, into a run folder."""

from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop
from coldloop._process.events import Progress, Say
from coldloop._process.supervisor import Crash, start, value_of
from coldloop._results.folder import RunFolder, clear_results, recording_identity
from coldloop._run import roles
from coldloop._run.job import Job
from coldloop._run.launcher import LaunchOptions, launch


def run_job(
    job: Job,
    folder: RunFolder,
    overwrite: bool,
    stop: Stop,
    launch_options: LaunchOptions,
    progress: Callable[[int], None] = lambda ticks: None,
    say: Callable[[str], None] = lambda message: None,
) -> dict[str, Any]:
    """Return the run's summary. ``progress`` is told how many ticks are recorded."""
    older = recording_identity(folder.path)
    try:
        return _run_in_its_mode(job, folder, overwrite, stop, launch_options, progress, say)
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


def _run_in_its_mode(
    job: Job,
    folder: RunFolder,
    overwrite: bool,
    stop: Stop,
    launch_options: LaunchOptions,
    progress: Callable[[int], None],
    say: Callable[[str], None],
) -> dict[str, Any]:
    if job.plan.setup.mode != "offline":
        return launch(job, folder.path, overwrite, launch_options, stop, progress, say, folder.lock).summary
    if job.user_models and not any(spec.is_in_this_process for spec in job.user_models.values()):

        def hear(event: object) -> None:
            if isinstance(event, Say):
                say(event.sentence)
            elif isinstance(event, Progress):
                progress(event.ticks)

        work = partial(roles.offline, job=job, folder=folder.path, overwrite=overwrite)
        with closing(start("offline", work, roles.OFFLINE, (folder.lock, *(job.script or ())))) as process:
            return dict(value_of(process.outcome(stop, hear)))
    from coldloop._run.offline import run_offline  # Only this needs Numba in this process.

    return run_offline(job, folder.path, overwrite, stop, progress, say)
