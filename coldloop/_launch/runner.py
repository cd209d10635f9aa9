"""Runs a job in its mode, into a run folder."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

from coldloop._launch.children import Worker
from coldloop._launch.job import Job
from coldloop._launch.launcher import Wiring, launch
from loop_base.stop import Stop
from run_results.folder import RunFolder
from user_models.spec import lives_in_this_process


def run_job(
    job: Job,
    folder: RunFolder,
    overwrite: bool,
    stop: Stop,
    wiring: Wiring,
    progress: Callable[[int], None] = lambda ticks: None,
    say: Callable[[str], None] = lambda message: None,
) -> dict[str, Any]:
    """Return the run's summary. ``progress`` is told how many ticks are recorded."""
    if job.plan.setup.mode != "offline":
        return launch(job, folder.path, overwrite, wiring, stop, progress, say, folder.lock).summary
    if job.own_models and not any(map(lives_in_this_process, job.own_models.values())):
        # A new process has nothing of the caller's: no module imported before an edit, no seed, no thread.
        with closing(Worker("offline", inherits=(folder.lock, *(job.script or ())))) as worker:
            worker.send(job=job, folder=folder.path, overwrite=overwrite)
            return dict(worker.outcome(stop, lambda event, value: say(value) if event == "say" else progress(value)))
    from coldloop._launch.offline import run_offline  # Only this needs Numba in this process.

    return run_offline(job, folder.path, overwrite, stop, progress, say)
