"""Integrates several engines at once, in the lanes of the processor's vector unit.

One engine keeps the processor waiting, since each operation needs the last one's result. So in each tick the rigs only
note which inputs each step has, and then the steps of all are taken together. Each lane does the operations of a run on
its own, in their order, so its result is the same to the bit.
"""

import math
from dataclasses import replace
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats, Record
from coldloop._base.jit import address_of, call, inner, kernel, view
from coldloop._engine import equations, integrators
from coldloop._engine.equations import Inputs, Parameters, State
from coldloop._engine.signals import STALL_SPEED_RAD_S
from coldloop._run.closed_loop import run_ticks
from coldloop._scenario.tables import MAX_STEPS_PER_TICK
from coldloop.ecu_client.control_step import EcuState
from coldloop.plant_server.engine import MEMORY_FIELDS
from coldloop.plant_server.plant import ALLOWED, TAKEN, Plant
from coldloop.plant_server.rig.state import RigState

LANES = 4
#: For each lane: how long it runs, its commands' lag, and the engine's own step function.
PLAN = np.dtype([(name, "i8") for name in ("ticks", "lag_ns", "step_address")])
_STATES, _INPUTS, _ENGINE = len(State._fields), len(Inputs._fields), len(MEMORY_FIELDS)
_SPEED, _STEP_S = map(MEMORY_FIELDS.index, ("speed_rad_s", "step_s"))
#: A lane's memory is the engine's, then how many steps have been noted, then the inputs of each.
_COUNT, _NOTED = _ENGINE, _ENGINE + 1
_MEMORY = _NOTED + _INPUTS * MAX_STEPS_PER_TICK
#: The table has a number for each lane in each row: the engine's memory, a step's inputs, and the state after it.
_GIVEN, _AFTER = _ENGINE, _ENGINE + _INPUTS


def new_memory() -> tuple[Floats, Floats]:
    """A row for each lane, and the table."""
    return np.zeros((LANES, _MEMORY)), np.zeros((_AFTER + _STATES) * LANES)


def in_lane(engine: Plant, memory: Floats) -> Plant:
    """The engine as a lane's rig sees it. `run_lanes` takes its steps."""
    memory[:_ENGINE] = engine.parameters
    seen, own, step_address = memory[:_NOTED], memory[:_ENGINE], address_of(_note_steps)
    return replace(engine, memory=seen, parameters=own, parameter_values=own, step_address=step_address)


def _note_steps(memory: Any, inputs: Any, steps: Any) -> int:
    lane, given, counts = view(memory, _MEMORY, np.float64), view(inputs, _INPUTS, np.float64), view(steps, 2, np.int64)
    for step in range(int(lane[_COUNT]), int(lane[_COUNT]) + counts[ALLOWED]):
        for i in range(_INPUTS):
            lane[_NOTED + step * _INPUTS + i] = given[i]
    lane[_COUNT] += counts[ALLOWED]
    counts[TAKEN] = counts[ALLOWED]
    return 0


def _without_library_calls() -> Any:
    """Runge-Kutta on the engine's own equations, but NaN where they would call ``cos`` or ``exp``, which is rare.

    A loop with such a call in it is not made into vector code.
    """
    no_math = ModuleType("no_math")
    vars(no_math).update(pi=math.pi, cos=(not_a_number := inner(lambda _: math.nan)), exp=not_a_number)
    names = vars(equations) | vars(integrators) | {"math": no_math}
    for name, item in names.items():
        if isinstance(function := getattr(item, "__wrapped__", None), FunctionType):
            names[name] = inner(FunctionType(function.__code__, names))
    return names["runge_kutta"]


_runge_kutta = _without_library_calls()


@inner
def _at(table: Floats, row: int, lane: int) -> float:
    return float(table[np.uint64(row * LANES + lane)])


@inner
def _try_step(t: Floats) -> None:
    """The rows begin with the fields of `State`, and then those of `Parameters`."""
    for i in range(LANES):
        x = State(_at(t, 0, i), _at(t, 1, i), _at(t, 2, i), _at(t, 3, i), _at(t, 4, i), _at(t, 5, i))
        phi = _at(t, 6, i), _at(t, 7, i), _at(t, 8, i), _at(t, 9, i)
        p = Parameters(phi[0], phi[1], phi[2], phi[3], _at(t, 10, i), _at(t, 11, i) != 0, _at(t, 12, i), _at(t, 13, i))
        u = Inputs(_at(t, _GIVEN, i), _at(t, _GIVEN + 1, i), _at(t, _GIVEN + 2, i))
        x = _runge_kutta(x, u, p, _at(t, _STEP_S, i))
        for row in range(_STATES):
            t[np.uint64((_AFTER + row) * LANES + i)] = x[row]


@inner
def _keep_step(memory: Floats, table: Floats, lane: int, inputs: Floats, plan: Record) -> None:
    """Where the vector code has no ordinary result, the engine's own function takes the step."""
    is_ordinary = _at(table, _AFTER + _SPEED, lane) >= STALL_SPEED_RAD_S
    for row in range(_STATES):
        is_ordinary &= math.isfinite(_at(table, _AFTER + row, lane))
    if is_ordinary:
        for row in range(_STATES):
            memory[row] = _at(table, _AFTER + row, lane)
    elif call(plan.step_address, memory, inputs, 0):
        plan.ticks = memory[_COUNT] = 0
    for row in range(_STATES):
        table[row * LANES + lane] = memory[row]


@inner
def _take_steps(plans: Record, memory: Floats, table: Floats) -> None:
    steps = 0
    for lane in range(LANES):
        steps = max(steps, int(memory[lane, _COUNT]))
        for row in range(_ENGINE):
            table[row * LANES + lane] = memory[lane, row]
    for step in range(steps):
        at = _NOTED + step * _INPUTS
        for lane in range(LANES):
            for i in range(_INPUTS):
                table[(_GIVEN + i) * LANES + lane] = memory[lane, at + i]
        _try_step(table)
        for lane in range(LANES):
            if step < memory[lane, _COUNT]:
                _keep_step(memory[lane], table, lane, memory[lane, at:], plans[lane])


@kernel
def run_lanes(loops: tuple[tuple[RigState, EcuState], ...], plans: Record, memory: Floats, table: Floats) -> None:
    """Run each lane to its end. One that meets any fault is dropped, and its ``ticks`` become zero."""
    tick, is_going = 0, True
    while is_going:
        is_going = False
        for lane in range(LANES):
            memory[lane, _COUNT], plan = 0, plans[lane]
            if tick < plan.ticks:
                (rig, ecu), is_going = loops[lane], True
                if run_ticks(rig, ecu, tick, tick + 1, plan.lag_ns) or rig.core[0].fault:
                    plan.ticks = 0
        _take_steps(plans, memory, table)
        tick += 1
