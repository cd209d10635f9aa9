"""The rig's memory, as its kernels see it."""

from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats, Integers, Masks, Record, doubles
from coldloop.protocol.references import Points
from coldloop.protocol.tick_frames import CommandFrame, SensorFrame

HOLD, SAFE_OUTPUTS, ABORT = range(3)
#: The fault code of the policy ABORT. A plant's own codes are positive.
TOO_MANY_LATE = -1

_SETTINGS = (
    *("step_address", "observe_address", "step_ns", "steps_per_tick", "max_age_ns", "answer_window_ticks"),
    *("late_policy", "late_limit_ticks", "plant_stimuli", "ecu_references"),
)
_BLOCKS = (
    *("outputs", "references", "commands", "actuals", "diagnostics", "settings", "faults", "parameters"),
    *("sets", "sensor_words", "command_words", "sensor_masks", "command_masks", "windows", "timing"),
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
#: A reference or a stimulus: the plant's parameter that it drives, or -1; and its setting as the last sample took it.
PROFILE = np.dtype([(name, "i8") for name in ("is_stimulus", "parameter", "is_stepped")] + doubles("setting"))
#: A window: where its signal and its ``minus`` are.
WINDOW = np.dtype(
    [(name, "i8", (2,)) for name in ("sources", "indices")]
    + [(name, "i8") for name in ("first_step", "last_step", "is_broken")]
    + doubles("low", "high")
)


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
    profiles: Record
    faults: Record
    windows: Record
    #: The plant's values that they watch, and room for those at each step of a tick.
    watched: Integers
    step_values: Floats
    #: One for each profile, then the controller's tunables. Each sample takes them as they then are.
    settings: Floats
    sensor_scales: Record
    sensor_sources: Integers
    sensor_values: Floats
    sensors_saturated: Masks
    sensor_frame: SensorFrame
    #: The actuators' scales, once for each tick of the horizon.
    command_scales: Record
    command_frame: CommandFrame
    answer_values: Floats
    #: The values of the command in force, for each tick of its horizon.
    horizon_values: Floats
    safe_outputs: Floats
