"""Where the two ends of a loop run, and what else runs beside them."""

import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from coldloop._base.errors import InputError
from coldloop.bench.namespaces import two_hosts

# The kernel kills the child when its parent dies, however that dies (PR_SET_PDEATHSIG).
_WITH_PARENT = "import ctypes, os, sys; ctypes.CDLL(None).prctl(1, 9); os.execvp(sys.argv[1], sys.argv[1:])"


class End(NamedTuple):
    """One end of a loop. With no CPU, it goes wherever it would by default."""

    address: str = "127.0.0.1"
    prefix: tuple[str, ...] = ()
    cpu: int | None = None


class Placement(NamedTuple):
    """The end that keeps the clock, and the end that answers."""

    plant: End = End()
    ecu: End = End()


@contextmanager
def placed(split: bool) -> Iterator[Placement]:
    """Yield the default placement, or two cores in two network namespaces."""
    if not split:
        yield Placement()
        return
    *others, last = sorted(os.sched_getaffinity(0))
    if not others:
        raise InputError("--split needs two CPUs, and this process may use one.")
    with two_hosts() as (first, second):
        yield Placement(End(first.address, first.prefix, last), End(second.address, second.prefix, others[-1]))


@contextmanager
def child(command: Sequence[str]) -> Iterator[subprocess.Popen[str]]:
    """Run a command, with its output piped, for no longer than the block or this process."""
    wrapped = [sys.executable, "-I", "-S", "-c", _WITH_PARENT, *command]
    with subprocess.Popen(wrapped, text=True, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def cpu_load() -> Iterator[None]:
    """Keep every CPU busy with ordinary work that also sweeps the caches."""
    work = "data = bytearray(32_000_000)\nwhile True: data.reverse()"
    with ExitStack() as stack:
        for _ in os.sched_getaffinity(0):
            stack.enter_context(child([sys.executable, "-I", "-S", "-c", work]))
        yield
