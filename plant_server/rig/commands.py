"""Takes an answer into its tick's row.

A command is not applied when it arrives: it is written into its tick's row with the step at which it
arrived, and `advance` applies it from there. So the plant need not wake for every step, and a run depends only
on the recorded words and steps.
"""

from coldloop._base.jit import inner
from coldloop.adc.quantiser import dequantise
from coldloop.plant_server.rig import columns, faults
from coldloop.plant_server.rig.columns import CMD_START_STEP, CMD_STEP, MISSED
from coldloop.plant_server.rig.state import RigState
from coldloop.plant_server.rig.stepping import oldest_open_tick, put_values

#: What `schedule` returns for a command that will not take effect.
LOST, TOO_OLD = -1, -2


@inner
def decode_command(rig: RigState) -> bool:
    """Turn the answer's words into values. Return whether they fit the table."""
    return dequantise(rig.command_scales, rig.command_frame.words, rig.answer_values)


@inner
def accept(rig: RigState, arrived_step: int) -> None:
    """Write the decoded answer into its tick's row, from where it will take effect."""
    core, head = rig.core[0], rig.command_frame.head[0]
    row = rig.rows[head.tick % len(rig.rows)]
    row[CMD_STEP], row[CMD_START_STEP] = arrived_step, max(head.start_step, -1)
    row[MISSED] = arrived_step > (head.tick + 1) * core.steps_per_tick
    row[columns.ACTUATORS_SATURATED], row[columns.ECU] = head.saturated, core.ecu
    row[columns.ECU_COUNT], row[columns.ECU_HISTORY] = head.count, head.history
    put_values(rig.answer_values[: len(rig.inputs)], row, core.commands_at)
    put_values(rig.command_frame.diagnostics, row, core.diagnostics_at)
    put_values(rig.command_frame.words, row, core.command_words_at)
    for i in range(1, len(rig.command_frame.saturated)):
        row[core.command_masks_at + i - 1] = rig.command_frame.saturated[i]
    core.next_event_step = min(core.next_event_step, arrived_step)
    core.arriving_from_tick = min(core.arriving_from_tick, head.tick)


@inner
def schedule(rig: RigState, lag_ns: int) -> int:
    """Pass the decoded answer, which came ``lag_ns`` after its tick's deadline, through the link's faults.

    Return the delay that they add to it, or LOST, or TOO_OLD.
    """
    core, tick = rig.core[0], rig.command_frame.head[0].tick
    if tick < oldest_open_tick(core) or lag_ns > core.max_age_ns:
        return TOO_OLD
    active = rig.rows[tick % len(rig.rows), core.faults_at :]
    if not faults.copies(rig.faults, active, faults.TO_PLANT, tick):
        return LOST
    added_ns = faults.added_delay_ns(rig.faults, active, tick)
    accept(rig, max(tick * core.steps_per_tick + (lag_ns + added_ns) // core.step_ns + 1, core.step))
    return added_ns
