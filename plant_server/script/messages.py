"""What passes between a script and its plant.

The two share the rig's core and rows. The script writes there how far it wants the run to be, and the plant how far it
is. All else goes over a socket, on which the script asks and the plant answers.
"""

import os
import time
from collections.abc import Callable
from typing import NamedTuple

from coldloop._base.arrays import Integers
from coldloop.protocol.messages import Column, EcuInfo, Tunable

#: Outside real time, each end stays awake this long for the other. It must outlast the waking of a core on a busy
#: host, or else two ends that have slept once would go on missing each other.
_SPIN_S = 3e-3


class Descriptors(NamedTuple):
    """The plant's ends, which its process inherits: a socket, and the file of a `SharedRing`."""

    socket: int
    memory: int


class RowLayout(NamedTuple):
    """The plant's first message, before the first tick."""

    columns: tuple[Column, ...]
    tunables: tuple[Tunable, ...]
    #: By each of its names, a stimulus's position among those.
    stimuli: dict[str, int]
    #: By the plant's own names. Their positions follow those of the tunables.
    parameters: dict[str, Tunable]
    #: The columns that have a value before the first tick.
    first_values: dict[str, float]
    #: In the actuators' order.
    safe_outputs: list[float]
    ecu: EcuInfo


class ScheduledChange(NamedTuple):
    """Values by the position of their tunable, from a tick on or as soon as can be, and reached over so many ticks."""

    values: dict[int, float]
    tick: int | None = None
    ramp_ticks: int = 0


class Leave(NamedTuple):
    """End the run before its next tick. With a reason, it is aborted."""

    failure: str = ""


#: None asks for an answer once the run is as far as the script wants.
Request = ScheduledChange | Leave | None
#: For None, None. For a change, its first tick or why it is refused. Leaving gets no answer.
Reply = int | str | None


def soon_reaches(counter: Integers, ticks: int, has_other_work: Callable[[], object] = bool) -> bool:
    """Wait briefly, without sleeping, for the other end to raise a shared count."""
    give_up_s = time.monotonic() + _SPIN_S
    while counter.item() < ticks:
        if time.monotonic() > give_up_s or has_other_work():
            return False
        os.sched_yield()
    return True
