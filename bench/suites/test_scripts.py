"""What a script costs offline."""

import time
from statistics import median

import pytest

import coldloop
from tests.support import ROOT

MOTOR = ROOT / "examples/dc_motor"
LENGTH_S = 400
RUNS = {"engine": {}, "motor": {"scenario": MOTOR / "motor.toml", "controller": MOTOR / "speed_pi.py"}}


@pytest.fixture(params=RUNS)
def arguments(request, tmp_path):
    given = RUNS[request.param] | {"mode": "offline", "out": tmp_path, "overwrite": True}
    coldloop.run(**given)  # Loads the kernels.
    return given | {"overrides": {"run.duration_s": LENGTH_S}}


def seconds_of(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def test_waiting_on_a_condition_runs_100_times_faster_than_real_time(arguments):
    def speed():
        with coldloop.start(**arguments) as run:
            return LENGTH_S / seconds_of(lambda: run.wait_until(lambda now: now["time_s"] > LENGTH_S - 0.03))

    speeds = [speed() for _ in range(3)]
    print(f"\nTimes real time: {[round(speed) for speed in speeds]}")
    assert median(speeds) >= 100


def test_a_plain_wait_is_as_fast_as_run(arguments):
    def waiting():
        with coldloop.start(**arguments) as run:
            run.wait(LENGTH_S)

    ratios = [seconds_of(waiting) / seconds_of(lambda: coldloop.run(**arguments)) for _ in range(15)]
    print(f"\nA wait over a run, each whole: {median(ratios):.2f}, from {min(ratios):.2f} to {max(ratios):.2f}")
    assert median(ratios) <= 1.1  # Two runs of the same differ by as much.
