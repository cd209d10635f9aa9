"""Reads from a reference's column whether it steps at a tick, where to, and for how long."""

from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.over_time.evidence import Flags, first_of

#: On a moving reference, a change is a step if it is so many times those of the ticks beside it.
_SUDDEN = 10
#: The longest preview that a controller can have, and the share of a step by which a signal must move in a tick of it.
_PREVIEW_TICKS, _SMALLEST_MOVE = 100, 1e-4


class Course(NamedTuple):
    """Where the target is bound for at each tick of a response, and the size of its step: zero if it made none."""

    targets: Floats
    jump: float


def course_of(reference: Floats, first: int, until_it_moves: bool) -> Course:
    """A step may show at its own tick or the next, and may be a ramp from one level to another. A wave is neither."""
    padded = np.concatenate((np.repeat(reference[:1], 2), reference))[first:]
    was_level, before, targets = padded[0] == padded[1], padded[1], padded[2:].copy()
    changes = np.diff(padded)  # Into the tick before the first, into the first, and so on.
    # Two equal samples may be the crest of a wave, so it takes three to be level.
    is_level = (targets[:-2] == targets[1:-1]) & (targets[1:-1] == targets[2:])
    level_from, jump = first_of(is_level), 0.0
    if was_level and level_from is not None and _goes_one_way(changes[1 : level_from + 2]):
        targets[:level_from] = targets[level_from]
        jump = float(targets[0] - before)
    elif (late := first_of(_are_sudden(changes[:4]))) is not None:
        targets[:late] = targets[late]
        jump = float(changes[late + 1])
    if until_it_moves and level_from is not None:
        moved = first_of(np.isfinite(targets[level_from:]) & (targets[level_from:] != targets[level_from]))
        targets = targets if moved is None else targets[: level_from + moved]
    return Course(targets, jump)


def head_start_of(errors: Floats, jump: float) -> Floats:
    """A controller with preview leaves the old reference before it steps. Return how far it has gone at each tick.

    The errors are those before the step. The result begins with a zero, which is all that it has without preview.
    """
    errors = errors[-_PREVIEW_TICKS - 1 :]
    moves = np.diff(errors)
    if not jump or not len(moves):
        return np.zeros(1)
    is_leaving = (moves * np.sign(errors[-1]) > _SMALLEST_MOVE * abs(jump)) & (np.abs(errors[1:]) > np.abs(errors[:-1]))
    still = np.flatnonzero(~is_leaving)
    errors = errors[still[-1] + 1 :] if len(still) else errors
    return errors - float(errors[0])


def _goes_one_way(changes: Floats) -> bool:
    return bool((changes >= 0).all() or (changes <= 0).all())


def _are_sudden(changes: Floats) -> Flags:
    sizes: Floats = np.abs(changes)
    beside: Floats = np.maximum(sizes[:-2], sizes[2:])
    return sizes[1:-1] > _SUDDEN * beside
