"""What the harness needs from a controller."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from coldloop._base.arrays import Floats, Record
from coldloop.protocol.messages import EcuInfo

#: A controller's first inputs, from the sensor frame.
FRAME_FIELDS = ("tick", "applied_tick", "applied_step", "lag_steps")
TICK, APPLIED_TICK, APPLIED_STEP, LAG_STEPS = range(len(FRAME_FIELDS))
#: Then come the decoded sensors, its tunables, and each reference at this tick and the ``preview - 1`` after it.
SENSORS_AT = len(FRAME_FIELDS)


@dataclass(frozen=True)
class Controller:
    """A control law as one function in the C convention of `coldloop._base.jit`.

    Its outputs are the demands for each tick of its horizon, which the DAC limits to their ranges; then its
    diagnostics; then the plant step that the first demand is for, which is -1, at once, unless it sets it.
    One that can lose ticks has two more: the ``count`` and ``history`` of a COMMAND, with a count of 0 for no answer.
    """

    info: EcuInfo
    step_address: int
    memory: Record
    preview: int
    #: Whether ``memory`` is all of its state. If so, the ECU warms the caches up on a copy before each tick.
    can_warm_up: bool = True
    #: Turns a fault code of the step function into a sentence.
    explain: Callable[[int], str] = "the controller returned the fault code {}".format
    #: Whether it is beyond a line of its own, so that only it can tell which ticks were computed.
    can_lose_ticks: bool = False
    #: For a user's controller, the value that each tunable was last given. NaN makes it take the next as a new one.
    last_given: Floats = field(default_factory=lambda: np.zeros(0))
