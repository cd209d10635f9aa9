"""The targets of the two links. Each is a ratio within one run; let nothing else run meanwhile. They need root."""

import json
import os
import subprocess
from contextlib import ExitStack
from statistics import median

import numpy as np
import pytest

import coldloop
from coldloop.bench.namespaces import two_hosts
from tests.datagrams import at_random, drop, run_between
from tests.support import COLDLOOP, ROOT, Processes, call

UDP = ("--set", "link.transport=udp")
#: The last release that had only ZeroMQ.
RELEASE = "73ecf3d"
pytestmark = pytest.mark.skipif(os.geteuid() != 0, reason="needs real-time priority and network namespaces")


def bench(folder, *options):
    call(folder, "bench", *options, "--json", "result.json")
    result = json.loads((folder / "result.json").read_text(encoding="utf-8"))
    print()
    for loop in result["loops"].values():
        figures = {name: loop[name] for name in ("round_trip_us", "jitter_us") if name in loop}
        print(loop["label"], *(f"{n} {f['p50']:.1f} / {f['p99']:.1f} / {f['max']:.0f}" for n, f in figures.items()))
        for peer, ratios in loop.get("ratios", {}).items():
            print(f"    against {peer}:", *(f"{name} {ratio:.3g}" for name, ratio in ratios.items()))
    return result


def test_over_udp_the_loop_takes_a_tenth_of_the_baseline_and_twice_the_floor(tmp_path):
    ratios = bench(tmp_path, *UDP, "--seconds", 15, "--runs", 3, "--peers", "plain,floor")["ratios"]
    assert ratios["plain"]["round_trip_p50"] <= 0.10
    assert ratios["plain"]["round_trip_p99"] <= 0.15
    assert ratios["floor"]["round_trip_p50"] <= 2


def test_with_keys_on_two_hosts_it_takes_a_fifth_of_the_baseline(tmp_path):
    result = bench(tmp_path, *UDP, "--seconds", 5, "--split", "--curve", "--peers", "plain")
    assert result["loops"]["coldloop_curve"]["ratios"]["plain"]["round_trip_p50"] <= 0.2


def test_zeromq_is_no_slower_than_before_there_was_udp(tmp_path):
    archive = subprocess.run(["git", "-C", ROOT, "archive", RELEASE], capture_output=True)
    if archive.returncode:
        pytest.skip("needs the repository's history")
    (release := tmp_path / "release").mkdir()
    subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)

    def median_us(tree):
        command = [*COLDLOOP, "bench", "--seconds", "3", "--peers", "none", "--json", "result.json"]
        subprocess.run(
            command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tree)}, check=True, capture_output=True
        )
        result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
        assert ("transport" in result) == (tree == ROOT)
        return result["loops"]["coldloop"]["round_trip_us"]["p50"]

    pairs = [(median_us(ROOT), median_us(release)) for _ in range(7)]
    ratio = median(now / before for now, before in pairs)
    print(f"\nZeroMQ {ratio:.2f}x {RELEASE}; medians {np.round(pairs).tolist()}")
    assert ratio <= 1


def test_a_tick_of_250_us_holds_for_a_minute(tmp_path):
    result = bench(tmp_path, *UDP, "--set", "run.tick_s=0.00025", "--seconds", 60, "--runs", 1, "--peers", "cyclictest")
    if "cyclictest" not in result["loops"]:
        pytest.skip("needs cyclictest")
    cyclictest = result["loops"]["cyclictest"]
    ticks, late_share = result["ticks"], cyclictest["over_a_tick_share"]
    print(f"Missed {ticks['missed_share']:.3%}; cyclictest was a tick late in {late_share:.3%}")
    stolen, skipped = result["loops"]["coldloop"]["stolen_share"], cyclictest["over_a_tick_share_with_skipped"]
    print(
        f"{stolen:.3%} of the loop's core was stolen; with those that it skipped, cyclictest was late in {skipped:.3%}"
    )
    assert ticks["recorded"] == ticks["expected"] == 240_000
    assert ticks["missed_share"] <= late_share + 0.001


@pytest.mark.parametrize("loss", [0.1, 0.3])
def test_real_loss_misses_as_many_ticks_as_injected_loss(tmp_path, loss):
    """Both counts are random. With 8,000 ticks, a tenth is three standard deviations of their difference."""
    overrides = {"controller.kind": "dsmc2-net", "run.tick_s": 0.005}
    injected = coldloop.run(mode="offline", out=tmp_path / "injected", overrides=overrides | {"network.loss": loss})
    settings = [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
    with ExitStack() as stack:
        hosts, processes = stack.enter_context(two_hosts()), stack.enter_context(Processes(tmp_path))
        for host in hosts:
            drop(host, at_random(loss))
        said, real = run_between(hosts, processes, *UDP, *settings)
    missed, expected = real.data["missed"].mean(), injected["missed"].mean()
    gap = np.diff(np.flatnonzero(real.data["missed"] == 0)).max() - 1
    print(f"\nLoss {loss:.0%}: {missed:.1%} missed, at most {gap} in a row; {expected:.1%} if injected")
    assert real.header.setup.transport == "udp"
    assert "PASSED" in said["monitor"]
    assert "The run is complete" in said["ecu"]
    assert np.nanmax(real.data["ecu"]) == 1
    assert missed == pytest.approx(expected, rel=0.1)
    assert "SAME" in call(tmp_path, "replay", "run")
