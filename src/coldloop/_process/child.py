"""The life of a child process, from its fork to its exit."""

import atexit
import ctypes
import gc
import io
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection

from coldloop._base.streams import outlast_the_reader
from coldloop._process.channel import Parent
from coldloop._process.events import Closed, Serving
from coldloop._process.scratch import SCRATCH_VARIABLE
from coldloop._process.watchdog import Watchdog

Work = Callable[[Parent], object]
_ORPHAN_GRACE_S = 10.0
_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15


def end_with_parent() -> None:
    """Have Linux kill this process when its parent ends, however that ends and whatever this one is doing."""
    if sys.platform == "linux":
        ctypes.pythonapi.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL.value)


def run_user_code(work: Work, watchdog: Watchdog, supervisor: int, descriptor: int, scratch: str) -> None:
    """It has a process group of its own, so that all that it starts can be killed with it."""
    end_with_parent()
    if os.getppid() != supervisor:
        return
    os.setpgid(0, 0)
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # Outside the terminal's own group, a write must not suspend it.
    Watchdog.current, parent, own_pid = watchdog, _begin(descriptor, scratch), os.getpid()
    parent.lend_streams()
    parent.tell(Serving(own_pid))

    def in_this_process() -> object:
        result = work(parent)
        if os.getpid() != own_pid:  # The user's code forked, and both copies came back.
            os._exit(0)
        return result

    parent.report(in_this_process)
    _tidy_up()
    parent.tell(Closed())


def run_role(name: str, preload: str, work: Work | None, descriptor: int, scratch: str) -> None:
    """One of our own processes. It stops in order when its supervisor closes the channel or dies."""
    os.setsid()  # Ctrl-C reaches only the supervisor.
    if sys.platform == "linux":
        ctypes.pythonapi.prctl(_PR_SET_NAME, name.encode())
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    sys.stdout, sys.stderr = sys.__stdout__, sys.__stderr__  # A progress bar may have taken them over.
    outlast_the_reader()
    gc.disable()  # Importing makes many objects and little garbage.
    parent, dismissed = _begin(descriptor, scratch), threading.Event()

    def stop_with_supervisor() -> None:
        hang_up = select.poll()
        hang_up.register(descriptor, select.POLLHUP)
        hang_up.poll()
        dismissed.set()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_ORPHAN_GRACE_S)
        os._exit(3)

    threading.Thread(target=stop_with_supervisor, daemon=True).start()
    parent.tell(Serving(os.getpid()))
    import_module(preload)
    gc.freeze()
    gc.enable()
    parent.report(lambda: (work or parent.receive())(parent))
    flush_streams()
    dismissed.wait(_ORPHAN_GRACE_S)  # Until then, the supervisor may read this process's peak memory.


def _begin(descriptor: int, scratch: str) -> Parent:
    os.environ[SCRATCH_VARIABLE] = scratch
    gc.freeze()
    atexit._clear()
    return Parent(Connection(descriptor))


def _tidy_up() -> None:
    """Do for the user's code what Python does at its exit, and leave what came with the fork alone."""
    atexit._run_exitfuncs()
    for thing in gc.get_objects():
        if type(thing) in (io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom):
            with suppress(Exception):
                thing.flush()
    gc.collect()
    flush_streams()


def flush_streams() -> None:
    """Python's and C's."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
    ctypes.pythonapi.fflush(None)
