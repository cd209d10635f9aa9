"""Priority, pinning, no CPU idle states, locked memory, no garbage collection: each where permitted, undone after."""

import ctypes
import gc
import os
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from coldloop._base.errors import InputError

#: Under the 50 of PREEMPT_RT's interrupt threads, which must run for a frame to arrive at all.
DEFAULT_PRIORITY = 40
# MCL_CURRENT | MCL_ONFAULT: keep what is in use, and do not load the rest of the compiler's library.
_LOCK_USED_PAGES = 1 | 4
_PR_SET_TIMERSLACK = 29
_FIRST_CPUS = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set()


@dataclass(frozen=True)
class Tuning:
    """What to ask the system for. Priority 0 asks for none; no CPU means the last that is allowed."""

    priority: int = DEFAULT_PRIORITY
    cpu: int | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.priority <= 99:
            raise InputError(f"--priority {self.priority}: choose 1 to 99, or 0 for ordinary scheduling.")
        if self.cpu is not None and not 0 <= self.cpu < (os.cpu_count() or 1):
            raise InputError(f"--cpu {self.cpu}: this host's CPUs are 0 to {(os.cpu_count() or 1) - 1}.")


@contextmanager
def tuned(tuning: Tuning, paced: bool = True) -> Iterator[dict[str, str]]:
    """Prepare this process for a run, if it is paced, and yield what was granted. Call it after compiling."""
    if not paced:
        yield {}
        return
    with ExitStack() as undo:
        gc.collect()
        if gc.isenabled():
            gc.disable()
            undo.callback(gc.enable)
        yield _ask_linux(tuning, undo) if sys.platform == "linux" else {"priority": "not supported"}


def _ask_linux(tuning: Tuning, undo: ExitStack) -> dict[str, str]:
    granted = {"priority": "not requested", "cpu": "not pinned", "memory": "locked", "idle": "cores may sleep"}
    if tuning.priority:
        policy, parameters = os.sched_getscheduler(0), os.sched_getparam(0)
        wanted = os.sched_param(tuning.priority)
        try:
            _each_thread(lambda thread: os.sched_setscheduler(thread, os.SCHED_FIFO, wanted))
            undo.callback(_each_thread, lambda thread: os.sched_setscheduler(thread, policy, parameters))
            granted["priority"] = f"FIFO {tuning.priority}"
        except OSError as error:
            granted["priority"] = f"refused ({error.strerror})"
        try:
            # While this file is open, idle cores poll instead of sleeping. Waking one can take milliseconds.
            request = os.open("/dev/cpu_dma_latency", os.O_WRONLY)
            undo.callback(os.close, request)
            os.write(request, bytes(4))
            granted["idle"] = "cores kept awake"
        except OSError as error:
            granted["idle"] = f"cores may sleep ({error.strerror})"

    # Without priority, a pinned process could only wait behind whatever else has its core.
    if tuning.cpu is not None or granted["priority"].startswith("FIFO"):
        allowed = os.sched_getaffinity(0)
        cpu = max(allowed) if tuning.cpu is None else tuning.cpu
        try:
            _each_thread(lambda thread: os.sched_setaffinity(thread, {cpu}))
            undo.callback(_each_thread, lambda thread: os.sched_setaffinity(thread, allowed))
            granted |= {"cpu": str(cpu), "core": _core_name(cpu)}
        except OSError as error:
            granted["cpu"] = f"refused ({error.strerror})"

    libc = ctypes.CDLL(None, use_errno=True)
    if libc.mlockall(_LOCK_USED_PAGES) == 0:
        undo.callback(libc.munlockall)
    else:
        granted["memory"] = f"lock refused ({os.strerror(ctypes.get_errno())})"
    # By default an ordinary thread's sleeps may be stretched by 50 µs. Zero restores that.
    libc.prctl(_PR_SET_TIMERSLACK, ctypes.c_ulong(1), 0, 0, 0)
    undo.callback(libc.prctl, _PR_SET_TIMERSLACK, ctypes.c_ulong(0), 0, 0, 0)
    return granted


def set_zeromq_aside(granted: dict[str, str]) -> None:
    """Inside `tuned`, once no tick passes through ZeroMQ's threads: move them off the loop's core and below it."""
    if not granted.get("priority", "").startswith("FIFO"):
        return
    below, others = os.sched_getparam(0).sched_priority - 1, _FIRST_CPUS - os.sched_getaffinity(0)
    for task in Path("/proc/self/task").iterdir():
        with suppress(OSError):
            if (task / "comm").read_text().startswith("ZMQbg"):
                os.sched_setscheduler(int(task.name), os.SCHED_FIFO if below else os.SCHED_OTHER, os.sched_param(below))
                os.sched_setaffinity(int(task.name), others or _FIRST_CPUS)


@contextmanager
def away_from(*granted: dict[str, str]) -> Iterator[None]:
    """Keep this process off the cores that these processes were pinned to, if they are here and leave it another.

    Priority does not protect a loop from a neighbour's system calls and page faults, nor its caches.
    """
    taken = {facts.get("core") for facts in granted}
    with ExitStack() as undo:
        if (free := {cpu for cpu in _FIRST_CPUS if _core_name(cpu) not in taken}) and free != _FIRST_CPUS:
            with suppress(OSError):
                _each_thread(lambda thread: os.sched_setaffinity(thread, free))
                undo.callback(_each_thread, lambda thread: os.sched_setaffinity(thread, _FIRST_CPUS))
        yield


def _core_name(cpu: int) -> str:
    """A name that two processes share if they are on one core, even from different containers."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_bytes()
    except OSError:
        boot = os.uname().nodename.encode()
    return f"{zlib.crc32(boot):08x}:{cpu}"


def _each_thread(change: Callable[[int], None]) -> None:
    # Every frame passes through ZeroMQ's I/O thread, so it needs all that the main thread gets.
    for task in Path("/proc/self/task").iterdir():
        with suppress(ProcessLookupError):
            change(int(task.name))
