"""Facts about this host and its libraries, for the recording."""

import os
import platform
import sys
from functools import cache
from importlib import import_module

from loop_base import VERSION
from loop_base.errors import InputError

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
