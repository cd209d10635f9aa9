"""Checks windows at the plant's steps between two ticks, and notes what it finds in the earlier tick's row."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from coldloop._base.arrays import Floats, Record
from coldloop._base.jit import inner
from coldloop.plant_server.plan import Plan, Stimulus
from coldloop.plant_server.rig.state import WINDOW, RigState
from coldloop.plant_server.rig.stimuli import profile_at
from coldloop.protocol.read_back import NOT_FINITE, WINDOW_FIELDS

_WORST, _WORST_STEP, _FIRST, _FIRST_STEP = range(_FIELDS := len(WINDOW_FIELDS))
#: Where a window finds a value. Without a ``minus``, that is nowhere.
_NOWHERE, _PLANT, _REFERENCE = range(3)


def windows_of(plan: Plan, outputs: Sequence[str], parameters: Mapping[str, int]) -> tuple[Record, list[int]]:
    """Return the plan's windows for the kernels, and the plant's values that they watch.

    Those are counted through its outputs and then its parameters. ``parameters`` has each one's index, by its column.
    """
    own = {name: index for index, name in enumerate(outputs)} | {n: len(outputs) + i for n, i in parameters.items()}
    references = {p.name: index for index, p in enumerate(plan.profiles) if not isinstance(p, Stimulus)}
    watched, rows = dict[int, int](), []

    def place(name: str | None) -> tuple[int, int]:
        if name in own:
            return _PLANT, watched.setdefault(own[name], len(watched))
        return (_REFERENCE, references[name]) if name in references else (_NOWHERE, 0)

    for window in plan.windows:
        is_known = all(name in own or name in references for name in filter(None, (window.signal, window.minus)))
        limits = -math.inf if window.min is None else window.min, math.inf if window.max is None else window.max
        places = tuple(zip(place(window.signal), place(window.minus), strict=True))
        rows.append((*places, window.first_step, window.last_step if is_known else -1, False, *limits))
    return np.array(rows, WINDOW), list(watched)


@inner
def _value(rig: RigState, source: int, index: int, step: int, watched: Floats) -> float:
    if source == _REFERENCE:
        return profile_at(rig, index, step * rig.core[0].step_ns / 1e9, rig.profiles[index].setting)
    return float(watched[index]) if source == _PLANT else 0.0


@inner
def check_windows(rig: RigState, step: int, watched: Floats) -> None:
    """Take the watched values as they were before a step."""
    core = rig.core[0]
    for i in range(len(rig.windows)):
        window = rig.windows[i]
        if not window.first_step <= step <= window.last_step:
            continue
        value = _value(rig, window.sources[0], window.indices[0], step, watched)
        value -= _value(rig, window.sources[1], window.indices[1], step, watched)
        value = value if math.isfinite(value) else NOT_FINITE
        found = rig.rows[core.tick % len(rig.rows), core.windows_at + _FIELDS * i :]
        excess, worst = max(value - window.high, window.low - value), found[_WORST]
        if worst != NOT_FINITE and (value == NOT_FINITE or not excess <= max(worst - window.high, window.low - worst)):
            found[_WORST], found[_WORST_STEP] = value, step
        if excess > 0 and not window.is_broken:
            window.is_broken, found[_FIRST], found[_FIRST_STEP] = True, value, step


@inner
def is_in_a_window(rig: RigState) -> bool:
    """Whether any window has the present step."""
    for window in rig.windows:  # noqa: SIM110
        if window.first_step <= rig.core[0].step <= window.last_step:
            return True
    return False


@inner
def take_watched(rig: RigState, watched: Floats) -> None:
    """Write the watched values of the last observation."""
    count = rig.core[0].references_at - rig.core[0].outputs_at
    for i in range(len(rig.watched)):
        index = rig.watched[i]
        watched[i] = rig.outputs[index] if index < count else rig.parameter_values[index - count]
