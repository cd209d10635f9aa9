"""A script's line to its run. A thread makes the run as `coldloop.run` would, while the script asks things of it."""

import atexit
import os
import socket
import tempfile
import threading
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Any

from coldloop._api.preparing import PreparedRun
from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop
from coldloop.plant_server.rig.ring import SHARED_BYTES, SharedRing
from coldloop.plant_server.script.messages import Descriptors, Leave, Request, RowLayout, soon_reaches
from coldloop.protocol.messages import targets_of

#: How long a plant gets to heed a script's abort. One that is stuck in a user's model is then interrupted.
_ABORT_S = 2.0


class Over(Exception):
    """The run has ended, so nothing answers."""


class ScriptChannel:
    """Starts the run, and returns when its first tick is next. Raise what `coldloop.run` would, if it never is."""

    def __init__(self, preparation: AbstractContextManager[PreparedRun]) -> None:
        with ExitStack() as held:
            ready = held.enter_context(preparation)
            memory = _memory_file()
            held.callback(os.close, memory)
            self.shared = SharedRing(memory)
            ours, theirs = socket.socketpair()
            held.enter_context(theirs)
            # Closing would not do: a fork of this process may have the socket open too.
            held.callback(_hang_up, theirs)
            self._connection = Connection(ours.detach())
            ready = ready._replace(job=replace(ready.job, script=Descriptors(theirs.fileno(), memory)))
            self.setup, self.folder = ready.job.plan.setup, ready.folder.path
            self.targets = targets_of(ready.job.plan.brief.metrics)
            self._stop, self._is_recorded, self._number = Stop(), threading.Event(), 0
            self._error: BaseException | None = None
            self._allowed, self._readable = self.shared.core["allowed_ticks"], self.shared.core["readable_ticks"]
            self._thread = threading.Thread(target=self._run, args=(ready, held.pop_all()), daemon=True)
        self._thread.start()
        atexit.register(self._abandon)
        try:
            self.layout: RowLayout = self._answer()
            if self.setup.mode != "realtime":  # There the script must not miss the first tick.
                self._is_recorded.wait()
        except Over:
            self.close()
            raise RunAborted("the run ended before its first tick") from None
        except BaseException:
            self._stop.requested = True
            with suppress(RunAborted):
                self.close()
            raise

    def readable_ticks(self) -> int:
        """How many ticks have been run."""
        return int(self._readable.item())

    def reach(self, ticks: int) -> bool:
        """Wait until so many ticks have been run, and return whether they were before the run ended."""
        if self.readable_ticks() < ticks:
            self._allowed[0] = ticks
            try:
                if self.setup.mode == "realtime" or not soon_reaches(self._readable, ticks):
                    self.ask(None)
            except Over:
                pass
            finally:  # After Ctrl-C the run must not go on by itself.
                self._allowed[0] = 0
        return self.readable_ticks() >= ticks

    def ask(self, request: Request) -> Any:
        """Return the plant's answer, or raise `Over`."""
        self._send(request)
        return self._answer()

    def close(self, failure: str = "") -> None:
        """End the run unless it is over, and wait until its results are written and its processes gone."""
        self._send(Leave(failure))
        try:
            self._thread.join(_ABORT_S if failure else None)
        finally:
            self._stop.requested = True
            self._thread.join()
            self._connection.close()
            atexit.unregister(self._abandon)
        if self._error:
            raise self._error

    def _abandon(self) -> None:
        with suppress(RunAborted):
            self.close("the script left without ending the run")

    def _run(self, ready: PreparedRun, held: ExitStack) -> None:
        try:
            with held:
                ready.run(self._stop, self._is_recorded.set)
        except BaseException as error:
            self._error = error
        finally:
            self._is_recorded.set()

    def _send(self, request: Request) -> None:
        self._number += 1
        with suppress(OSError):
            self._connection.send((self._number, request))

    def _answer(self) -> Any:
        """An answer with an older number is to a request that Ctrl-C broke off."""
        try:
            while (message := self._connection.recv())[0] != self._number:
                pass
        except (EOFError, OSError):
            raise Over from None
        return message[1]


def _hang_up(end: socket.socket) -> None:
    with suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)


def _memory_file() -> int:
    """Only the pages that a run uses take up room."""
    if hasattr(os, "memfd_create"):
        descriptor = os.memfd_create("coldloop")
    else:
        descriptor, name = tempfile.mkstemp()
        os.unlink(name)  # noqa: PTH108
    os.ftruncate(descriptor, SHARED_BYTES)
    return descriptor
