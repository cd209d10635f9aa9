"""Starts a process, hears its events, notices if it crashes or hangs, and leaves nothing of it behind.

Users' code runs only under `supervise`, in a fork. So whatever it does, someone is left to say so, and each run
starts from the same state. `start` makes our own processes, which in turn supervise the users' code.
"""

import math
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any, TypeVar, cast

from coldloop import _process
from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop
from coldloop._process.channel import Parent, serve_streams
from coldloop._process.child import Work, flush_streams, run_role, run_user_code
from coldloop._process.events import Closed, Failure, InputWanted, Listener, Result
from coldloop._process.forks import Fork, ServedFork, new_channel
from coldloop._process.scratch import new_scratch_name
from coldloop._process.watchdog import Watchdog

#: How long users' code may take to close; to return once the run is interrupted; and our own processes to exit.
_CLOSE_S, _GRACE_S, _EXIT_S = 60.0, 1.0, 2.0
_POLL_S = 0.05
_Result = TypeVar("_Result")


class Crash(RunAborted):
    """A process crashed, left or hung. For users' code, the message goes on a sentence that begins with its name."""


def supervise(
    work: Callable[[Parent], _Result],
    stop: Stop,
    hear: Listener = lambda event: None,
    progress: Callable[[], object] = lambda: None,
    limit_s: float = math.inf,
) -> _Result:
    """Do work that runs users' code. Return its result, or raise its error or `Crash`.

    It has hung if ``progress`` stands still for longer than the work has said with `allow`.
    """
    watchdog = Watchdog(progress)
    body = partial(run_user_code, work, watchdog, os.getpid())
    with closing(Process("", lambda *given: Fork(partial(body, *given)), watchdog)) as process:
        last = process.outcome(stop, hear, limit_s)
        watchdog.allow(_CLOSE_S)
        try:
            while not isinstance(process.receive(stop), Closed):
                pass
        except Crash as crash:  # It is said, but no longer counts.
            if not stop.requested:
                print(f"Warning: after the run, while it was being closed, your model {crash}.", file=sys.stderr)
    return cast(_Result, value_of(last))


def start(name: str, work: Work, preload: str, inherits: Sequence[int] = (), prefix: Sequence[str] = ()) -> "Process":
    """Start one of our own processes, with the module ``preload`` imported. The work must be picklable."""
    if _process.is_clean and not prefix:
        return Process(name, lambda *given: Fork(partial(run_role, name, preload, work, *given)))

    def fork(descriptor: int, scratch: str) -> Fork:
        body = partial(run_role, name, preload, None, descriptor, scratch)
        return ServedFork(body, preload, (descriptor, *inherits), prefix)

    (process := Process(name, fork)).send(work)
    return process


def value_of(event: Result | Failure) -> Any:
    """Return a result's value, or raise a failure's error."""
    if isinstance(event, Failure):
        raise event.error
    return event.value


class Process:
    """A child, and the channel to it. One with a watchdog runs users' code."""

    def __init__(self, name: str, fork: Callable[[int, str], Fork], watchdog: Watchdog | None = None) -> None:
        flush_streams()
        self.name, self._watchdog, self._scratch = name, watchdog, new_scratch_name()
        self.channel, theirs = new_channel()
        with theirs:
            self.child = fork(theirs.fileno(), str(self._scratch))
        self._sender: threading.Thread | None = None
        self._reading: object = None
        self._looked_s, self._still_s, self._spent_s, self._is_told = time.monotonic(), 0.0, 0.0, False

    def send(self, value: object) -> None:
        """From a thread: a large job does not fit the channel, and a suspended process would never read it."""
        earlier, self._sender = self._sender, threading.Thread(target=lambda: self._send(value, earlier), daemon=True)
        self._sender.start()

    def _send(self, value: object, earlier: threading.Thread | None = None) -> None:
        if earlier:
            earlier.join()
        with suppress(OSError, TypeError):  # If it has died, `receive` says so.
            self.channel.send(value)

    def receive(self, stop: Stop, limit_s: float = math.inf) -> object:
        """Return its next event, or raise `Crash`. Meanwhile, lend it the streams and pass on a stop."""
        while True:
            self._watch(stop, limit_s)
            has_ended = self.child.returncode is not None
            try:
                event = self.channel.recv() if self.channel.poll(0 if has_ended else _POLL_S) else None
            except (EOFError, OSError, pickle.UnpicklingError):
                event = None
                time.sleep(0.001)  # It is about to end, or has closed what is not its own and will be found hung.
            if event is None:
                if has_ended:
                    raise Crash(self._how_it_ended(stop))
                self.child.poll()
            elif not serve_streams(event, self._send, stop):
                return event
            self._still_s *= not isinstance(event, InputWanted)

    def outcome(self, stop: Stop, hear: Listener = lambda event: None, limit_s: float = math.inf) -> Result | Failure:
        """Pass on its events until the one that ends its work."""
        while not isinstance(event := self.receive(stop, limit_s), Result | Failure):
            if (reply := hear(event)) is not None:
                self._send(reply)
        return event

    def close(self) -> None:
        """Users' code is killed with all that it has started. Our own stops when its channel closes, or is killed."""
        if self._watchdog:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(cast(int, self.child.pid), signal.SIGKILL)
        self.channel.close()
        give_up_s = time.monotonic() + _EXIT_S
        while not self._watchdog and self.child.poll() is None and time.monotonic() < give_up_s:
            time.sleep(0.002)
        self.child.kill()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _how_it_ended(self, stop: Stop) -> str:
        status = cast(int, self.child.returncode)
        how = f"by signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"with status {status}"
        if self._watchdog:
            return "was interrupted" if stop.requested else f"ended its process {how}"
        # While it imports, it has no handler for the signal.
        return "interrupted" if self._is_told and status == -signal.SIGTERM else f"the {self.name} process ended {how}"

    def _watch(self, stop: Stop, limit_s: float) -> None:
        if stop.requested and not self._is_told:
            self._is_told, self._still_s = True, 0.0
            self.child.send_signal(signal.SIGTERM)
            if self.child.pid is None:
                raise Crash("interrupted")
        if self._watchdog is None:
            return
        now_s, (reading, allowed_s) = time.monotonic(), self._watchdog.reading()
        # Time for which this process was busy or suspended is not the code's.
        passed_s, self._looked_s = min(now_s - self._looked_s, 4 * _POLL_S), now_s
        self._still_s, self._reading = (self._still_s + passed_s) * (reading == self._reading), reading
        self._spent_s += passed_s
        if self._is_told and self._still_s > _GRACE_S:
            raise Crash("had not returned when the run was interrupted")
        if self._still_s > allowed_s:
            raise Crash(f"did not return for {allowed_s:g} s")
        if self._spent_s > limit_s:
            raise Crash(f"was stopped at the time limit of {limit_s:g} s")
