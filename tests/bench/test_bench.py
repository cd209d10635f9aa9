import json

import numpy as np
import pytest

from coldloop.bench.budget import STAGES
from coldloop.bench.measure import share_with_skipped
from tests.support import free_address


def result_in(path):
    return json.loads(path.read_text(encoding="utf-8"))


def test_bench_measures_the_loop_beside_its_peers_and_compares_with_a_saved_result(processes, tmp_path, browser):
    output = processes.run(
        "bench", "--seconds", "0.6", "--runs", "2", "--json", "a.json", "--html", "a.html", "--budget", "total.max=1e9"
    )
    result = result_in(tmp_path / "a.json")
    assert "WITHIN BUDGET" in output
    assert {"coldloop", "coldloop_udp", "plain", "uvloop", "udp"} <= result["loops"].keys()
    assert [result["loops"][key]["transport"] for key in ("coldloop", "coldloop_udp")] == ["zeromq", "udp"]
    assert ("floor" in result["loops"]) != ("floor is left out" in output)
    assert ("c" in result["loops"]) != ("C echo is left out" in output)
    assert ("cyclictest" in result["loops"]) != ("cyclictest is left out" in output)
    assert all(loop["jitter_us"]["samples"] == 30 for key, loop in result["loops"].items() if key != "c_unpaced")
    assert 0 <= result["loops"]["coldloop"]["stolen_share"] <= 1
    skipping = [key for key, loop in result["loops"].items() if "over_a_tick_share_with_skipped" in loop]
    assert skipping == ["cyclictest"] * ("cyclictest" in result["loops"])
    stages = result["stages_us"]
    assert sum(stages[name]["mean"] for name in STAGES) == pytest.approx(stages["total"]["mean"])
    assert stages["total"]["p99"] is None
    assert result["ratios"]["plain"]["round_trip_p50"] > 0
    assert browser.open((tmp_path / "a.html").as_uri()).charts() == 4

    limits = ("--budget", "wire.p50=0.001", "--budget", "total.p99=1e9")
    output = processes.run("bench", "--seconds", "0.2", "--peers", "none", "--compare", "a.json", *limits, status=1)
    assert output.count("NOT MET") == 2
    assert "too few samples" in output
    assert "From the saved result" in output


def test_a_stall_counts_against_every_wake_up_that_came_due_in_it():
    """Of wake-ups due at 0, 250, ... 2,250 µs, the second comes at 1,100. Those of 250, 500 and 750 are a tick late."""
    assert share_with_skipped(np.array([5, 850, 5, 240, 5, 5, 5]), 250e-6) == pytest.approx(3 / 10)


def test_bench_runs_on_two_hosts_with_and_without_keys_under_load(hosts, processes, tmp_path):
    processes.run("bench", "--seconds", "0.4", "--split", "--curve", "--load", "--peers", "plain", "--json", "a.json")
    result = result_in(tmp_path / "a.json")
    assert list(result["loops"]) == ["coldloop", "coldloop_curve", "plain"]
    assert result["hosts"]["plant"]["cpu"] != result["hosts"]["ecu"]["cpu"]


def test_bench_searches_for_the_shortest_tick_against_a_remote_ecu(processes, tmp_path):
    address = free_address()
    processes.start("ecu", "--stay", "--plant", address)
    processes.run("bench", "--seconds", "0.2", "--bind", address, "--search", "--json", "a.json")
    search = result_in(tmp_path / "a.json")["search"]
    assert [row["expected"] for row in search["tried"]] == [10, 20, 40, 100, 200, 400, 800]
    assert search["shortest_tick_us"] == min((row["tick_us"] for row in search["tried"] if row["holds"]), default=None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--budget", "totl.p99=5"), "Did you mean 'total.p99'?"),
        (("--budget", "500"), "such as total.p99=500"),
        (("--peers", "upd"), "Did you mean 'udp'?"),
        (("--compare", __file__), "is not a benchmark's result"),
        (("--json", "."), "is a folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_measured(cli, arguments, message):
    output = cli("bench", *arguments, status=2)
    assert message in output
    assert "Run 1" not in output
