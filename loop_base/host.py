"""Facts about this host and its libraries, for the recording."""

import os
import platform
import sys
from functools import cache

from loop_base import VERSION

_LIBRARIES = ("numpy", "numba", "zmq", "msgpack", "mcap", "uvloop")


def host_facts() -> dict[str, str]:
    """Describe the processor, the system and the versions of the libraries that this process uses."""
    facts = dict(_system())
    for name in _LIBRARIES:
        if version := getattr(sys.modules.get(name), "__version__", None):
            facts[name] = str(version)
    return facts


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
