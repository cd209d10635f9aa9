"""Steps the plant under the command that is in force. Like all the rig's kernels, it serves every mode and replay."""

import math

from coldloop._base.arrays import NEVER, Floats, Record
from coldloop._base.jit import call, inner, kernel
from coldloop.adc.quantiser import dequantise
from coldloop.plant_server.plant import ALLOWED, TAKEN
from coldloop.plant_server.rig import columns, faults
from coldloop.plant_server.rig.columns import CMD_START_STEP, CMD_STEP, MISSED
from coldloop.plant_server.rig.state import RigState
from coldloop.plant_server.rig.stimuli import stimulate
from coldloop.plant_server.rig.windows import check_windows, is_in_a_window, take_watched


@kernel
def oldest_open_tick(core: Record) -> int:
    """The oldest tick whose command may still take effect. Rows before it no longer change."""
    return int(max(core.applied_tick + 1, core.tick - core.answer_window_ticks))


@inner
def put_values(values: Floats, row: Floats, at: int) -> None:
    """Copy values into a row, from a position on."""
    for i in range(len(values)):
        row[at + i] = values[i]


@inner
def as_actuated(value: float, low: float, high: float, is_whole: bool) -> float:
    """What the plant gets of a value that a fault may have changed."""
    value = min(max(value, low), high)
    return float(math.floor(value + 0.5)) if is_whole else value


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
        words = row[core.command_words_at : core.command_words_at + len(rig.horizon_values)]
        dequantise(rig.command_scales, words, rig.horizon_values)
        row[columns.CMD_DELAY_S] = (core.step - tick * core.steps_per_tick) * core.step_ns / 1e9
        core.applied_tick, core.applied_step, core.safe = tick, core.step, False
        core.horizon_step = core.step if row[CMD_START_STEP] < 0 else row[CMD_START_STEP]
        return


@inner
def _drive(rig: RigState) -> None:
    """Set the plant's inputs for this step, and find the next step at which they may change."""
    core, width = rig.core[0], len(rig.inputs)
    core.next_event_step = NEVER
    _take_newest_command(rig)
    last = len(rig.horizon_values) // width - 1 if width else 0
    index = min((core.step - core.horizon_step) // core.steps_per_tick, last)
    if index < last:
        core.next_event_step = min(core.next_event_step, core.horizon_step + (index + 1) * core.steps_per_tick)
    put_values(
        rig.safe_outputs if core.safe else rig.horizon_values[index * width : (index + 1) * width], rig.inputs, 0
    )
    faults.distort(rig.faults, faults.ACTUATOR, core.tick, rig.inputs)
    for i in range(width):
        scale = rig.command_scales[i]
        rig.inputs[i] = as_actuated(rig.inputs[i], scale.low, scale.high, scale.is_whole != 0)


@kernel
def advance(rig: RigState, to_step: int) -> int:
    """Integrate up to a step, at most the next tick's. Return the fault code, after which the plant moves no more."""
    core = rig.core[0]
    core.in_plant, is_followed = True, core.plant_stimuli + len(rig.windows) > 0
    while core.step < to_step and core.fault == 0:
        if is_followed and core.step % core.steps_per_tick:  # A tick's own step has had this from its sample.
            stimulate(rig)
            if is_in_a_window(rig):
                core.fault = call(core.observe_address, rig.memory, rig.inputs, rig.outputs, 0, 0, 0)
                if core.fault:
                    break
                take_watched(rig, rig.step_values[0])
                check_windows(rig, core.step, rig.step_values[0])
        if core.next_event_step <= core.step:
            _drive(rig)
        allowed = 1 if core.plant_stimuli else max(min(to_step, core.next_event_step) - core.step, 1)
        core.steps[ALLOWED], core.steps[TAKEN] = allowed, 1
        core.fault = call(core.step_address, rig.memory, rig.inputs, core.steps, 0, 0, 0)
        for taken in range(1, core.steps[TAKEN] if len(rig.windows) else 0):
            check_windows(rig, core.step + taken, rig.step_values[taken])
        core.step += core.steps[TAKEN]
    core.in_plant = False
    return int(core.fault)
