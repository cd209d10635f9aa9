"""Drives the rig from recorded rows, for a replay."""

import math

from coldloop._base.arrays import Floats
from coldloop._base.jit import kernel
from coldloop.plant_server.rig.columns import CMD_START_STEP, CMD_STEP
from coldloop.plant_server.rig.commands import accept, decode_command
from coldloop.plant_server.rig.sampling import sample
from coldloop.plant_server.rig.state import RigState
from coldloop.plant_server.rig.stepping import advance, put_values


@kernel
def rerun(rig: RigState, recorded: Floats) -> int:
    """Run the next ticks with the commands, arrival steps, settings, faults and parameters of their recorded rows."""
    core, head = rig.core[0], rig.command_frame.head[0]
    for index in range(len(recorded)):
        row, tick = recorded[index], core.tick + 1
        if advance(rig, tick * core.steps_per_tick):
            break
        put_values(row[core.settings_at : core.faults_at], rig.settings, 0)
        for i in range(len(rig.faults)):
            rig.faults[i].switch = row[core.faults_at + i] > 0
        for i in range(core.sensor_words_at - core.sets_at):
            rig.recorded_parameters[i].wanted = row[core.sets_at + i]
        sample(rig, tick, False)
        if not math.isnan(row[CMD_STEP]):
            put_values(row[core.command_words_at : core.sensor_masks_at], rig.command_frame.words, 0)
            head.tick, head.start_step = tick, row[CMD_START_STEP]
            decode_command(rig)
            accept(rig, int(row[CMD_STEP]))
    return int(core.tick + 1)
