"""Percentiles, and the latency of ticks that got no answer."""

import math
from collections.abc import Mapping

import numpy as np

from coldloop._base.arrays import Floats

STATISTICS = {"p50": 50, "p99": 99, "max": 100}


def percentile(samples: Floats, percent: float) -> float:
    """Return the smallest sample that at least this share of the samples do not exceed."""
    rank = max(math.ceil(round(len(samples) * percent / 100, 6)), 1)
    return float(np.partition(samples, rank - 1)[rank - 1])


def statistics_of(samples: Floats) -> dict[str, float | None]:
    """The percentiles of the finite samples, and how many those are."""
    samples = samples[np.isfinite(samples)]
    figures = {name: percentile(samples, share) if len(samples) else None for name, share in STATISTICS.items()}
    return {**figures, "samples": len(samples)}


def waited_us(data: Mapping[str, Floats], tick_us: float) -> Floats:
    """Each tick's loop latency. One with no command of its own waited for the next that came, or for the end."""
    latency_us = data["loop_latency_us"]
    if (answered := np.isfinite(latency_us)).all():
        return latency_us
    sampled_us = data["tick"] * tick_us + data["jitter_us"]
    arrived_us = np.where(answered, sampled_us + latency_us, np.inf)
    next_arrival_us = np.minimum.accumulate(arrived_us[::-1])[::-1]
    next_arrival_us[np.isinf(next_arrival_us)] = max((data["tick"][-1] + 1) * tick_us, sampled_us[-1])
    return np.where(answered, latency_us, np.maximum(next_arrival_us - sampled_us, 0))
