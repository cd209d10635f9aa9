"""A real Dask scheduler and workers, on loopback."""

import subprocess
import sys
from contextlib import contextmanager

from tests.support import free_address, wait_until


@contextmanager
def dask_cluster(folder, *threads):
    """Yield the scheduler's address and the workers: one for each number of threads."""
    address, dask = free_address(), [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    worker = [*dask, "worker", address, *local, "--no-nanny", "--local-directory", folder, "--nthreads"]
    commands = [
        [*dask, "scheduler", *local, "--port", address.rpartition(":")[2]],
        *([*worker, str(n)] for n in threads),
    ]
    with (folder / "dask.log").open("w") as log:
        started = [subprocess.Popen(command, stdout=log, stderr=log, cwd=folder) for command in commands]
    try:
        wait_until(
            lambda: (
                "Scheduler at" in (text := (folder / "dask.log").read_text())
                and text.count("Registered to") == len(threads)
            )
        )
        yield address, started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()
