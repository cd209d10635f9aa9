"""The rig's memory, as its kernels see it."""

from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats, Integers, Record
from coldloop.protocol.references import Points
from coldloop.protocol.tick_frames import CommandFrame, SensorFrame

HOLD, SAFE_OUTPUTS, ABORT = range(3)
#: The fault code of the policy ABORT. A plant's own codes are positive.
TOO_MANY_LATE = -1

_SETTINGS = (
    *("step_address", "observe_address", "step_ns", "steps_per_tick", "max_age_ns", "answer_window_ticks"),
    *("late_policy", "late_limit_ticks"),
)
_BLOCKS = (
    *("outputs", "references", "commands", "actuals", "diagnostics", "settings", "faults", "parameters"),
    *("sets", "sensor_words", "command_words", "timing"),
)
_PROGRESS = (
    *("step", "tick", "fault", "next_event_step", "late_ticks", "safe", "ecu", "in_plant"),
    # No command of an older tick than this arrives during the present tick, or later.
    "arriving_from_tick",
    # For a script: how many ticks it allows, how many it may read, and a count that rises while it holds the run.
    *("allowed_ticks", "readable_ticks", "holds"),
    # The command in force: its tick, the step at which it took effect, and the step that its first value is for.
    *("applied_tick", "applied_step", "horizon_step"),
)
CORE = np.dtype(
    [(name, "i8") for name in (*_PROGRESS, *_SETTINGS, *(f"{block}_at" for block in _BLOCKS))] + [("steps", "i8", (2,))]
)

#: A recorded parameter: where the plant has it, its first value, and what a script sets at the next sample, or NaN.
PARAMETER = np.dtype([("index", "i8"), ("first", "f8"), ("wanted", "f8")])


class RigState(NamedTuple):
    """All of the rig's memory."""

    core: Record
    #: A ring: tick ``k`` is in row ``k % len(rows)``. What has not happened is NaN.
    rows: Floats
    #: What a warm-up writes in place of a row.
    spare_row: Floats
    memory: Record
    #: As the plant has these two; and what each parameter goes back to after a fault.
    parameters: Floats
    parameter_values: Floats
    nominal_parameters: Floats
    recorded_parameters: Record
    inputs: Floats
    #: What the plant gets: the inputs themselves, unless a fault with a memory lies between.
    actuals: Floats
    #: The plant's outputs and details. Sensors may read from further values after them.
    outputs: Floats
    points: Points
    faults: Record
    #: The references' offsets, then the controller's tunables. Each sample takes them as they then are.
    settings: Floats
    sensor_scales: Record
    sensor_sources: Integers
    sensor_values: Floats
    sensor_frame: SensorFrame
    #: The actuators' scales, once for each tick of the horizon.
    command_scales: Record
    command_frame: CommandFrame
    answer_values: Floats
    #: The values of the command in force, for each tick of its horizon.
    horizon_values: Floats
    safe_outputs: Floats
