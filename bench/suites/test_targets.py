"""Speed and memory targets. Each compares two figures of one run; let nothing else run meanwhile."""

import re
import socket
import subprocess
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

import numpy as np

import coldloop
from coldloop._base.stop import Stop
from coldloop._results.folder import run_folder
from coldloop._results.reader import read_run
from coldloop._run.launcher import LaunchOptions, launch
from coldloop._run.offline_loop import OfflineLoop
from coldloop.bench.suites import plain_loop
from tests.browser import Browser
from tests.reference_model import STATES, replay_with_scipy
from tests.support import COLDLOOP, ROOT, Processes, children_of, job_of, simulate

COMMANDS = ("air_cmd_kg_s", "fuel_cmd_kg_s", "spark_cmd_deg")


def seconds_of(function, *arguments):
    began = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - began


def integration_error(data):
    """The largest relative error of the four controlled states, against a tight integration."""
    exact = replay_with_scipy(data, (1, 1, 1, 1))
    return max(np.abs(data[STATES[i]] / exact[:, i] - 1).max() for i in (0, 1, 2, 4))


def test_offline_is_100_times_quicker_than_plain_python_at_equal_accuracy():
    ours, job = simulate(plain_loop.SCENARIO)[0], job_of(plain_loop.SCENARIO)
    references = job.plan.setup.references
    our_error = integration_error(ours)
    # SciPy gets the tightest tolerance at which it is still no more accurate than we are.
    for rtol in (1e-9, 2e-9, 5e-9, 1e-8, 1e-7):
        states, commands = plain_loop.run(references, rtol)
        plain = ours | dict(zip(STATES, states.T, strict=True)) | dict(zip(COMMANDS, commands.T, strict=True))
        if (error := integration_error(plain)) >= our_error:
            break
    assert np.abs(plain["speed_rad_s"] - ours["speed_rad_s"]).max() < 0.05
    pairs = [
        (seconds_of(plain_loop.run, references, rtol), seconds_of(OfflineLoop(job).run, lambda *_: None, Stop()))
        for _ in range(5)
    ]
    ratio = median(slow / quick for slow, quick in pairs)
    print(f"\nOffline {1e3 * median(q for _, q in pairs):.1f} ms, {ratio:.0f}x")
    print(f"Errors {our_error:.1e} and {error:.1e} (rtol {rtol})")
    assert ratio >= 100


def test_the_first_tick_comes_within_three_seconds_with_a_warm_cache(tmp_path):
    delays_s = []
    for _ in range(6):
        began_s = time.time()
        command = [*COLDLOOP, "run", "--set", "run.duration_s=0.1", "--out", tmp_path, "--overwrite"]
        subprocess.run(command, check=True, capture_output=True)
        # The first deadline is at most 43 ms after the header is made.
        delays_s.append(read_run(tmp_path).header.started_unix_ns / 1e9 + 0.043 - began_s)
    print(f"\nFirst tick after {median(delays_s[1:]):.2f} s")
    assert median(delays_s[1:]) < 3


def test_memory_does_not_grow_with_the_length_of_a_run(tmp_path):
    jobs = (job_of({"run.duration_s": seconds}, "realtime") for seconds in (1, 40, 400))
    with run_folder(tmp_path, overwrite=True) as folder:
        _, short, long = (launch(job, folder, True, LaunchOptions(), Stop(), lambda _: None).usage for job in jobs)
    peaks = {role: (short[role]["peak_mb"], long[role]["peak_mb"]) for role in ("plant", "ecu", "monitor")}
    print("\nPeak MB at 40 and 400 s:", {role: f"{a:.1f}, {b:.1f}" for role, (a, b) in peaks.items()})
    assert all(b <= 1.1 * a for a, b in peaks.values())


def test_three_pages_one_of_them_stalled_cost_no_tick_and_little_latency(tmp_path):
    """Stretches of 8 s with and without pages take turns within one run."""
    with Processes(tmp_path) as processes, Browser() as first, Browser() as second:
        run = processes.start("run", "--set", "run.duration_s=3600", "--out", "run")
        processes.await_output(run, "0 of")
        address, stretches = (tmp_path / "run/live.url").read_text().strip(), []
        url = urlsplit(address)

        def stretch():
            began = coldloop.tune(address, {"adaptive": True})
            time.sleep(8)
            return slice(began, coldloop.tune(address, {"adaptive": True}))

        for _ in range(5):
            without = stretch()
            with socket.create_connection((url.hostname, url.port)) as stalled:
                stalled.sendall(b"GET /api/state?from=0 HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n" * 30)  # And never reads.
                for browser in (first, second):
                    browser.open(address)
                stretches.append((without, stretch()))
                assert all("RUNNING" in browser.text() for browser in (first, second))
            for browser in (first, second):
                browser.open("about:blank")
        run.terminate()
        processes.finish(run, status=3)
    recording = coldloop.load(tmp_path / "run")
    medians = [[np.nanmedian(recording["loop_latency_us"][part]) for part in pair] for pair in stretches]
    ratio = median(watched / alone for alone, watched in medians)
    print(f"\nWith pages {ratio:.2f}x; medians {np.round(medians).tolist()}; {recording.summary['ticks']}")
    assert recording.summary["ticks"]["unrecorded"] == []
    assert recording.summary["ticks"]["missed"] == 0
    assert ratio <= 1.2


def bare_seconds_per_case(cases=300):
    """The compiled closed loop alone, on loops that are built beforehand."""
    job = job_of()
    return sum(seconds_of(OfflineLoop(job).run, lambda *_: None, Stop()) for _ in range(cases)) / cases


def sweep_cost(folder, cases):
    """The whole command's seconds, and the peak memory of its largest process in MB."""
    text = (ROOT / "examples/sweeps/model_error.toml").read_text().replace("2000", str(cases))
    (folder / "sweep.toml").write_text(text.replace("../", f"{ROOT}/examples/"))
    command = [*COLDLOOP, "sweep", folder / "sweep.toml", "--jobs", "2", "--out", folder / "out", "--overwrite"]
    began, peak_mb = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, TypeError, subprocess.TimeoutExpired):
                for pid in (process.pid, *children_of(process)):
                    status = Path(f"/proc/{pid}/status").read_text()
                    peak_mb = max(peak_mb, int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 1000)
                process.wait(0.2)
    assert len((folder / "out/cases.csv").read_text().splitlines()) == cases + 1
    return time.perf_counter() - began, peak_mb


def test_a_sweep_reaches_80_percent_of_the_bare_kernels_rate(tmp_path):
    bare_seconds_per_case(1)
    shares = []
    for _ in range(3):
        with ProcessPoolExecutor(2) as pool:
            bare_rate = sum(1 / seconds for seconds in pool.map(bare_seconds_per_case, [300, 300]))
        rate = 2000 / sweep_cost(tmp_path, 2000)[0]
        shares.append(rate / bare_rate)
        print(f"\nSweep {rate:.0f} cases/s, bare {bare_rate:.0f}: {shares[-1]:.0%}")
    assert median(shares) >= 0.8


def test_ten_times_the_cases_take_ten_times_the_time_in_the_same_memory(tmp_path):
    (short_s, short_mb), (long_s, long_mb) = (sweep_cost(tmp_path, cases) for cases in (2000, 20_000))
    print(f"\n2,000 cases: {short_s:.1f} s, {short_mb:.0f} MB. 20,000: {long_s:.1f} s, {long_mb:.0f} MB")
    assert 8 <= long_s / short_s <= 12
    assert long_mb <= 1.1 * short_mb
