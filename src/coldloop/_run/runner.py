"""Runs a job in its mode, into a run folder."""

from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop
from coldloop._models.spec import lives_in_this_process
from coldloop._results.folder import RunFolder, clear_results, recording_identity
from coldloop._run.children import Crash, Worker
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
    if job.user_models and not any(map(lives_in_this_process, job.user_models.values())):
        # A new process has nothing of the caller's: no module imported before an edit, no seed, no thread.
        with closing(Worker("offline", inherits=(folder.lock, *(job.script or ())))) as worker:
            worker.send(job=job, folder=folder.path, overwrite=overwrite)
            return dict(worker.outcome(stop, lambda event, value: say(value) if event == "say" else progress(value)))
    from coldloop._run.offline import run_offline  # Only this needs Numba in this process.

    return run_offline(job, folder.path, overwrite, stop, progress, say)
