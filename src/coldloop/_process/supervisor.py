"""Runs users' code in a forked process, so that whatever it does, someone is left to say so.

The process that forks is the keeper. It never runs the code, so each fork starts from the same state.
"""

import atexit
import ctypes
import gc
import io
import math
import mmap
import os
import pickle
import shutil
import signal
import socket
import sys
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import closing, suppress
from multiprocessing.connection import Connection
from typing import Any, NoReturn, TypeVar, cast

import numpy as np

from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop
from coldloop._process.channel import Parent, how_it_ended, reply, serve_streams
from coldloop._process.model_logs import SCRATCH_VARIABLE, new_scratch_name

#: How long users' code may take to load and start, compiling included; and to tidy up afterwards.
START_S, _TIDY_S = 600.0, 60.0
#: Once the run is interrupted, how long code that does not return is waited for.
_GRACE_S = 1.0
_POLL_S = 0.05
_PR_SET_PDEATHSIG = 1
_Result = TypeVar("_Result")


class Lost(RunAborted):
    """The code crashed, left or hung. The message goes on a sentence that begins with its name."""


class Watchdog:
    """The code counts as hung when neither `allow` nor ``progress`` has shown a change for the time allowed."""

    def __init__(self, progress: Callable[[], object] = lambda: None) -> None:
        self._progress, self._shared = progress, np.frombuffer(mmap.mmap(-1, 16), np.float64)
        self.allow(math.inf)

    def allow(self, seconds: float) -> None:
        """From either process: start the time afresh."""
        self._shared[:] = self._shared[0] + 1, seconds

    def reading(self) -> tuple[object, float]:
        """Something that changes with all progress, and the time allowed without any."""
        count, seconds = self._shared.tolist()
        return (count, self._progress()), seconds


def end_with_parent() -> None:
    """Have Linux kill this process when its parent ends, however that ends and whatever this one is doing."""
    if sys.platform == "linux":
        ctypes.pythonapi.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL.value)


def run_apart(
    work: Callable[[Parent], _Result],
    watchdog: Watchdog,
    stop: Stop,
    hear: Callable[[str, Any], object] = lambda event, value: None,
) -> _Result:
    """Return what the work returns, or raise its error or `Lost`. No process that it started is left.

    ``hear`` gets the events that the work sends. What it returns, unless that is None, is sent back.
    """
    with closing(Fork(work, watchdog, stop)) as fork:
        event, value = fork.receive()
        while event not in ("result", "error"):
            if (answer := hear(event, value)) is not None:
                fork.send(answer)
            event, value = fork.receive()
        fork.let_tidy_up()
    if event == "error":
        raise value
    return cast(_Result, value)


class Fork:
    """A copy of this process that does some work, with this one's standard streams."""

    def __init__(self, work: Callable[[Parent], object], watchdog: Watchdog, stop: Stop) -> None:
        _flush_streams()
        self._scratch = new_scratch_name()
        keeper, (self._channel, theirs) = os.getpid(), (Connection(end.detach()) for end in socket.socketpair())
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # No thread here holds a lock.
            self._pid = os.fork()
        if self._pid == 0:
            self._channel.close()
            os.environ[SCRATCH_VARIABLE] = str(self._scratch)
            _be_the_fork(work, Parent(theirs), keeper)
        theirs.close()
        self._watchdog, self._stop, self._is_told = watchdog, stop, False
        self._status: int | None = None
        self._reading: object = None
        self._looked_s, self._still_s = time.monotonic(), 0.0

    def send(self, value: object) -> None:
        """Answer its `Parent.ask`."""
        reply(self._channel, value)

    def receive(self, limit_s: float = math.inf) -> tuple[str, Any]:
        """Return its next event. Raise `Lost` if it ends or hangs first, or takes over the limit."""
        spent_s = 0.0
        while (spent_s := spent_s + self._check()) <= limit_s:
            if (message := self._poll()) is None:
                continue
            if not serve_streams(self._channel, *message, self._stop):
                return message
            self._still_s *= message[0] != "stdin"
        raise Lost(f"was stopped at the time limit of {limit_s:g} s")

    def let_tidy_up(self) -> None:
        """Wait for it after its result. What goes wrong now is said, but no longer counts."""
        self._watchdog.allow(_TIDY_S)
        try:
            while self.receive()[0] != "done":
                pass
        except Lost as lost:
            if not self._stop.requested:
                print(f"Warning: after the run, while it was being closed, your model {lost}.", file=sys.stderr)

    def close(self) -> None:
        """Kill it and all that it has started, and remove what it has unpacked."""
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._pid, signal.SIGKILL)
        if self._status is None:
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
        self._channel.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _poll(self) -> tuple[str, Any] | None:
        if self._channel.poll(_POLL_S):
            try:
                return cast(tuple[str, Any], self._channel.recv())
            except (EOFError, OSError, pickle.UnpicklingError):
                time.sleep(0.001)  # It is about to end, or has closed what is not its own and will be found hung.
        if self._status is not None:
            raise Lost("was interrupted" if self._stop.requested else f"ended its process {how_it_ended(self._status)}")
        ended, status = os.waitpid(self._pid, os.WNOHANG)
        self._status = os.waitstatus_to_exitcode(status) if ended else None
        return None

    def _check(self) -> float:
        """Pass on a stop, and look for a hang. Return the time since the last look."""
        now_s, (reading, allowed_s) = time.monotonic(), self._watchdog.reading()
        # Time for which this process was busy or suspended is not the code's.
        passed_s, self._looked_s = min(now_s - self._looked_s, 4 * _POLL_S), now_s
        self._still_s, self._reading = (self._still_s + passed_s) * (reading == self._reading), reading
        if self._stop.requested and not self._is_told:
            self._is_told, self._still_s = True, 0.0
            if self._status is None:
                os.kill(self._pid, signal.SIGTERM)
        if self._is_told and self._still_s > _GRACE_S:
            raise Lost("had not returned when the run was interrupted")
        if self._still_s > allowed_s:
            raise Lost(f"did not return for {allowed_s:g} s")
        return passed_s


def _be_the_fork(work: Callable[[Parent], object], parent: Parent, keeper: int) -> NoReturn:
    try:
        end_with_parent()
        if os.getppid() != keeper:
            os._exit(1)
        os.setpgid(0, 0)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, signal.SIG_DFL)
        # Outside the terminal's own group, a write to it must not suspend this process.
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)
        gc.freeze()
        atexit._clear()
        parent.lend_streams()
        own_pid = os.getpid()
        parent.report(lambda: _in_this_process(own_pid, work(parent)))
        tidy_up()
        parent.tell("done")
    except BaseException:
        traceback.print_exc()
        _flush_streams()
    finally:
        os._exit(1)


def _in_this_process(pid: int, result: object) -> object:
    if os.getpid() != pid:  # The user's code forked, and both copies came back.
        os._exit(0)
    return result


def tidy_up() -> None:
    """Do for the user's code what Python does at its exit, and leave the keeper's own things alone."""
    atexit._run_exitfuncs()
    atexit._clear()
    for thing in gc.get_objects():
        if type(thing) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with suppress(Exception):
                thing.flush()
    gc.collect()
    gc.freeze()  # What is left need not be searched again after the next run.
    _flush_streams()


def _flush_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    ctypes.pythonapi.fflush(None)
