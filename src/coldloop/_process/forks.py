"""The two origins of a child: a fork of this process, or of a server that has run nothing but our imports.

A server's fork has nothing of a notebook's or a test's: no module from before an edit, no seed and no thread. And
after the first, it does not pay for a new interpreter. ``python -m coldloop._process.forks`` is that server.
"""

import atexit
import gc
import os
import signal
import socket
import subprocess
import sys
import threading
import traceback
import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module, invalidate_caches
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, cast

from coldloop._base.cache import cache_folder

_MAX_DESCRIPTORS, _REQUEST_BYTES = 16, 64
#: Slow to import. For its further runs, a server loads those that its caller has.
_LIBRARIES = ("control", "fmpy", "pint", "scipy.integrate")
#: The one variable that changes from run to run under pytest. Any other change takes a new server.
_PYTESTS = "PYTEST_CURRENT_TEST"
#: This process's ends of its links to children. A fork must not hold them open, or no child would see them close.
_ENDS: "weakref.WeakSet[Any]" = weakref.WeakSet()
_SERVERS: dict[str, "_Server"] = {}
_STARTING = threading.Lock()


def new_channel() -> tuple[Connection, Connection]:
    """The end that stays in this process alone, and a child's."""
    ours, theirs = Pipe()
    _ENDS.add(ours)
    return ours, theirs


def _fork(body: Callable[[], object]) -> int:
    """The body never returns to the caller. A signal that comes at once must not meet this process's handlers."""
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, stops := (signal.SIGINT, signal.SIGTERM, signal.SIGHUP))
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # It needs no other thread's lock.
            if pid := os.fork():
                return pid
        mask = set(stops)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    try:
        for number in (*stops, signal.SIGCHLD):
            signal.signal(number, signal.SIG_DFL)
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
        if numpy_random := sys.modules.get("numpy.random"):  # Python reseeds only its own.
            numpy_random.seed()
        body()
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        sys.stderr.flush()
    finally:
        os._exit(1)


def _change_of(pid: int, block: bool = False) -> tuple[int, int]:
    return os.waitpid(pid, 0 if block else os.WNOHANG | os.WUNTRACED | os.WCONTINUED)


class Fork:
    """A copy of this process. `poll` brings the attributes up to date."""

    pid: int | None = None
    returncode: int | None = None
    _is_stopped = False

    def __init__(self, body: Callable[[], object]) -> None:
        self.pid = _fork(body)

    def poll(self, block: bool = False) -> int | None:
        """Return its exit status, once it has ended."""
        while self.returncode is None and (found := _change_of(self.pid or 0, block))[0]:
            self._note(found[1])
        return self.returncode

    def is_suspended(self) -> bool:
        """Whether a signal has stopped it."""
        return self.poll() is None and self._is_stopped

    def send_signal(self, number: int) -> None:
        """Unless it has ended, or is not there yet."""
        if self.poll() is None and self.pid:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self) -> None:
        """Return when it is gone."""
        self.send_signal(signal.SIGKILL)
        self.poll(block=True)

    def _note(self, status: int) -> None:
        self._is_stopped = os.WIFSTOPPED(status)
        if os.WIFEXITED(status) or os.WIFSIGNALED(status):
            self.returncode = os.waitstatus_to_exitcode(status)


class ServedFork(Fork):
    """A copy of a server, with this process's folder, path, output and ``inherits`` under their own numbers.

    The server has imported the module ``preload``, and was started behind the command ``prefix``.
    """

    def __init__(
        self, body: Callable[[], object], preload: str, inherits: Sequence[int], prefix: Sequence[str] = ()
    ) -> None:
        self._server, (self._news, theirs) = _server_for(preload, prefix), new_channel()
        numbers = [*(stream for stream in (1, 2) if Path(f"/dev/fd/{stream}").exists()), *inherits]
        folder, path = Path.cwd(), [str(Path(entry).absolute()) for entry in sys.path]
        wanted = " ".join(name for name in _LIBRARIES if name in sys.modules)
        with theirs, suppress(OSError):  # If the server has died, `poll` says so.
            socket.send_fds(self._server.control, [wanted.ljust(_REQUEST_BYTES).encode()], [theirs.fileno(), *numbers])
            self._news.send((numbers, folder, path, os.environ.get(_PYTESTS), body))

    def poll(self, block: bool = False) -> int | None:
        """The server tells its id, and then each change of its state."""
        try:
            while self.returncode is None and (block or self._news.poll()):
                if self.pid is None:
                    self.pid = self._news.recv()
                else:
                    self._note(self._news.recv())
        except (EOFError, OSError):
            self.returncode = self._server.process.wait()
            with suppress(ProcessLookupError, TypeError):  # Nobody could tell any more how it ends.
                os.kill(cast(int, self.pid), signal.SIGKILL)
        if self.returncode is not None:
            self._news.close()
            vars(self).pop("_server", None)  # A traceback may keep this object, which must not keep an old server.
        return self.returncode

    def kill(self) -> None:
        """A server that is still importing holds the descriptors that were sent to it."""
        if self.poll() is None and self.pid is None:
            self._server.process.kill()
        super().kill()


class _Server:
    """It ends with this process, or once it has been replaced and its last fork is closed."""

    def __init__(self, preload: str, prefix: Sequence[str], surroundings: object) -> None:
        self.surroundings, (self.control, theirs) = surroundings, socket.socketpair()
        # It must run this copy of coldloop, even if the caller found that through sys.path.
        root = Path(__file__).parents[2]
        own = [] if root.name in ("site-packages", "dist-packages") else [str(root)]
        path = os.pathsep.join([*own, *filter(None, [os.environ.get("PYTHONPATH")])])
        with theirs:
            self.process = subprocess.Popen(
                [*prefix, sys.executable, "-P", "-m", __name__, preload, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,  # Ctrl-C reaches only the caller, which then stops the run in order.
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": path},
            )
        _ENDS.add(self.control)
        weakref.finalize(self, _end_server, self.process, self.control, os.getpid()).atexit = False


def _end_server(process: "subprocess.Popen[bytes]", control: socket.socket, owner: int) -> None:
    control.close()
    if os.getpid() == owner:
        process.kill()
    process.wait()


def _server_for(preload: str, prefix: Sequence[str]) -> _Server:
    """Libraries read the environment as they are imported. A prefix may name a namespace that does not last."""
    with _STARTING:
        os.umask(umask := os.umask(0o077))
        cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
        surroundings = {**os.environ, _PYTESTS: ""}, umask, cpus
        server = None if prefix else _SERVERS.get(preload)
        if server is None or server.surroundings != surroundings or server.process.poll() is not None:
            server = _Server(preload, prefix, surroundings)
        _SERVERS.update({} if prefix else {preload: server})
        return server


def _forget_children() -> None:
    global _STARTING
    _STARTING = threading.Lock()
    for end in list(_ENDS):
        end.close()
    _SERVERS.clear()


if hasattr(os, "register_at_fork"):  # Windows runs no loop, but imports this to read a recording.
    os.register_at_fork(after_in_child=_forget_children)
atexit.register(_SERVERS.clear)  # After any run that a script has left open has been ended.


def _serve(preload: str, descriptor: str) -> None:
    gc.disable()  # Importing makes many objects and little garbage.
    warm_up, pid = import_module(preload.rpartition(".")[0]).for_further_runs, 0
    import_module(preload)
    cache_folder()  # It is named after the sources, which may be edited while this process lives.
    gc.freeze()
    gc.enable()
    os.chdir("/")
    control, listeners = socket.socket(fileno=int(descriptor)), dict[int, Connection]()
    _ENDS.add(control)

    def tell_changes(*_: object) -> None:
        with suppress(ChildProcessError):
            while (found := _change_of(-1))[0]:
                with suppress(OSError, KeyError):
                    listeners[found[0]].send(found[1])
                if found[0] in listeners and (os.WIFEXITED(found[1]) or os.WIFSIGNALED(found[1])):
                    listeners.pop(found[0]).close()

    signal.signal(signal.SIGCHLD, tell_changes)
    while received := (request := socket.recv_fds(control, _REQUEST_BYTES, _MAX_DESCRIPTORS))[1]:
        if pid and not listeners:  # It would delay the first run, and disturb one that is going on.
            warm_up(*request[0].decode().split())
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
        news = Connection(received[0])
        listeners[pid := _fork(lambda: _take_over(news, received[1:]))] = news  # noqa: B023
        _ENDS.add(news)
        with suppress(OSError):
            news.send(pid)
        for number in received[1:]:
            os.close(number)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])


def _take_over(news: Connection, received: Sequence[int]) -> None:
    with news:
        numbers, folder, path, test, body = news.recv()
    moved = [os.dup2(number, spare) for spare, number in enumerate(received, max(*numbers, *received) + 1)]
    for number in received:
        os.close(number)
    for number, wanted in zip(moved, numbers, strict=True):
        os.dup2(number, wanted, inheritable=wanted <= 2)
        os.close(number)
    os.chdir(folder)
    os.environ.update({_PYTESTS: test} if test else {})
    sys.path += [entry for entry in path if entry not in sys.path]
    invalidate_caches()
    body()


if __name__ == "__main__":
    import_module("coldloop._process.forks")._serve(*sys.argv[1:])
