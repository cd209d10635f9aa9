"""Reads from a reference's column whether it steps at a tick, where to, and for how long."""

from typing import NamedTuple

import numpy as np

from loop_base.arrays import Floats
from run_results.over_time.evidence import Flags, first_of

#: On a moving reference, a change is a step if it is so many times those of the ticks beside it.
_SUDDEN = 10


class Course(NamedTuple):
    """The target at each tick of a response, and the size of the reference's step, which is zero if it made none."""

    targets: Floats
    jump: float


def course_of(reference: Floats, first: int, until_it_moves: bool) -> Course:
    """A step may show at its own tick or the next, and may be a ramp from one level to another."""
    padded = np.concatenate((np.repeat(reference[:1], 2), reference))[first:]
    was_level, before, targets = padded[0] == padded[1], padded[1], padded[2:].copy()
    changes = np.diff(padded)  # Into the tick before the first, into the first, and so on.
    # Two equal samples may be the crest of a wave, so it takes three to be level.
    is_level = (targets[:-2] == targets[1:-1]) & (targets[1:-1] == targets[2:])
    level_from, jump = first_of(is_level), 0.0
    if was_level and level_from is not None:
        targets[:level_from] = targets[level_from]
        jump = float(targets[0] - before)
    elif (late := first_of(_are_sudden(changes[:4]))) is not None:
        targets[:late] = targets[late]
        jump = float(changes[late + 1])
    if until_it_moves and level_from is not None:
        moved = first_of(targets[level_from:] != targets[level_from])
        targets = targets if moved is None else targets[: level_from + moved]
    return Course(targets, jump)


def _are_sudden(changes: Floats) -> Flags:
    sizes: Floats = np.abs(changes)
    beside: Floats = np.maximum(sizes[:-2], sizes[2:])
    return sizes[1:-1] > _SUDDEN * beside
