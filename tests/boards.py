"""Boards for tests: the real coldloop_serial.c built for this host, the lines to it, and the emulators."""

import ctypes
import heapq
import itertools
import os
import random
import select
import shutil
import threading
import tty
from contextlib import contextmanager, suppress

import pytest

from coldloop.adc.table import Signal, SignalTable
from coldloop.ecu_client.drivers.serial.address import BoardAddress
from coldloop.ecu_client.drivers.serial.conversation import Conversation
from coldloop.ecu_client.drivers.serial.handshake import start_board
from coldloop.ecu_client.drivers.serial.law import BoardLaw
from coldloop.protocol.messages import ControllerSettings, Reference, Setup
from scripts.emulate import EMULATORS, INCLUDE
from tests.compiler import cc
from tests.support import ROOT

STRICT = ("-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-ffp-contract=off", f"-I{INCLUDE}")
DSMC, PI, MOTOR_PI = (ROOT / "examples" / name for name in ("dsmc/dsmc.c", "pi/pi.c", "arduino/motor_pi/speed_pi.c"))
#: Its first command is the first sensor plus a tunable. Its diagnostics show how often it ran, and its last preview.
COUNTING_LAW = """
#include <string.h>
#include "coldloop.h"
static double calls, later, offset;
static const coldloop_setup *given;
static coldloop_diagnostic diagnostics[32] = {{"calls", 0, &calls}, {"later", "m", &later}};
static coldloop_tunable tunables[] = {{"offset", &offset, -1e6, 1e6}};
int32_t coldloop_start(const coldloop_setup *setup) {
    given = setup, calls = offset = 0;
    *setup->extras = (coldloop_extras){2, 2, 1, diagnostics, tunables};
    START;
    return 0;
}
int32_t coldloop_step(int64_t tick, const double *y, const double *r, double *u) {
    (void)tick;
    calls++;
    if (given->reference_count) later = r[3 * given->reference_count - 1];
    if (given->actuator_count && given->sensor_count) u[0] = y[0] + offset;
    STEP;
    return 0;
}
"""
_COPIES = itertools.count()


def counting_law(folder, start="", step=""):
    (path := folder / f"law{next(_COPIES)}.c").write_text(COUNTING_LAW.replace("START", start).replace("STEP", step))
    return path


def compile_c(out, *arguments):
    return cc(out, *STRICT, *arguments)


def library_of(source, folder):
    return compile_c(folder / f"{source.stem}.so", "-shared", "-fPIC", source)


def firmware_of(source, folder, *flags):
    return compile_c(
        folder / f"desk{next(_COPIES)}.so", *flags, source, INCLUDE / "coldloop_serial.c", ROOT / "tests/desk_board.c"
    )


class DeskBoard:
    """Call it with bytes, and it returns the firmware's."""

    def __init__(self, source, folder, *flags):
        self._file = firmware_of(source, folder, "-shared", "-fPIC", *flags)
        self._replies = ctypes.create_string_buffer(1 << 20)
        self.restart()

    def restart(self):
        self.firmware = ctypes.CDLL(shutil.copy(self._file, self._file.with_suffix(f".{next(_COPIES)}.so")))

    def set(self, name, value):
        ctypes.c_uint32.in_dll(self.firmware, name).value = value

    def __call__(self, data):
        return ctypes.string_at(self._replies, self.firmware.exchange(data, len(data), self._replies))


class Noise:
    """Changes one byte in so many."""

    def __init__(self, seed, one_in=1000):
        self._random, self._one_in, self.damaged = random.Random(seed), one_in, 0

    def __call__(self, data):
        data = bytearray(data)
        for at in range(len(data)):
            if self._random.randrange(self._one_in) == 0:
                data[at] ^= self._random.randrange(1, 256)
                self.damaged += 1
        return bytes(data)


class VirtualLine:
    """A line to a function of bytes, on a clock that moves only when the host waits."""

    def __init__(self, board, takes_s=0.001):
        self.board, self.takes_s, self.time_s, self.written = board, takes_s, 0.0, []
        self._coming, self._order = [], itertools.count()

    def now_s(self):
        return self.time_s

    def write(self, data):
        self.written.append(data)
        if replies := self.board(data):
            due_s = max([self.time_s, *(entry[0] for entry in self._coming)]) + self.takes_s
            heapq.heappush(self._coming, (due_s, next(self._order), replies))

    def read(self, wait_s):
        if self._coming and self._coming[0][0] <= self.time_s + wait_s:
            self.time_s = max(self.time_s, self._coming[0][0])
            return heapq.heappop(self._coming)[2]
        self.time_s += max(wait_s, 1e-6)
        return b""


def plain_setup(mode="lockstep", sensors=1, actuators=1, references=1, **settings):
    """Each signal's words are its values."""

    def signals(prefix, count):
        return tuple(Signal(name=f"{prefix}{i}", low=0, high=65535) for i in range(count))

    return Setup(
        mode=mode,
        tick_ns=20_000_000,
        step_ns=1_000_000,
        ticks=1_000_000,
        timeout_s=5,
        max_age_ns=250_000_000,
        signals=SignalTable(sensors=signals("y", sensors), actuators=signals("u", actuators)),
        references=tuple(Reference(name=f"r{i}", sensor=f"y{i}", times_s=(0,), values=(0,)) for i in range(references)),
        controller=ControllerSettings(kind="own", settings=settings),
    )


def started(line, setup, baud=115_200):
    """Return a board's law after its handshake, and what the board said of itself."""
    talk = Conversation(line, BoardAddress("desk", baud))
    firmware = start_board(talk, "serial:desk", setup, 5)
    return BoardLaw(talk, firmware, setup), firmware


def step(law, tick, sensor=0.0, offset=0.0):
    """A tick of the counting law. Return its outputs by name, or None if it was lost."""
    outputs = [0.0] * law.output_count
    law.step([tick, 0, 0, 0, sensor, offset, 1.0, 2.0, 3.0], outputs)
    names = ["command", *(quantity.name for quantity in law.diagnostics), "start_step", "count", "history"]
    return dict(zip(names, outputs, strict=True)) if outputs[-2] else None


@contextmanager
def in_thread(work):
    """Call ``work`` again and again, until the block ends or it returns False."""
    done = threading.Event()

    def repeat():
        while not done.is_set() and work() is not False:
            pass

    (thread := threading.Thread(target=repeat)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()


class Unplug(Exception):
    """Raised by a board behind `terminal`."""


@contextmanager
def terminal(board):
    """Put a function of bytes behind a pseudo-terminal, and yield its path."""
    master, slave = os.openpty()
    tty.setraw(slave)
    opened = [master, slave]

    def serve():
        if select.select([master], [], [], 0.02)[0]:
            try:
                os.write(master, board(os.read(master, 4096)))
            except Unplug:
                os.close(opened.pop(0))
                return False
        return True

    try:
        with in_thread(serve):
            yield os.ttyname(slave)
    finally:
        for descriptor in opened:
            with suppress(OSError):
                os.close(descriptor)


def emulator(chip):
    if lacking := EMULATORS[chip].lacks():
        pytest.skip(lacking)
    return EMULATORS[chip]
