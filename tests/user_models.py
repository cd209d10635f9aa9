"""Small plants and controllers as users write them, saved as files."""

import csv
import shutil
import subprocess
import textwrap
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import ROOT, is_alive, wait_until

TANK = """
class Plant:
    def __init__(self):
        self.level, self.steps = 0.2, 0

    def step(self, step_s, pump):
        self.steps += 1
        EXTRA
        self.level += step_s * (pump - 0.5 * self.level)
"""
LAW = """
class Controller:
    def __init__(self, setup):
        self.setup, self.ticks = setup, 0

    def step(self, time_s, sensors, references):
        self.ticks += 1
        gain = 4
        EXTRA
        return 0.5 + gain * (references.level - sensors.level)
"""
SCENARIO = """
[run]
duration_s = 2
settle_s = 1
[plant]
model = "tank.py"
step_s = 0.01
sensors.level = { low = 0, high = 2 }
actuators.pump = { low = 0, high = 9 }
[reference.level]
points = [[0, 1]]
[requirements]
tracking.level.mean_abs_error = 0.05
"""
C_LAW = """
#include <string.h>
#include "coldloop.h"
static double gain = GAIN;
int32_t coldloop_start(const coldloop_setup *setup) {
    (void)setup; START;
    return 0;
}
int32_t coldloop_step(int64_t tick, const double *y, const double *r, double *u) {
    (void)tick; STEP;
    u[0] = 0.5 + gain * (r[0] - y[0]); return 0;
}
"""


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text), encoding="utf-8")
    return path


def tank(folder, plant="pass", law="pass", plant_top="", law_top="", scenario=SCENARIO):
    """Write tank.py, law.py and tank.toml. Each model gets one more line in its step, and some at its top."""
    write(folder / "tank.py", plant_top + TANK.replace("EXTRA", plant))
    return write(folder / "tank.toml", scenario), write(folder / "law.py", law_top + LAW.replace("EXTRA", law))


def library_from(source, folder):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    flags = [
        "-O2",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-ffp-contract=off",
        "-shared",
        "-fPIC",
        f"-I{ROOT}/src/coldloop/include",
    ]
    subprocess.run(["cc", *flags, source, "-o", folder / "law.so"], check=True)
    return folder / "law.so"


def c_law(folder, gain=4, start="", step=""):
    text = C_LAW.replace("GAIN", str(gain)).replace("START", start).replace("STEP", step)
    return library_from(write(folder / "law.c", text), folder)


def rows_in(folder):
    with (folder / "cases.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def processes_in(folder):
    """The living processes that work in a test's folder."""
    found = []
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (entry / "cwd").readlink() == folder and is_alive(entry.name):
                found.append(int(entry.name))
    return found


def await_no_process_in(folder):
    wait_until(lambda: not processes_in(folder))
