"""Time and memory against the number of signals."""

import json
import os
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.wide_models import wide_loop

RUN = "import coldloop, json, sys; coldloop.run(**json.load(open(sys.argv[1])), overwrite=True).require()"
#: A first run pays for the imports, which would otherwise hide the growth.
TIMED = f"import time; {RUN}; began = time.perf_counter(); {RUN}; print(time.perf_counter() - began)"


def peak_mb(pid):
    """The largest peak among a process and its descendants."""
    peaks = [0]
    for task in os.scandir(f"/proc/{pid}/task"):
        with Path(task.path, "children").open() as children:
            peaks += map(peak_mb, children.read().split())
    with Path(f"/proc/{pid}/status").open() as status:
        return max(*peaks, *(int(line.split()[1]) / 1024 for line in status if line.startswith("VmHWM")), 0)


def cost_of(folder, count, mode):
    scenario, law = wide_loop(folder, count, ticks=500)
    arguments = {"scenario": scenario, "controller": law, "mode": mode, "out": str(folder / "run")}
    (folder / "run.json").write_text(json.dumps(arguments))
    process, peak = subprocess.Popen([sys.executable, "-c", TIMED, folder / "run.json"], stdout=subprocess.PIPE), 0
    while process.poll() is None:
        with suppress(OSError):
            peak = max(peak, peak_mb(process.pid))
        time.sleep(0.05)
    assert process.returncode == 0
    return float(process.stdout.read()), peak


@pytest.mark.parametrize("mode", ["offline", "lockstep"])
def test_ten_times_the_signals_cost_at_most_twelve_times_as_much(tmp_path, mode):
    pairs = [[cost_of(tmp_path, count, mode) for count in (100, 1000)] for _ in range(3)]
    time_ratio, memory_ratio = (statistics.median(many[i] / few[i] for few, many in pairs) for i in (0, 1))
    print(f"\n{mode}: {time_ratio:.1f} times the time, {memory_ratio:.1f} times the memory; (s, MB): {pairs}")
    assert time_ratio <= 12
    assert memory_ratio <= 12
