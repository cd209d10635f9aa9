"""Samples the plant: builds a tick's sensor frame, and opens its row."""

import math

from coldloop._base.arrays import Floats
from coldloop._base.jit import call, inner, kernel
from coldloop.adc.quantiser import quantise, sample_and_hold
from coldloop.plant_server.rig import columns, faults
from coldloop.plant_server.rig.columns import CMD_STEP, MISSED
from coldloop.plant_server.rig.state import ABORT, HOLD, TOO_MANY_LATE, RigState
from coldloop.plant_server.rig.stepping import put_values
from coldloop.plant_server.rig.stimuli import profile_at, stimulate
from coldloop.protocol.frames import PROBE, SENSORS
from coldloop.protocol.read_back import NOT_FINITE


@inner
def _begin_tick(rig: RigState, tick: int) -> None:
    """Take up a script's parameters, switch the faults, stimulate the plant, and apply the policy for late commands."""
    core = rig.core[0]
    if tick > 0:
        core.late_ticks = core.late_ticks + 1 if rig.rows[(tick - 1) % len(rig.rows), MISSED] else 0
    if core.late_policy != HOLD and core.late_ticks >= core.late_limit_ticks:
        core.safe = core.late_policy != ABORT
        core.fault = TOO_MANY_LATE if core.late_policy == ABORT else 0
    core.tick = tick
    for parameter in rig.recorded_parameters:
        if not math.isnan(parameter.wanted):
            rig.nominal_parameters[parameter.index] = parameter.wanted
    if len(rig.faults) or core.safe:
        faults.switch_faults(rig.faults, tick, rig.parameters, rig.nominal_parameters)
        core.next_event_step = core.step
    for parameter in rig.recorded_parameters:
        if not math.isnan(parameter.wanted) and faults.holder_of(rig.faults, parameter.index) < 0:
            rig.parameters[parameter.index] = parameter.wanted
    for i in range(len(rig.profiles)):  # In real time, a setting may change again while this tick's steps are taken.
        rig.profiles[i].setting = rig.settings[i]
    stimulate(rig)


@inner
def _longest_lag_steps(rig: RigState, tick: int) -> int:
    """Of the commands that arrived during the last tick, how long the slowest took; or -1."""
    core = rig.core[0]
    core.arriving_from_tick = max(core.arriving_from_tick, tick - core.answer_window_ticks)
    for older in range(core.arriving_from_tick, tick):
        arrived_step = rig.rows[older % len(rig.rows), CMD_STEP]
        # A short tick's window has a thousand rows. Those that are past, or still blank, need no second look.
        if not arrived_step > (tick - 1) * core.steps_per_tick and older == core.arriving_from_tick:
            core.arriving_from_tick = older + 1
        if 0 <= tick * core.steps_per_tick - arrived_step < core.steps_per_tick:
            return int(arrived_step) - older * int(core.steps_per_tick)
    return -1


@inner
def _open_row(rig: RigState, row: Floats, warm_up: bool) -> int:
    core, head = rig.core[0], rig.sensor_frame.head[0]
    for column in range(len(row)):
        row[column] = math.nan
    row[columns.TIME_S], row[columns.TICK], row[MISSED] = head.time_ns / 1e9, core.tick, 1.0
    row[columns.SAFE], row[columns.SENSORS_SATURATED] = core.safe, rig.sensors_saturated[0]
    for i in range(1, len(rig.sensors_saturated)):
        row[core.sensor_masks_at + i - 1] = rig.sensors_saturated[i]
    row[columns.APPLIED_TICK], row[columns.APPLIED_STEP] = head.applied_tick, head.applied_step
    row[columns.LAG_STEPS] = head.lag_steps
    put_values(rig.outputs[: core.references_at - core.outputs_at], row, core.outputs_at)
    put_values(rig.actuals[: core.diagnostics_at - core.actuals_at], row, core.actuals_at)
    put_values(rig.settings, row, core.settings_at)
    for i in range(len(rig.profiles)):
        profile = rig.profiles[i]
        value = profile_at(rig, i, row[columns.TIME_S], rig.settings[i])
        row[core.references_at + i] = value if profile.parameter < 0 else rig.parameter_values[profile.parameter]
        if i < core.ecu_references:
            rig.sensor_frame.settings[i] = value if profile.is_stimulus else rig.settings[i]
    put_values(rig.settings[len(rig.profiles) :], rig.sensor_frame.settings, core.ecu_references)
    for i in range(len(rig.faults)):
        row[core.faults_at + i] = rig.faults[i].active
    for i in range(len(rig.recorded_parameters)):
        parameter = rig.recorded_parameters[i]
        value = rig.parameter_values[parameter.index]
        if value != parameter.first:
            row[core.parameters_at + i] = value if math.isfinite(value) else NOT_FINITE
        if not (warm_up or math.isnan(parameter.wanted)):
            row[core.sets_at + i], parameter.wanted = parameter.wanted, math.nan
    put_values(rig.sensor_frame.words, row, core.sensor_words_at)
    row[columns.SENT] = faults.copies(rig.faults, row[core.faults_at :], faults.TO_ECU, core.tick)
    return int(row[columns.SENT])


@kernel
def sample(rig: RigState, tick: int, warm_up: bool) -> int:
    """Fill in the sensor frame and, unless it is a warm-up, open the tick's row. Return how many copies to send."""
    core, head = rig.core[0], rig.sensor_frame.head[0]
    if tick == core.tick:
        return 1  # Lockstep asks again.
    if not warm_up:
        _begin_tick(rig, tick)
        core.in_plant = True
        failure = call(core.observe_address, rig.memory, rig.inputs, rig.outputs, 0, 0, 0)
        core.fault, core.in_plant = core.fault or failure, False
    for i in range(len(rig.sensor_values)):
        rig.sensor_values[i] = rig.outputs[rig.sensor_sources[i]]
    if not warm_up:
        faults.distort(rig.faults, faults.SENSOR, tick, rig.sensor_values)
        sample_and_hold(rig.sensor_scales, tick, rig.sensor_values)
    quantise(
        rig.sensor_scales, rig.sensor_values, rig.sensor_frame.words, rig.sensors_saturated, len(rig.sensor_values)
    )
    head.kind, head.tick = PROBE if warm_up else SENSORS, tick
    head.time_ns = tick * core.steps_per_tick * core.step_ns
    head.applied_tick, head.applied_step = core.applied_tick, core.applied_step
    head.lag_steps = _longest_lag_steps(rig, tick)
    copies = _open_row(rig, rig.spare_row if warm_up else rig.rows[tick % len(rig.rows)], warm_up)
    return 1 if warm_up else copies
