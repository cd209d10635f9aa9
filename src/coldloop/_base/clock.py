"""The monotonic clock, for kernels. The wall clock is never read, so its jumps do not matter.

The system's functions are held as addresses, so a test can put a clock of its own in their place.
"""

import ctypes
import time

import numpy as np

from coldloop._base.arrays import Record, record
from coldloop._base.jit import call, inner, kernel, symbol

NS_PER_S = 1_000_000_000
#: `sleep_on` takes only descriptors below this.
MAX_DESCRIPTORS = 1024
_MONOTONIC = time.CLOCK_MONOTONIC
_CLOCK = np.dtype(
    [(name, "i8") for name in ("clock_gettime", "pselect", "sched_yield")]
    + [("timespec", "i8", (2,)), ("fd_set", "u1", (MAX_DESCRIPTORS // 8,))]
)


def system_clock() -> Record:
    """Return the host's clock."""
    libc = ctypes.CDLL(None)
    return record(_CLOCK, **{name: symbol(libc, name) for name in ("clock_gettime", "pselect", "sched_yield")})


@kernel
def now_ns(clock: Record) -> int:
    """Read the clock."""
    c = clock[0]
    call(c.clock_gettime, _MONOTONIC, c.timespec)
    return int(c.timespec[0] * NS_PER_S + c.timespec[1])


@inner
def spin_until(clock: Record, deadline_ns: int) -> int:
    """Busy-wait, and return the first reading at or after the deadline."""
    now = now_ns(clock)
    while now < deadline_ns:
        now = now_ns(clock)
    return now


@inner
def yield_cpu(clock: Record) -> None:
    """Stay awake, but let threads of the same priority run: ZeroMQ's, or the other end of the loop."""
    call(clock[0].sched_yield)


@inner
def sleep_on(clock: Record, first: int, second: int, duration_ns: int) -> None:
    """Sleep until either descriptor turns readable, to the nanosecond: ZeroMQ's own poll counts in milliseconds."""
    c = clock[0]
    c.timespec[0], c.timespec[1] = divmod(duration_ns, NS_PER_S)
    c.fd_set[first // 8] |= 1 << first % 8
    c.fd_set[second // 8] |= 1 << second % 8
    call(c.pselect, max(first, second) + 1, c.fd_set, 0, 0, c.timespec, 0)
    c.fd_set[first // 8] = c.fd_set[second // 8] = 0
