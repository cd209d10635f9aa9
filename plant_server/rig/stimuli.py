"""References and stimuli: their values at a time, and the plant's parameters that they drive.

They go in one order: the ECU's, then the references that only the rig has, then the plant's stimuli.
Each has a setting. A reference's is added to it. A stimulus's takes its place, unless it is NaN.
"""

import math
from collections.abc import Mapping

import numpy as np

from coldloop._base.arrays import Record
from coldloop._base.jit import inner
from coldloop.plant_server.plan import Plan, Stimulus
from coldloop.plant_server.rig.faults import holder_of
from coldloop.plant_server.rig.state import PROFILE, RigState
from coldloop.protocol.references import reference_at


def profiles_of(plan: Plan, parameters: Mapping[str, int]) -> Record:
    """Return them in the form that the kernels take."""
    stepped = {fault.target for fault in plan.faults if fault.kind == "step"}
    rows = [
        (True, parameters[p.parameter], p.parameter in stepped, math.nan)
        if isinstance(p, Stimulus)
        else (not p.sensor, -1, False, 0.0 if p.sensor else math.nan)
        for p in plan.profiles
    ]
    return np.array(rows, PROFILE)


@inner
def profile_at(rig: RigState, index: int, time_s: float, setting: float) -> float:
    """The value of a reference or a stimulus."""
    value = reference_at(rig.points, index, time_s)
    if rig.profiles[index].is_stimulus:
        return value if math.isnan(setting) else setting
    return value + setting


@inner
def stimulate(rig: RigState) -> None:
    """Give the plant its stimuli for the step that comes next. A step fault wins while it is in force."""
    core = rig.core[0]
    for i in range(len(rig.profiles) - core.plant_stimuli, len(rig.profiles)):
        profile = rig.profiles[i]
        value = profile_at(rig, i, core.step * core.step_ns / 1e9, profile.setting)
        rig.nominal_parameters[profile.parameter] = value
        if not profile.is_stepped or holder_of(rig.faults, profile.parameter) < 0:
            rig.parameters[profile.parameter] = value
