"""The monotonic clock, for kernels. The wall clock is never read, so its jumps do not matter.

The system's functions are held as addresses, so a test can put a clock of its own in their place.
"""

import ctypes
import time

import numpy as np

from loop_base.arrays import Record, record
from loop_base.jit import call, inner, kernel, symbol

NS_PER_S = 1_000_000_000
_MONOTONIC = time.CLOCK_MONOTONIC
_CLOCK = np.dtype(
    [(name, "i8") for name in ("clock_gettime", "pselect", "sched_yield")]
    + [("timespec", "i8", (2,)), ("fd_set", "u1", (128,))]
)


def system_clock() -> Record:
    """Return the host's clock."""
    libc = ctypes.CDLL(None)
    return record(_CLOCK, **{name: symbol(libc, name) for name in ("clock_gettime", "pselect", "sched_yield")})


@kernel
def now_ns(clock: Record) -> int:
    """Read the clock."""
    c = clock[0]
    call(c.clock_gettime, _MONOTONIC, c.timespec, 0, 0, 0, 0)
    return int(c.timespec[0] * NS_PER_S + c.timespec[1])


@inner
def spin_until(clock: Record, deadline_ns: int) -> int:
    """Busy-wait, and return the first reading at or after the deadline."""
    now = now_ns(clock)
    while now < deadline_ns:
        now = now_ns(clock)
    return now


@inner
def pause(clock: Record, descriptor: int, spin_until_ns: int, until_ns: int) -> bool:
    """Wait a little for a descriptor to turn readable. Return False once ``until_ns`` has come.

    Before ``spin_until_ns`` the core stays awake and only gives way to threads of the same priority, such as
    ZeroMQ's. After it the thread sleeps, to the nanosecond: ZeroMQ's own poll counts in milliseconds.
    """
    c, now = clock[0], now_ns(clock)
    if now >= until_ns:
        return False
    if now < spin_until_ns:
        call(c.sched_yield, 0, 0, 0, 0, 0, 0)
        return True
    c.timespec[0], c.timespec[1] = divmod(until_ns - now, NS_PER_S)
    c.fd_set[descriptor // 8] = 1 << descriptor % 8
    call(c.pselect, descriptor + 1, c.fd_set, 0, 0, c.timespec, 0)
    return True
