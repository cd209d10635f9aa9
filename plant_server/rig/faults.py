"""Injected faults.

Each random draw is a function of the seed, the fault's name and the tick alone. So every mode sees the same
faults whatever the order in which frames arrive, and adding one fault does not change another.
"""

import math
import zlib
from collections.abc import Mapping
from typing import get_args

import numpy as np

from coldloop._base.arrays import Floats, Record, doubles
from coldloop._base.jit import inner
from coldloop._base.random_numbers import uniform
from coldloop.plant_server.plan import FaultKind, Plan

_KINDS: tuple[str, ...] = get_args(FaultKind)
_MEMORYLESS = _KINDS.index("lag")
DELAY, JITTER, LOSS, BURST, DUPLICATE, REORDER, OUTAGE, NOISE, OFFSET, GAIN, STUCK, DROPOUT, STEP = range(_MEMORYLESS)
#: These have a memory. See `coldloop.plant_server.rig.dynamics`.
LAG, DEAD_TIME, RATE_LIMIT, BACKLASH = range(_MEMORYLESS, len(_KINDS))
#: Where a fault acts: bits, so that a link fault can have both directions.
TO_ECU, TO_PLANT, SENSOR, ACTUATOR, PARAMETER = 1, 2, 4, 8, 16
#: In place of SENSOR and ACTUATOR, for all the faults of a signal that has one with a memory.
SENSOR_STEPS, ACTUATOR_STEPS = 32, 64
#: A fault's switch, if it is not 0 (off) or 1 (on).
BY_WINDOW = -1
_DIRECTIONS = {"sensors": TO_ECU, "commands": TO_PLANT, "both": TO_ECU | TO_PLANT}
_MEMORY = [
    ("was_active", "i8"),
    ("history_at", "i8"),
    ("history_length", "i8"),
    *doubles("share", "slope_share", "last_input", "last_output"),
]
FAULT = np.dtype(
    [(name, "i8") for name in ("kind", "place", "index", "first_tick", "end_tick", "stream", "switch", "active")]
    + doubles("amount", "probability", "held")
    + _MEMORY
)


def acts_between_steps(plan: Plan) -> bool:
    """Whether any of its faults must see each step of the plant as it is taken."""
    return any(_KINDS.index(fault.kind) >= LAG for fault in plan.faults)


def table_of(plan: Plan, parameters: Mapping[str, int]) -> Record:
    """Return the plan's faults in the form that the kernels take."""
    signals, rows = plan.setup.signals, []
    stepped = {fault.target for fault in plan.faults if _KINDS.index(fault.kind) >= LAG}
    places = {s.name: (SENSOR_STEPS if s.name in stepped else SENSOR, i) for i, s in enumerate(signals.sensors)}
    places |= {s.name: (ACTUATOR_STEPS if s.name in stepped else ACTUATOR, i) for i, s in enumerate(signals.actuators)}
    for fault in plan.faults:
        kind = _KINDS.index(fault.kind)
        if kind == STEP:
            place = PARAMETER, parameters[fault.target]
        else:
            place = places[fault.target] if kind >= NOISE else (_DIRECTIONS[fault.target], 0)
        stream = plan.seed ^ zlib.crc32(fault.name.lower().encode()) << 31
        amount = math.nan if fault.amount is None else fault.amount
        rows.append(
            (kind, *place, fault.first_tick, fault.end_tick, stream, BY_WINDOW, 0, amount, fault.probability, amount)
        )
    return np.array([row + (0,) * len(_MEMORY) for row in rows], FAULT)


@inner
def holder_of(faults: Record, parameter: int) -> int:
    """Which fault holds a parameter: of the steps on it that are in force, the last in the scenario; or -1."""
    holder = -1
    for i in range(len(faults)):
        if faults[i].kind == STEP and faults[i].active and faults[i].index == parameter:
            holder = i
    return holder


@inner
def switch_faults(faults: Record, tick: int, parameters: Floats, nominal: Floats) -> None:
    """Start and end faults for a tick. A step writes its parameter as it starts and as it ends."""
    for fault in faults:
        fault.was_active = fault.active
        fault.active = fault.first_tick <= tick < fault.end_tick if fault.switch == BY_WINDOW else fault.switch
        if not fault.active:
            fault.held = fault.amount
    for i in range(len(faults)):
        fault = faults[i]
        if fault.kind == STEP and fault.active != fault.was_active:
            holder = holder_of(faults, fault.index)
            if holder <= i:
                parameters[fault.index] = nominal[fault.index] if holder < 0 else faults[holder].amount


@inner
def distorted(fault: Record, tick: int, value: float) -> float:
    """What a signal's fault, of a kind with no memory, makes of a value."""
    if fault.kind == NOISE:  # Box and Muller's normal deviate.
        radius = math.sqrt(-2.0 * math.log(1.0 - uniform(fault.stream, tick, 0)))
        value += fault.amount * radius * math.cos(2.0 * math.pi * uniform(fault.stream, tick, 1))
    elif fault.kind == OFFSET:
        value += fault.amount
    elif fault.kind == GAIN:
        value *= fault.amount
    elif fault.kind == STUCK:
        if math.isnan(fault.held):
            fault.held = value
        value = fault.held
    elif uniform(fault.stream, tick, 0) < fault.probability:
        value = fault.amount
    return value


@inner
def distort(faults: Record, place: int, tick: int, values: Floats) -> None:
    """Apply the active faults of the SENSOR or ACTUATOR signals, in the scenario's order."""
    for fault in faults:
        if fault.active and fault.place == place:
            values[fault.index] = distorted(fault, tick, values[fault.index])


@inner
def copies(faults: Record, active: Floats, direction: int, tick: int) -> int:
    """How many copies of a tick's frame get through: 0, 1 or 2. ``active`` marks that tick's faults."""
    count = 1
    for i in range(len(faults)):
        fault = faults[i]
        if not active[i] or not fault.place & direction:
            continue
        if fault.kind == DUPLICATE:
            count = 2 if uniform(fault.stream, tick, direction) < fault.probability else count
        elif fault.kind == LOSS or fault.kind == OUTAGE:
            if uniform(fault.stream, tick, direction) < fault.probability:
                return 0
        elif fault.kind == BURST:
            for began in range(max(tick - int(fault.amount) + 1, 0), tick + 1):
                if uniform(fault.stream, began, direction) < fault.probability:
                    return 0
    return count


@inner
def added_delay_ns(faults: Record, active: Floats, tick: int) -> int:
    """What is added to a tick's round trip."""
    added_ns = 0
    for i in range(len(faults)):
        fault = faults[i]
        if active[i] and fault.kind == JITTER:
            added_ns += int(fault.amount * uniform(fault.stream, tick, 0))
        elif active[i] and (fault.kind == DELAY or fault.kind == REORDER):
            added_ns += int(fault.amount) if uniform(fault.stream, tick, 0) < fault.probability else 0
    return added_ns
