"""Faults that have a memory: lag, dead time, rate limit and backlash. They act at every step of the plant.

Two functions stand in for the plant's own, and call them. So a run without such a fault neither compiles nor runs any
of this. All the faults of a signal that has one are applied here, which keeps them in the scenario's order.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from coldloop._base.arrays import Floats, Integers, Record
from coldloop._base.jit import address_of, call, inner, view
from coldloop.adc.table import MAX_SIGNALS
from coldloop.plant_server.plant import ALLOWED, TAKEN, Plant
from coldloop.plant_server.rig import faults
from coldloop.plant_server.rig.faults import ACTUATOR_STEPS, BACKLASH, DEAD_TIME, FAULT, LAG, RATE_LIMIT, SENSOR_STEPS
from coldloop.plant_server.rig.stepping import as_actuated
from coldloop.protocol.messages import Setup

_HEAD = np.dtype(
    [(name, "i8") for name in ("step_address", "observe_address", "plant_memory", "steps_per_tick")]
    + [(name, "i8") for name in ("actuators", "sensors", "outputs", "faults_end", "numbers_at", "numbers_end")]
    + [("step", "i8"), ("sensed_step", "i8"), ("sources", "i8", (MAX_SIGNALS,))]
    + [(name, "f8", (MAX_SIGNALS,)) for name in ("lows", "highs", "are_whole", "actuals", "sensed")]
)
#: The memory holds the head, then the faults from this one on, then numbers: the plant's outputs, and each history.
_FIRST_FAULT = -(-_HEAD.itemsize // FAULT.itemsize)


class Mounting(NamedTuple):
    """How the rig reaches its plant."""

    step_address: int
    observe_address: int
    memory: Record
    faults: Record
    #: The rig's outputs for the actuators, and what the plant gets of them.
    inputs: Floats
    actuals: Floats
    #: What the observe function writes, and where each sensor is in that.
    outputs: Floats
    sensor_sources: Integers


def mount(plant: Plant, table: Record, setup: Setup) -> Mounting:
    """Return the plant as it is, unless a fault of the table must act between its steps."""
    names = {quantity.name: index for index, quantity in enumerate((*plant.outputs, *plant.details))}
    sources = np.array([names[sensor.name] for sensor in setup.signals.sensors], np.int64)
    inputs, outputs, actuators = plant.initial_inputs.copy(), np.zeros(len(names)), setup.signals.actuators
    if not len(table) or table["kind"].max() < LAG:
        memory = plant.memory.view(np.uint8)
        return Mounting(plant.step_address, plant.observe_address, memory, table, inputs, inputs, outputs, sources)

    numbers_at = (_FIRST_FAULT + len(table)) * FAULT.itemsize // 8
    numbers_end = numbers_at + _prepare(table, setup, len(names))
    memory = np.full(numbers_end, 0.0).view(np.uint8)  # Written now, so that no tick meets a page fault.
    head, placed = memory[: _HEAD.itemsize].view(_HEAD)[0], memory[: 8 * numbers_at].view(FAULT)[_FIRST_FAULT:]
    placed[:] = table
    head["step_address"], head["observe_address"] = plant.step_address, plant.observe_address
    head["plant_memory"], head["steps_per_tick"] = plant.memory.ctypes.data, setup.tick_ns // setup.step_ns
    head["faults_end"], head["actuators"], head["outputs"] = _FIRST_FAULT + len(table), len(actuators), len(names)
    head["numbers_at"], head["numbers_end"], head["sensed_step"] = numbers_at, numbers_end, -1
    head["lows"][: len(actuators)] = [signal.low for signal in actuators]
    head["highs"][: len(actuators)] = [signal.high for signal in actuators]
    head["are_whole"][: len(actuators)] = [signal.is_whole for signal in actuators]
    actuals = head["actuals"][: len(actuators)]
    actuals[:] = inputs
    if (table["place"] == SENSOR_STEPS).any():
        head["sensors"], head["sources"][: len(sources)] = len(sources), sources
        outputs, sources = np.zeros(len(names) + len(sources)), len(names) + np.arange(len(sources))
    return Mounting(address_of(_step), address_of(_observe), memory, placed, inputs, actuals, outputs, sources)


def _prepare(table: Record, setup: Setup, numbers: int) -> int:
    """Work out each fault's constants for one step. Histories follow so many numbers; return the count with them."""
    step_ns, signals = setup.step_ns, {SENSOR_STEPS: setup.signals.sensors, ACTUATOR_STEPS: setup.signals.actuators}
    for fault in table:
        if fault["kind"] == LAG:
            steps = max(fault["amount"] * 1e9 / step_ns, 1e-300)
            fault["share"] = -math.expm1(-1 / steps)
            # An actuator's input is held through a step, and a sensor's is taken to move straight from end to end.
            fault["slope_share"] = 1 - steps * fault["share"] if fault["place"] == SENSOR_STEPS else fault["share"]
        elif fault["kind"] == DEAD_TIME:
            steps, rest_ns = divmod(int(fault["amount"]), step_ns)
            if rest_ns and signals[fault["place"]][fault["index"]].is_whole:
                steps, rest_ns = steps + 1, 0  # A gear has no values between its steps.
            fault["share"], fault["history_at"], fault["history_length"] = rest_ns / step_ns, numbers, steps + 2
            numbers += steps + 2
        elif fault["kind"] == RATE_LIMIT:
            fault["share"] = float(fault["amount"]) * (step_ns / 1e9)
    return numbers


@inner
def _delayed(fault: Record, history: Floats, count: int, value: float) -> float:
    """Between two steps it interpolates. Before the run, the signal was as at its start."""
    length = len(history)
    history[count % length] = value
    newer, older = history[max(count - length + 2, 0) % length], history[max(count - length + 1, 0) % length]
    return float(newer + fault.share * (older - newer) if fault.share else newer)


@inner
def _followed(fault: Record, value: float) -> float:
    last = fault.last_output
    if fault.kind == LAG:
        return float(last + fault.share * (fault.last_input - last) + fault.slope_share * (value - fault.last_input))
    if fault.kind == BACKLASH:
        return float(min(max(last, value - fault.amount / 2), value + fault.amount / 2))
    return float(min(max(value, last - fault.share), last + fault.share))


@inner
def _pass_through(table: Record, numbers: Floats, place: int, tick: int, count: int, values: Floats) -> None:
    """Take the signals' ``count``-th values. A fault that is off follows its input, so that it starts from there."""
    for fault in table:
        if fault.place != place:
            continue
        value = result = values[fault.index]
        if fault.kind == DEAD_TIME:
            result = _delayed(fault, numbers[fault.history_at : fault.history_at + fault.history_length], count, value)
        elif fault.kind < LAG:
            result = faults.distorted(fault, tick, value) if fault.active else value
        elif count > 0 and math.isfinite(fault.last_output):
            result = _followed(fault, value)
        fault.last_input = value
        values[fault.index] = fault.last_output = result if fault.active else value


@inner
def _sense(head: Record, table: Record, numbers: Floats, outputs: Floats) -> None:
    if head.sensed_step < head.step:
        head.sensed_step = head.step
        for i in range(head.sensors):
            head.sensed[i] = outputs[head.sources[i]]
        _pass_through(table, numbers, SENSOR_STEPS, head.step // head.steps_per_tick, head.step, head.sensed)


@inner
def _actuate(head: Record, table: Record, numbers: Floats, inputs: Floats) -> None:
    # The first inputs go through once before the first step, so that even a command at step 0 starts from them.
    for count in range(head.step + 1 if head.step else 0, head.step + 2):
        for i in range(len(inputs) if count else 0):
            head.actuals[i] = inputs[i]
        _pass_through(table, numbers, ACTUATOR_STEPS, head.step // head.steps_per_tick, count, head.actuals)
    for i in range(len(inputs)):
        head.actuals[i] = as_actuated(head.actuals[i], head.lows[i], head.highs[i], head.are_whole[i] != 0)


@inner
def _take_step(head: Record, table: Record, numbers: Floats, inputs: Floats, steps: Integers) -> int:
    if head.sensors and head.sensed_step < head.step:
        failure = call(head.observe_address, head.plant_memory, head.actuals, numbers, 0, 0, 0)
        if failure:
            steps[TAKEN] = 0
            return failure
        _sense(head, table, numbers, numbers)
    _actuate(head, table, numbers, inputs)
    steps[ALLOWED] = 1
    head.step += 1
    return call(head.step_address, head.plant_memory, head.actuals, steps, 0, 0, 0)


def _step(memory: Any, inputs: Any, steps: Any) -> int:
    head = view(memory, 1, _HEAD)[0]
    table, numbers = view(memory, head.faults_end, FAULT)[_FIRST_FAULT:], view(memory, head.numbers_end, np.float64)
    return _take_step(
        head, table, numbers[head.numbers_at :], view(inputs, head.actuators, np.float64), view(steps, 2, np.int64)
    )


def _observe(memory: Any, _inputs: Any, values: Any) -> int:
    head = view(memory, 1, _HEAD)[0]
    table, numbers = view(memory, head.faults_end, FAULT)[_FIRST_FAULT:], view(memory, head.numbers_end, np.float64)
    outputs = view(values, head.outputs + head.sensors, np.float64)
    failure = call(head.observe_address, head.plant_memory, head.actuals, outputs, 0, 0, 0)
    _sense(head, table, numbers[head.numbers_at :], outputs)
    for i in range(head.sensors):
        outputs[head.outputs + i] = head.sensed[i]
    return failure
