"""The processes that coldloop starts for itself."""

import os
import pickle
import shutil
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop
from coldloop._process.channel import how_it_ended, serve_streams
from coldloop._process.model_logs import SCRATCH_VARIABLE, new_scratch_name

_EXIT_S = 2.0


class Crash(RunAborted):
    """A process ended without a word, or had to be given up."""


class Worker:
    """A child process that runs one role of `coldloop._run.roles`, and the channel to it."""

    def __init__(self, role: str, prefix: tuple[str, ...] = (), inherits: Iterable[int] = ()) -> None:
        """If it ``inherits`` a run folder's lock, it keeps the folder even if this process is killed."""
        self.role, self.calls, self._scratch = role, 0, new_scratch_name()
        ours, theirs = socket.socketpair()
        with theirs:
            self.process = subprocess.Popen(
                # -P: a user's own protocol.py or adc/ in the working folder must not be imported.
                [*prefix, sys.executable, "-P", "-m", "coldloop._run.roles", role, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno(), *inherits],
                # Ctrl-C reaches only the launcher, which then stops the run in order.
                start_new_session=True,
                env=os.environ
                | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": _import_path(), SCRATCH_VARIABLE: str(self._scratch)},
            )
        self.channel = Connection(ours.detach())
        self._sender: threading.Thread | None = None

    def send(self, **arguments: object) -> None:
        """Give the role its arguments. If it has died, `receive` says so."""
        self.calls += 1
        # From a thread: a large job does not fit the channel, and a suspended process would never read it.
        earlier, self._sender = (
            self._sender,
            threading.Thread(target=lambda: self._send(arguments, earlier), daemon=True),
        )
        self._sender.start()

    def _send(self, arguments: object, earlier: threading.Thread | None) -> None:
        if earlier:
            earlier.join()
        with suppress(OSError, TypeError):
            # A user's module may be found only through this process's path.
            self.channel.send((arguments, [str(Path(entry).absolute()) for entry in sys.path]))

    def receive(self) -> tuple[str, Any]:
        """Return the next event. The last is ``result``, or ``error`` with an exception."""
        try:
            event: tuple[str, Any] = self.channel.recv()
        except (EOFError, OSError, pickle.UnpicklingError):
            return "error", Crash(f"the {self.role} process ended {how_it_ended(self.process.wait())}")
        return event

    def outcome(self, stop: Stop, hear: Callable[[str, Any], None] = lambda event, value: None) -> Any:
        """Return the role's result or raise its error. Meanwhile, lend it the streams and pass on a stop."""
        while True:
            if stop.requested:
                self.process.terminate()
            if not self.channel.poll(0.1):
                continue
            event, value = self.receive()
            if event == "result":
                return value
            if event == "error":
                # While it imports, it has no handler for the signal.
                is_ours = stop.requested and self.process.returncode == -signal.SIGTERM
                raise Crash("interrupted") if is_ours and isinstance(value, Crash) else value
            if not serve_streams(self.channel, event, value, stop):
                hear(event, value)

    def is_suspended(self) -> bool:
        """Whether the process has been stopped by a signal."""
        if not hasattr(os, "waitid"):  # macOS, before Python 3.13
            return False
        with suppress(ChildProcessError):
            return os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WNOHANG | os.WNOWAIT) is not None
        return False

    def close(self) -> None:
        """End the process: it stops when its channel closes, and is killed if it does not."""
        self.channel.close()
        try:
            self.process.wait(_EXIT_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()
        shutil.rmtree(self._scratch, ignore_errors=True)


def _import_path() -> str:
    """The children must run this copy of coldloop, even if the caller found it through ``sys.path``."""
    root = Path(__file__).parents[2]
    own = [] if root.name in ("site-packages", "dist-packages") else [str(root)]
    return os.pathsep.join([*own, *filter(None, [os.environ.get("PYTHONPATH")])])
