"""Runs whose columns a test supplies, and the verdicts on them."""

from dataclasses import replace
from functools import cache

import numpy as np

from coldloop._run.offline import run_in_memory
from coldloop._scenario.requirements.on_a_run import judge_table
from coldloop.protocol.messages import Ending
from tests.support import job_of

TICK_S = 0.02


@cache
def _real_run():
    return run_in_memory(job_of({"run.duration_s": 0.1, "run.settle_s": 0}))


def times_of(ticks):
    return np.arange(ticks) * 20_000_000 / 1e9


def run_with(**columns):
    """A whole run of the engine. Every other column keeps its first value, so ``afr`` has a level reference."""
    real, ticks = _real_run(), len(next(iter(columns.values())))
    data = {name: np.full(ticks, values[0]) for name, values in real.data.items()}
    data |= {"tick": np.arange(ticks, dtype=float), "time_s": times_of(ticks)}
    data |= {name: np.array(values, float) for name, values in columns.items()}
    header = real.header.model_copy(update={"setup": real.header.setup.model_copy(update={"ticks": ticks})})
    return replace(real, header=header, data=data, ending=Ending(completed=True, ticks=ticks))


def verdict_on(run, **table):
    (verdict,) = judge_table(run, {"r": table})
    return verdict
