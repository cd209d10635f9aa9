"""Runs coldloop's loop and its peers in turn, and reduces their samples to the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np

from bench.budget import stages_of, statistics_of
from bench.peers import BASELINE, Peer, Samples
from loop_base.arrays import Floats
from loop_base.errors import InputError, RunAborted
from run_results.reader import Run
from run_results.verdict import flaw_of

RESULT_FORMAT = 1
OURS, OURS_WITH_KEYS = "coldloop", "coldloop_curve"
SEARCH_TICKS_S = (0.02, 0.01, 0.005, 0.002, 0.001, 0.0005, 0.00025)
#: The largest share of missed ticks at which a tick still holds.
HOLDS_MISSED = 0.001
Result = dict[str, Any]


@dataclass(frozen=True)
class LoopRun:
    """One real-time run, and for each local process its ``cpu_share`` and ``peak_mb``."""

    run: Run
    usage: dict[str, dict[str, float]]


#: ``run_loop(tick_s, seconds, with_keys)`` runs the real loop.
RunLoop = Callable[[float, float, bool], LoopRun]


def measure(
    run_loop: RunLoop,
    peers: Sequence[Peer],
    tick_s: float,
    seconds: float,
    runs: int,
    curve: bool,
    say: Callable[[str], None],
) -> tuple[Result, dict[str, Samples]]:
    """Give each loop ``seconds`` in all, in ``runs`` turns. Return the result and every loop's samples."""
    labels = {OURS: "coldloop, whole loop"} | ({OURS_WITH_KEYS: "coldloop, with CURVE"} if curve else {})
    turns: dict[str, list[Samples]] = {key: [] for key in (*labels, *(peer.key for peer in peers))}
    ours: list[LoopRun] = []
    stages: list[dict[str, Floats]] = []
    for turn in range(1, runs + 1):
        for key, label in labels.items():
            say(f"Run {turn} of {runs}: {label}")
            done = run_loop(tick_s, seconds / runs, key == OURS_WITH_KEYS)
            if flaw := flaw_of(done.run):
                raise RunAborted(flaw)
            split = stages_of(done.run.data, tick_s * 1e6)
            turns[key].append({"jitter_us": split["wake_up"], "round_trip_us": split["loop_latency"]})
            if key == OURS:
                ours.append(done)
                stages.append(split | {"catch_up": done.run.data["catch_up_us"]})
        setup = ours[-1].run.header.setup
        for peer in peers:
            say(f"Run {turn} of {runs}: {peer.label}")
            turns[peer.key].append(peer.measure(setup.tick_ns, setup.ticks))

    labels |= {peer.key: peer.label for peer in peers}
    pooled = {key: _pool(samples) for key, samples in turns.items()}
    header = ours[0].run.header
    result: Result = {
        "format": RESULT_FORMAT,
        "tick_us": header.setup.tick_ns / 1e3,
        "seconds": seconds,
        "runs": runs,
        "hosts": {"plant": header.plant_host, "ecu": header.ecu.host},
        "ticks": _count_ticks([done.run for done in ours]),
        "stages_us": {name: statistics_of(samples) for name, samples in _pool(stages).items()},
        "usage": {
            role: {name: median(done.usage[role][name] for done in ours) for name in figures}
            for role, figures in ours[0].usage.items()
            if all(role in done.usage for done in ours)
        },
        "loops": {key: _describe(labels[key], turns[key], pooled[key], tick_s) for key in turns},
        "ratios": {key: _ratios(turns[OURS], turns[key]) for key in (BASELINE, "cyclictest", "c") if key in turns},
    }
    if curve:
        result["curve_ratios"] = _ratios(turns[OURS_WITH_KEYS], turns[OURS])
    return result, {labels[key]: samples for key, samples in pooled.items()}


def search(run_loop: RunLoop, seconds: float, say: Callable[[str], None]) -> Result:
    """Try each tick of a fixed ladder. One stall can fail any of them, so none is passed over."""
    tried: list[Result] = []
    for tick_s in SEARCH_TICKS_S:
        say(f"Trying a tick of {tick_s * 1e3:g} ms")
        try:
            run = run_loop(tick_s, seconds, False).run
        except InputError as refusal:  # As by a board whose line is too slow for this tick.
            unrun = {"expected": round(seconds / tick_s), "recorded": 0, "missed": 0, "missed_share": None}
            tried.append({"tick_us": tick_s * 1e6, **unrun, "holds": False, "reason": str(refusal)})
            continue
        ticks = _count_ticks([run])
        holds = ticks["recorded"] == ticks["expected"] and ticks["missed_share"] <= HOLDS_MISSED
        tried.append({"tick_us": tick_s * 1e6, **ticks, "holds": holds, "reason": run.ending.reason})
    return {"shortest_tick_us": min((row["tick_us"] for row in tried if row["holds"]), default=None), "tried": tried}


def _count_ticks(runs: Sequence[Run]) -> dict[str, Any]:
    expected, recorded = sum(run.header.setup.ticks for run in runs), sum(len(run.data["tick"]) for run in runs)
    missed = sum(int(run.data["missed"].sum()) for run in runs)
    return {"expected": expected, "recorded": recorded, "missed": missed, "missed_share": missed / max(recorded, 1)}


def _pool(turns: Sequence[Samples]) -> Samples:
    return {name: np.concatenate([turn[name] for turn in turns]) for name in turns[0]}


def _describe(label: str, turns: Sequence[Samples], pooled: Samples, tick_s: float) -> dict[str, Any]:
    loop: dict[str, Any] = {"label": label, **{name: statistics_of(samples) for name, samples in pooled.items()}}
    if "jitter_us" in pooled:
        loop["over_a_tick_share"] = float((sum(pooled.values()) > np.float64(tick_s * 1e6)).mean())
    return loop | {"runs": [{name: statistics_of(samples) for name, samples in turn.items()} for turn in turns]}


def _ratios(ours: Sequence[Samples], theirs: Sequence[Samples]) -> dict[str, float | None]:
    """Each ratio is taken within a run, and the median of the runs is given."""
    ratios: dict[str, float | None] = {}
    for name, at in (("round_trip", "p50"), ("round_trip", "p99"), ("jitter", "p99")):
        if (key := f"{name}_us") in theirs[0]:
            pairs = [(statistics_of(a[key])[at], statistics_of(b[key])[at]) for a, b in zip(ours, theirs, strict=True)]
            shares = [a / b for a, b in pairs if a is not None and b]
            ratios[f"{name}_{at}"] = median(shares) if shares else None
    return ratios
