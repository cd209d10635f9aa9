"""Runs coldloop's loop and its peers in turn, and reduces their samples to the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError, RunAborted
from coldloop._results.reader import Run
from coldloop._results.verdict import flaw_of
from coldloop.bench.budget import stages_of, statistics_of
from coldloop.bench.peers import BASELINE, FLOOR, Peer, Samples
from coldloop.protocol.messages import Transport

RESULT_FORMAT = 1
OURS, _WITH_KEYS = "coldloop", "_curve"
_TRANSPORTS: dict[Transport, str] = {"zeromq": "ZeroMQ", "udp": "UDP"}
_YARDSTICKS = (BASELINE, FLOOR, "cyclictest", "c")
SEARCH_TICKS_S = (0.02, 0.01, 0.005, 0.002, 0.001, 0.0005, 0.00025)
#: The largest share of missed ticks at which a tick still holds.
HOLDS_MISSED = 0.001
Result = dict[str, Any]


@dataclass(frozen=True)
class LoopRun:
    """One real-time run, and for each local process its ``cpu_share`` and ``peak_mb``."""

    run: Run
    usage: dict[str, dict[str, float]]


class Variant(NamedTuple):
    """One way to run coldloop's own loop."""

    key: str
    transport: Transport
    has_keys: bool

    @property
    def label(self) -> str:
        """What tables and plots call it."""
        return f"coldloop over {_TRANSPORTS[self.transport]}{', with keys' if self.has_keys else ''}"


#: ``run_loop(tick_s, seconds, variant)`` runs the real loop.
RunLoop = Callable[[float, float, Variant], LoopRun]


def variants_of(transport: Transport, with_other: bool, with_keys: bool) -> list[Variant]:
    """The loops to measure. The first is the scenario's own, to which the budget's limits apply."""
    keys = {transport: OURS} | {other: f"{OURS}_{other}" for other in _TRANSPORTS if with_other and other != transport}
    return [
        Variant(key + _WITH_KEYS * has_keys, way, has_keys)
        for way, key in keys.items()
        for has_keys in (False, True)[: 1 + with_keys]
    ]


def measure(
    run_loop: RunLoop,
    variants: Sequence[Variant],
    peers: Sequence[Peer],
    tick_s: float,
    seconds: float,
    runs: int,
    say: Callable[[str], None],
) -> tuple[Result, dict[str, Samples]]:
    """Give each loop ``seconds`` in all, in ``runs`` turns. Return the result and every loop's samples."""
    labels = {variant.key: variant.label for variant in variants} | {peer.key: peer.label for peer in peers}
    turns: dict[str, list[Samples]] = {key: [] for key in labels}
    ours: dict[str, list[LoopRun]] = {variant.key: [] for variant in variants}
    notes = []
    for turn in range(1, runs + 1):
        for variant in (variant for variant in variants if variant.key in ours):
            say(f"Run {turn} of {runs}: {variant.label}")
            done = run_loop(tick_s, seconds / runs, variant)
            if (fallback := _fallback_of(done.run, variant)) and variant.transport == variants[0].transport:
                raise RunAborted(fallback)
            if fallback:
                notes.append(f"{variant.label} is left out. {fallback}")
                del ours[variant.key], turns[variant.key]
                continue
            if flaw := flaw_of(done.run):
                raise RunAborted(flaw)
            split = _stages(done.run)
            turns[variant.key].append({"jitter_us": split["wake_up"], "round_trip_us": split["loop_latency"]})
            ours[variant.key].append(done)
        header = ours[OURS][0].run.header
        for peer in peers:
            say(f"Run {turn} of {runs}: {peer.label}")
            turns[peer.key].append(peer.measure(header.setup.tick_ns, header.setup.ticks))

    pooled = {key: _pool(samples) for key, samples in turns.items()}
    loops = {key: _describe(labels[key], turns[key], pooled[key], tick_s) for key in turns}
    for peer in (peer for peer in peers if peer.skips):
        loops[peer.key]["over_a_tick_share_with_skipped"] = share_with_skipped(pooled[peer.key]["jitter_us"], tick_s)
    for key, done_runs in ours.items():
        loops[key] |= _budget_of(done_runs)
        loops[key]["ratios"] = {peer: _ratios(turns[key], turns[peer]) for peer in _YARDSTICKS if peer in turns}
    result: Result = {
        "format": RESULT_FORMAT,
        "tick_us": header.setup.tick_ns / 1e3,
        "seconds": seconds,
        "runs": runs,
        "hosts": {"plant": header.plant_host, "ecu": header.ecu.host},
        **{name: loops[OURS][name] for name in ("transport", "ticks", "stages_us", "usage", "ratios")},
        "loops": loops,
        "notes": notes,
    }
    if OURS + _WITH_KEYS in turns:
        result["curve_ratios"] = _ratios(turns[OURS + _WITH_KEYS], turns[OURS])
    return result, {labels[key]: samples for key, samples in pooled.items()}


def _fallback_of(run: Run, variant: Variant) -> str:
    """A figure must never stand under the name of a transport that did not carry the run."""
    return "" if run.header.setup.transport == variant.transport else " ".join(run.header.brief.notes)


def _stages(run: Run) -> dict[str, Floats]:
    return stages_of(run.data, run.header.setup.tick_ns / 1e3) | {"catch_up": run.data["catch_up_us"]}


def _budget_of(ours: Sequence[LoopRun]) -> Result:
    stolen = [share for done in ours if (share := done.run.ending.stolen_share) is not None]
    return {
        "stolen_share": fmean(stolen) if stolen else None,
        "transport": ours[0].run.header.setup.transport,
        "ticks": _count_ticks([done.run for done in ours]),
        "stages_us": {name: statistics_of(us) for name, us in _pool([_stages(done.run) for done in ours]).items()},
        "usage": {
            role: {name: median(done.usage[role][name] for done in ours) for name in figures}
            for role, figures in ours[0].usage.items()
            if all(role in done.usage for done in ours)
        },
    }


def search(run_loop: RunLoop, variant: Variant, seconds: float, say: Callable[[str], None]) -> Result:
    """Try each tick of a fixed ladder. One stall can fail any of them, so none is passed over."""
    tried: list[Result] = []
    for tick_s in SEARCH_TICKS_S:
        say(f"Trying a tick of {tick_s * 1e3:g} ms")
        try:
            run = run_loop(tick_s, seconds, variant).run
        except InputError as refusal:  # As by a board whose line is too slow for this tick.
            unrun = {"expected": round(seconds / tick_s), "recorded": 0, "missed": 0, "missed_share": None}
            tried.append({"tick_us": tick_s * 1e6, **unrun, "holds": False, "reason": str(refusal)})
            continue
        if fallback := _fallback_of(run, variant):
            raise RunAborted(fallback)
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


def share_with_skipped(late_us: Floats, tick_s: float) -> float:
    """The share of all due wake-ups that were over a tick late. One that is so by n ticks stands for n of them."""
    skipped = float((np.maximum(late_us, 0) // (tick_s * 1e6)).sum())
    return skipped / (len(late_us) + skipped)


def _ratios(ours: Sequence[Samples], theirs: Sequence[Samples]) -> dict[str, float | None]:
    """Each ratio is taken within a run, and the median of the runs is given."""
    ratios: dict[str, float | None] = {}
    for name, at in (("round_trip", "p50"), ("round_trip", "p99"), ("jitter", "p99")):
        if (key := f"{name}_us") in theirs[0]:
            pairs = [(statistics_of(a[key])[at], statistics_of(b[key])[at]) for a, b in zip(ours, theirs, strict=True)]
            shares = [a / b for a, b in pairs if a is not None and b]
            ratios[f"{name}_{at}"] = median(shares) if shares else None
    return ratios
