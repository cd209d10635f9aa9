"""The ECU's rules during a run: of the sensor frames that are waiting, which one to answer.

- Only frames of this session count, and only they are signs of life.
- The newest SENSORS frame wins over older ones and over any PROBE.
- A tick older than the last one answered is dropped. The last one itself may be asked again.
- In real time, a frame that has spent too long in a queue is dropped. Its age is how much longer it took than the
  quickest frame so far, which needs the two clocks to run at about one rate but not to agree.
"""

import numpy as np

from coldloop._base.arrays import NEVER, Record, record
from coldloop._base.jit import kernel
from coldloop.protocol.frames import SENSORS
from coldloop.protocol.messages import Setup

NOTHING = 0
_STATE = np.dtype(
    [
        (name, "i8")
        for name in (
            "session",
            "ticks",
            "answered_tick",
            "chosen_kind",
            "chosen_tick",
            "heard_ns",
            "running",
            "tick_ns",
            "max_age_ns",
            "least_offset_ns",
        )
    ]
)


def new_session(session: int, setup: Setup) -> Record:
    """Return the state of a session in which nothing has been asked."""
    return record(
        _STATE,
        session=session,
        ticks=setup.ticks,
        tick_ns=setup.tick_ns,
        max_age_ns=setup.max_age_ns if setup.mode == "realtime" else 0,
        answered_tick=-1,
        chosen_kind=NOTHING,
        least_offset_ns=NEVER,
    )


@kernel
def choose(state: Record, head: Record, now_ns: int) -> bool:
    """Return whether a sensor frame is now the one to answer. Answering it sets ``chosen_kind`` to NOTHING."""
    if head.session != state.session:
        return False
    # The two clocks may drift apart by one part in 4096.
    state.least_offset_ns += (now_ns - state.heard_ns) >> 12
    state.heard_ns, state.running = now_ns, True
    if not max(state.answered_tick, 0) <= head.tick < state.ticks:
        return False
    offset_ns = now_ns - head.tick * state.tick_ns
    state.least_offset_ns = min(state.least_offset_ns, offset_ns)
    if 0 < state.max_age_ns < offset_ns - state.least_offset_ns:
        return False
    if state.chosen_kind == SENSORS and (head.kind != SENSORS or head.tick < state.chosen_tick):
        return False
    state.chosen_kind, state.chosen_tick = head.kind, head.tick
    return True
