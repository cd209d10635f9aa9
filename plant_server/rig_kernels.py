"""The compiled rules of the rig, shared by all three modes and by replay: step, sample, and take a command.

A command is not applied when it arrives: it is written into its tick's row with the step at which it
arrived, and `advance` applies it from there. So the plant need not wake for every step, and a run depends only
on the recorded words and steps.
"""

import math

import numpy as np

from adc.quantiser import dequantise, quantise
from loop_base.arrays import Floats, Record
from loop_base.jit import call, inner, kernel
from plant_server import columns, faults
from plant_server.columns import CMD_START_STEP, CMD_STEP, MISSED
from plant_server.rig_state import ABORT, HOLD, NEVER, TOO_MANY_LATE, RigState
from protocol.frames import PROBE, SENSORS
from protocol.references import reference_at

#: What `schedule` returns for a command that will not take effect.
LOST, TOO_OLD = -1, -2


@kernel
def oldest_open_tick(core: Record) -> int:
    """The oldest tick whose command may still take effect. Rows before it no longer change."""
    return int(max(core.applied_tick + 1, core.tick - core.answer_window_ticks))


@inner
def _put(values: Floats, row: Floats, at: int) -> None:
    for i in range(len(values)):
        row[at + i] = values[i]


@inner
def _take_newest_command(rig: RigState) -> None:
    """Put the newest due command in force. Older ones that are still on their way never take effect."""
    core = rig.core[0]
    for tick in range(core.tick, oldest_open_tick(core) - 1, -1):
        row = rig.rows[tick % len(rig.rows)]
        if math.isnan(row[CMD_STEP]) or (core.safe and row[MISSED]):
            continue
        due_step = int(max(row[CMD_STEP], row[CMD_START_STEP]))
        if due_step > core.step:
            core.next_event_step = min(core.next_event_step, due_step)
            continue
        words = row[core.command_words_at : core.command_words_at + len(rig.plan)]
        dequantise(rig.command_scales, words, rig.plan)
        row[columns.CMD_DELAY_S] = (core.step - tick * core.steps_per_tick) * core.step_ns / 1e9
        core.applied_tick, core.applied_step, core.safe = tick, core.step, False
        core.plan_step = core.step if row[CMD_START_STEP] < 0 else row[CMD_START_STEP]
        return


@inner
def _drive(rig: RigState) -> None:
    """Set the plant's inputs for this step, and find the next step at which they may change."""
    core, width = rig.core[0], len(rig.inputs)
    core.next_event_step = NEVER
    _take_newest_command(rig)
    last = len(rig.plan) // width - 1
    index = min((core.step - core.plan_step) // core.steps_per_tick, last)
    if index < last:
        core.next_event_step = min(core.next_event_step, core.plan_step + (index + 1) * core.steps_per_tick)
    _put(rig.safe_outputs if core.safe else rig.plan[index * width : (index + 1) * width], rig.inputs, 0)
    faults.distort(rig.faults, faults.ACTUATOR, core.tick, rig.inputs)
    for i in range(width):
        rig.inputs[i] = min(max(rig.inputs[i], rig.command_scales[i].low), rig.command_scales[i].high)


@kernel
def advance(rig: RigState, to_step: int) -> int:
    """Integrate up to a step. Return the fault code, after which the plant moves no more."""
    core = rig.core[0]
    core.in_plant = True
    while core.step < to_step and core.fault == 0:
        if core.next_event_step <= core.step:
            _drive(rig)
        core.fault = call(core.step_address, rig.memory, rig.inputs, rig.outputs, 0, 0, 0)
        core.step += 1
    core.in_plant = False
    return int(core.fault)


@inner
def _begin_tick(rig: RigState, tick: int) -> None:
    """Switch the faults, and apply the policy for late commands."""
    core = rig.core[0]
    if tick > 0:
        core.late_ticks = core.late_ticks + 1 if rig.rows[(tick - 1) % len(rig.rows), MISSED] else 0
    if core.late_policy != HOLD and core.late_ticks >= core.late_limit_ticks:
        core.safe = core.late_policy != ABORT
        core.fault = TOO_MANY_LATE if core.late_policy == ABORT else 0
    core.tick = tick
    if len(rig.faults) or core.safe:
        faults.switch_faults(rig.faults, tick, rig.parameters, rig.nominal_parameters)
        core.next_event_step = core.step


@inner
def _longest_lag_steps(rig: RigState, tick: int) -> int:
    """Of the commands that arrived during the last tick, how long the slowest took; or -1."""
    core = rig.core[0]
    for older in range(max(tick - core.answer_window_ticks, 0), tick):
        arrived_step = rig.rows[older % len(rig.rows), CMD_STEP]
        if 0 <= tick * core.steps_per_tick - arrived_step < core.steps_per_tick:
            return int(arrived_step) - older * int(core.steps_per_tick)
    return -1


@inner
def _open_row(rig: RigState, saturated: int) -> int:
    core, head = rig.core[0], rig.question.head[0]
    row = rig.rows[core.tick % len(rig.rows)]
    for column in range(len(row)):
        row[column] = math.nan
    row[columns.TIME_S], row[columns.TICK], row[MISSED] = head.time_ns / 1e9, core.tick, 1.0
    row[columns.SAFE], row[columns.SENSORS_SATURATED] = core.safe, saturated
    row[columns.APPLIED_TICK], row[columns.APPLIED_STEP] = head.applied_tick, head.applied_step
    row[columns.LAG_STEPS] = head.lag_steps
    _put(rig.outputs, row, core.outputs_at)
    _put(rig.inputs[: core.diagnostics_at - core.actuals_at], row, core.actuals_at)
    _put(rig.settings, row, core.settings_at)
    for i in range(len(rig.points.starts) - 1):
        row[core.references_at + i] = reference_at(rig.points, i, row[columns.TIME_S]) + rig.settings[i]
    for i in range(len(rig.faults)):
        row[core.faults_at + i] = rig.faults[i].active
    for i in range(len(rig.question.words)):
        row[core.sensor_words_at + i] = rig.question.words[i]
    row[columns.SENT] = faults.copies(rig.faults, row[core.faults_at :], faults.TO_ECU, core.tick)
    return int(row[columns.SENT])


@kernel
def sample(rig: RigState, tick: int, rehearsal: bool) -> int:
    """Fill in the question and, unless in rehearsal, open the tick's row. Return how many copies to send."""
    core, head = rig.core[0], rig.question.head[0]
    if tick == core.tick:
        return 1  # Lockstep asks again.
    if not rehearsal:
        _begin_tick(rig, tick)
        core.in_plant = True
        failure = call(core.observe_address, rig.memory, rig.inputs, rig.outputs, 0, 0, 0)
        core.fault, core.in_plant = core.fault or failure, False
    for i in range(len(rig.sensor_values)):
        rig.sensor_values[i] = rig.outputs[rig.sensor_sources[i]]
    if not rehearsal:
        faults.distort(rig.faults, faults.SENSOR, tick, rig.sensor_values)
    saturated = quantise(rig.sensor_scales, rig.sensor_values, rig.question.words)
    head.kind, head.tick = PROBE if rehearsal else SENSORS, tick
    head.time_ns = tick * core.steps_per_tick * core.step_ns
    head.applied_tick, head.applied_step = core.applied_tick, core.applied_step
    head.lag_steps = _longest_lag_steps(rig, tick)
    _put(rig.settings, rig.question.settings, 0)
    return 1 if rehearsal else _open_row(rig, saturated)


@inner
def decode_command(rig: RigState) -> bool:
    """Turn the answer's words into values. Return whether they fit the table."""
    return dequantise(rig.command_scales, rig.answer.words, rig.answer_values)


@inner
def accept(rig: RigState, arrived_step: int) -> None:
    """Write the decoded answer into its tick's row, from where it will take effect."""
    core, head = rig.core[0], rig.answer.head[0]
    row = rig.rows[head.tick % len(rig.rows)]
    row[CMD_STEP], row[CMD_START_STEP] = arrived_step, max(head.start_step, -1)
    row[MISSED] = arrived_step > (head.tick + 1) * core.steps_per_tick
    row[columns.ACTUATORS_SATURATED], row[columns.ECU] = head.saturated, core.ecu
    row[columns.ECU_COUNT], row[columns.ECU_HISTORY] = head.count, head.history
    _put(rig.answer_values[: len(rig.inputs)], row, core.commands_at)
    _put(rig.answer.diagnostics, row, core.diagnostics_at)
    for i in range(len(rig.answer.words)):
        row[core.command_words_at + i] = rig.answer.words[i]
    core.next_event_step = min(core.next_event_step, arrived_step)


@inner
def schedule(rig: RigState, lag_ns: int) -> int:
    """Pass the decoded answer, which came ``lag_ns`` after its tick's deadline, through the link's faults.

    Return the delay that they add to it, or LOST, or TOO_OLD.
    """
    core, tick = rig.core[0], rig.answer.head[0].tick
    if tick < oldest_open_tick(core) or lag_ns > core.max_age_ns:
        return TOO_OLD
    active = rig.rows[tick % len(rig.rows), core.faults_at :]
    if not faults.copies(rig.faults, active, faults.TO_PLANT, tick):
        return LOST
    added_ns = faults.added_delay_ns(rig.faults, active, tick)
    accept(rig, max(tick * core.steps_per_tick + (lag_ns + added_ns) // core.step_ns + 1, core.step))
    return added_ns


@kernel
def rerun(rig: RigState, recorded: Floats) -> int:
    """Run the next ticks with the commands, arrival steps, settings and faults of their recorded rows."""
    core, head = rig.core[0], rig.answer.head[0]
    for index in range(len(recorded)):
        row, tick = recorded[index], core.tick + 1
        if advance(rig, tick * core.steps_per_tick):
            break
        _put(row[core.settings_at : core.faults_at], rig.settings, 0)
        for i in range(len(rig.faults)):
            rig.faults[i].switch = row[core.faults_at + i] > 0
        sample(rig, tick, False)
        if not math.isnan(row[CMD_STEP]):
            for i in range(len(rig.answer.words)):
                rig.answer.words[i] = np.uint16(row[core.command_words_at + i])
            head.tick, head.start_step = tick, row[CMD_START_STEP]
            decode_command(rig)
            accept(rig, int(row[CMD_STEP]))
    return int(core.tick + 1)
