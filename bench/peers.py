"""The loops that coldloop's is measured beside."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError, RunAborted, suggest
from coldloop._base.tuning import Tuning, tuned
from coldloop.bench.placement import End, Placement, child

BASELINE, FLOOR = "plain", "floor"
#: coldloop's own loop, over the transport that the scenario does not ask for.
OTHER_TRANSPORT = "transport"
_PYTHON = {BASELINE: "Plain baseline: pyzmq", "uvloop": "pyzmq on asyncio, uvloop", "udp": "Raw UDP echo"}
_NAMES = (OTHER_TRANSPORT, *_PYTHON, FLOOR, "c", "cyclictest")
_UNPACED_TRIPS = 5000
_TIMEOUT_S = 30
#: ``jitter_us``, ``round_trip_us`` or both, for each tick.
Samples = dict[str, Floats]


@dataclass(frozen=True)
class Peer:
    """``measure(tick_ns, ticks)`` runs it once."""

    key: str
    label: str
    measure: Callable[[int, int], Samples]
    #: Whether it leaves out the wake-ups that come due while it is late, and so has one sample for a whole stall.
    skips: bool = False


def parse_peers(names: str) -> tuple[str, ...]:
    """Read ``--peers``."""
    wanted = {"all": _NAMES, "none": ()}.get(names.lower(), tuple(names.lower().replace(" ", "").split(",")))
    for name in wanted:
        if name not in _NAMES:
            raise InputError(f"--peers: there is no peer {name!r}. {suggest(name, ['all', 'none', *_NAMES])}")
    return wanted


def find_peers(
    wanted: Collection[str], placement: Placement, tuning: Tuning, scratch: Path
) -> tuple[list[Peer], list[str]]:
    """Return those of the wanted echoes and timers that can run here, and a note for each that cannot."""
    script = [sys.executable, "-P", str(Path(__file__).with_name("echo.py"))]
    peers = [Peer(k, label, partial(_echo, [*script, k], placement)) for k, label in _PYTHON.items() if k in wanted]
    notes = []

    # The native peers show the floor, so they get the priority and the cores that coldloop gets.
    with tuned(tuning) as granted:
        has_priority = granted["priority"].startswith("FIFO")
    cpu = max(os.sched_getaffinity(0)) if tuning.cpu is None else tuning.cpu
    pinned = Placement(*(end if end.cpu is not None else end._replace(cpu=cpu) for end in placement))
    prefix = ["chrt", "--fifo", str(tuning.priority)] if has_priority else []
    if FLOOR in wanted and (program := _compile("floor", scratch)):
        peers.append(Peer(FLOOR, "The floor: warmed UDP echo in C", partial(_echo, [*prefix, program], pinned)))
    elif FLOOR in wanted:
        notes.append("The floor is left out: it needs a C compiler.")
    if "c" in wanted and (program := _compile("echo", scratch, "-lzmq")):
        command = [*prefix, program]
        peers.append(Peer("c", "C libzmq echo", partial(_echo, command, pinned)))
        peers.append(Peer("c_unpaced", "C libzmq echo, unpaced", partial(_unpaced, command, pinned)))
    elif "c" in wanted:
        notes.append("The C echo is left out: it needs a C compiler and libzmq's headers (libzmq3-dev).")
    if "cyclictest" in wanted and shutil.which("cyclictest") and has_priority:
        peers.append(Peer("cyclictest", "cyclictest", partial(_cyclictest, tuning.priority, pinned.plant), skips=True))
    elif "cyclictest" in wanted:
        notes.append("cyclictest is left out: it needs the rt-tests package and real-time priority.")
    return peers, notes


def _compile(name: str, scratch: Path, *libraries: str) -> str | None:
    program = str(scratch / name)
    command = ["cc", "-O2", "-o", program, str(Path(__file__).with_name(f"{name}.c")), *libraries]
    return program if shutil.which("cc") and subprocess.run(command, capture_output=True).returncode == 0 else None


def _at(end: End, command: Sequence[str]) -> list[str]:
    return [*end.prefix, *(() if end.cpu is None else ("taskset", "--cpu-list", str(end.cpu))), *command]


def _output(command: Sequence[str], seconds: float) -> str:
    with child(command) as process:
        try:
            output, _ = process.communicate(timeout=2 * seconds + _TIMEOUT_S)
        except subprocess.TimeoutExpired:
            output = ""
    if not output or process.returncode:
        raise RunAborted(f"a peer failed: {' '.join(command)}. Leave it out with --peers")
    return output


def _echo(command: Sequence[str], placement: Placement, tick_ns: int, ticks: int) -> Samples:
    host = placement.ecu.address
    with child(_at(placement.ecu, [*command, "serve", host])) as server:
        port = server.stdout.readline().strip() if server.stdout else ""
        ask = _at(placement.plant, [*command, "ask", host, port, str(tick_ns), str(ticks)])
        late_us, trip_us = np.array(_output(ask, ticks * tick_ns / 1e9).split(), float).reshape(-1, 2).T / 1e3
    return {"jitter_us": late_us, "round_trip_us": trip_us}


def _unpaced(command: Sequence[str], placement: Placement, _tick_ns: int, _ticks: int) -> Samples:
    return {"round_trip_us": _echo(command, placement, 0, _UNPACED_TRIPS)["round_trip_us"]}


def _cyclictest(priority: int, end: End, tick_ns: int, ticks: int) -> Samples:
    options = [f"--priority={priority}", f"--affinity={end.cpu}", f"--interval={tick_ns // 1000}", f"--loops={ticks}"]
    command = ["cyclictest", "--threads=1", "--mlockall", "--nsecs", "--verbose", *options]
    lines = (line.split(":") for line in _output(command, ticks * tick_ns / 1e9).splitlines())
    late_ns = [int(cells[2]) for cells in lines if len(cells) == 3 and cells[0].strip() == "0"]
    return {"jitter_us": np.array(late_ns) / 1e3}
