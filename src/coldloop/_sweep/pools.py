"""Where a sweep's cases run: in processes on this host, or on a Dask cluster."""

import logging
import multiprocessing
import os
import secrets
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from functools import partial
from typing import Any, Protocol

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop
from coldloop._process.child import end_with_parent
from coldloop._process.scratch import SCRATCH_VARIABLE, new_scratch_name
from coldloop._process.supervisor import Crash, Process, start, value_of
from coldloop._run import roles

_CONNECT_S = 10
#: On a Dask worker: for each sweep, its processes that are between two calls; and how long they are kept.
_IDLE: dict[str, list[tuple[Process, object]]] = {}
_IDLE_LOCK, _IDLE_S = threading.Lock(), 3.0


class WorkerDied(Exception):
    """The process that had some cases is gone, and the pool is ready for more."""


class Pool(Protocol):
    """Runs calls elsewhere."""

    #: How many calls can run at once.
    width: int

    def submit(self, function: Callable[..., Any], *arguments: object) -> Any: ...
    def result(self, future: Any, timeout_s: float) -> Any:
        """Raise `TimeoutError` if it is not ready by then."""

    def close(self) -> None: ...


def _prepare_worker(scratch: str) -> None:
    os.environ[SCRATCH_VARIABLE] = scratch
    # Ctrl-C is the parent's to deal with.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    # The progress bar has taken over the streams.
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__
    end_with_parent()


class LocalPool:
    """Forked processes, which inherit the kernels that this one has loaded."""

    def __init__(self, width: int) -> None:
        self.width, self._scratch = width, str(new_scratch_name())
        self._start()

    def _start(self) -> None:
        self._executor = ProcessPoolExecutor(
            self.width, multiprocessing.get_context("fork"), _prepare_worker, (self._scratch,)
        )
        self._executor.submit(int).result()

    def submit(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Return a future, or None if a worker has just died."""
        with suppress(BrokenProcessPool):
            return self._executor.submit(function, *arguments)
        return None

    def result(self, future: Any, timeout_s: float) -> Any:
        """When one worker dies, every call that was under way is lost."""
        with suppress(BrokenProcessPool):
            if future is not None:
                return future.result(timeout_s)
        self.close()
        self._start()
        raise WorkerDied

    def close(self) -> None:
        """A case may never return, so the workers are not waited for."""
        for worker in multiprocessing.active_children():
            worker.kill()
        self._executor.shutdown(cancel_futures=True)
        shutil.rmtree(self._scratch, ignore_errors=True)


def _call_in_a_fresh_process(sweep_id: str, call: Callable[[], object]) -> object:
    """A Dask worker outlives edits to users' code, and its threads share one core. So each thread gets a process."""
    with _IDLE_LOCK:
        process = _IDLE[sweep_id].pop()[0] if _IDLE.get(sweep_id) else start("sweep", roles.calls, roles.OFFLINE)
    process.send(call)
    try:
        result = value_of(process.outcome(Stop()))
    except BaseException as error:
        process.close()
        raise WorkerDied if isinstance(error, Crash) else error from None

    def dismiss() -> None:
        with _IDLE_LOCK:
            if (process, timer) not in _IDLE.get(sweep_id, ()):
                return
            _IDLE[sweep_id].remove((process, timer))
            if not _IDLE[sweep_id]:
                del _IDLE[sweep_id]
        process.close()

    with _IDLE_LOCK:
        _IDLE.setdefault(sweep_id, []).append((process, timer := threading.Timer(_IDLE_S, dismiss)))
    timer.daemon = True
    timer.start()
    return result


class DaskPool:
    """A running scheduler's workers. It gives the cases of one that dies to another."""

    def __init__(self, address: str, say: Callable[[str], None]) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError("--scheduler needs Dask. In coldloop's folder, run: pip install '.[cluster]'") from None
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        try:
            self._client = Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError, RuntimeError):
            raise InputError(f"No Dask scheduler answers at {address}. Start one with `dask scheduler`.") from None
        self._address, self._say, self._id = address, say, secrets.token_hex(8)
        self.width, self._has_workers = 2, True
        self._count_workers()

    def _count_workers(self) -> None:
        with suppress(OSError):
            threads = sum(self._client.nthreads().values())
            if self._has_workers and not threads:
                self._say(
                    f"Waiting for workers: the scheduler has none. Start some with `dask worker {self._address}`."
                )
            self.width, self._has_workers = max(threads, 2), bool(threads)

    def submit(self, function: Callable[..., Any], *arguments: object) -> Any:
        """Return a future."""
        try:
            return self._client.submit(_call_in_a_fresh_process, self._id, partial(function, *arguments), pure=False)
        except Exception as error:
            raise RunAborted(f"the scheduler is gone ({error}); the same command resumes the sweep") from None

    def result(self, future: Any, timeout_s: float) -> Any:
        """A call that has killed several workers is given up by the scheduler."""
        from distributed import KilledWorker

        try:
            return future.result(timeout_s)
        except KilledWorker:
            raise WorkerDied from None
        except TimeoutError:
            self._count_workers()
            raise
        except (InputError, WorkerDied):
            raise
        except BaseException as error:  # Dask's cancellation is not an Exception in every version.
            raise RunAborted(
                f"the cluster failed: {error!r}. Its workers need this coldloop and the sweep's files at the same "
                "paths. The same command resumes the sweep"
            ) from None

    def close(self) -> None:
        """Leave the cluster running."""
        with suppress(Exception):
            self._client.close(timeout=2)
