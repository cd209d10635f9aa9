"""Facts about this host and its libraries, for the recording."""

import os
import platform
import sys
import time
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path

from coldloop._base import VERSION
from coldloop._base.errors import InputError

_LIBRARIES = ("numpy", "numba", "zmq", "msgpack", "mcap", "uvloop")


def host_facts() -> dict[str, str]:
    """Describe the processor, the system and the versions of the libraries that this process uses."""
    facts = dict(_system())
    for name in _LIBRARIES:
        if version := getattr(sys.modules.get(name), "__version__", None):
            facts[name] = str(version)
    return facts


def require_system(command: str, only_linux: bool = False) -> None:
    """Refuse a command that needs more than this system has. Running a loop takes Unix's processes and locks."""
    is_unix = sys.platform != "win32" and hasattr(os, "fork") and _can_lock()
    if not is_unix or (only_linux and sys.platform != "linux"):
        raise InputError(f"{command} needs Linux: run it in Docker (see docs/deployment.md), or on Windows in WSL.")


def _can_lock() -> bool:
    try:
        return bool(import_module("fcntl"))
    except ImportError:
        return False


def has_other_threads() -> bool:
    """Whether this process has threads beside its first, native ones too. Where that cannot be told, it may."""
    try:
        return len(os.listdir("/proc/self/task")) > 1  # noqa: PTH208
    except OSError:
        return True


class StealMeter:
    """How much time a hypervisor gives to others, from now on, on the CPUs that this thread may use."""

    def __init__(self, stat: Path = Path("/proc/stat"), now_s: Callable[[], float] = time.monotonic) -> None:
        cpus = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
        self._stat, self._now_s, self._names = stat, now_s, {f"cpu{cpu}" for cpu in cpus}
        self._began_s, self._before_s = now_s(), self._stolen_s()

    def share(self) -> float | None:
        """The share so far, on the CPU that lost most; or None if the system does not tell. It counts in 10 ms."""
        lost_s = [now_s - self._before_s[cpu] for cpu, now_s in self._stolen_s().items() if cpu in self._before_s]
        if not lost_s or (passed_s := self._now_s() - self._began_s) <= 0:
            return None
        return min(max(*lost_s, 0.0) / passed_s, 1.0)

    def _stolen_s(self) -> dict[str, float]:
        try:
            rows = [line.split() for line in self._stat.read_text(encoding="ascii").splitlines()]
            return {row[0]: int(row[8]) / os.sysconf("SC_CLK_TCK") for row in rows if row and row[0] in self._names}
        except (OSError, IndexError, ValueError):
            return {}


@cache
def _system() -> dict[str, str]:
    return {
        "coldloop": VERSION,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.release()}",
        "kernel_build": platform.version(),
        "machine": platform.machine(),
        "cpus": str(os.cpu_count()),
    }
