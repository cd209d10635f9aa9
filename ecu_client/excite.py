"""No control at all: each actuator jumps at random between two levels, to give data for identification."""

from typing import Any

import numpy as np

from ecu_client.controller import TICK, Controller
from loop_base.arrays import record
from loop_base.chance import uniform
from loop_base.jit import address_of, view
from protocol.messages import EcuInfo, Setup

_MEMORY = np.dtype([("seed", "i8"), ("count", "i8"), ("hold_ticks", "i8", (32,)), ("levels", "f8", (32, 2))])


def excite(setup: Setup) -> Controller:
    """Build ``excite`` from each actuator's ``centre``, ``amplitude`` and ``hold_s``."""
    memory = record(_MEMORY, seed=setup.controller["seed"], count=len(setup.signals.actuators))
    for i, signal in enumerate(setup.signals.actuators):
        given = setup.controller["excite"][signal.name]
        memory["hold_ticks"][0, i] = max(round(given["hold_s"] * 1e9 / setup.tick_ns), 1)
        memory["levels"][0, i] = given["centre"], given["amplitude"]
    return Controller(EcuInfo(name="excite"), address_of(_step), memory, preview=0)


def _step(memory: Any, inputs: Any, outputs: Any) -> int:
    m = view(memory, 1, _MEMORY)[0]
    for i in range(m.count):
        # The first stretch is at the centre, so that the record starts at rest.
        stretch = int(inputs[TICK]) // m.hold_ticks[i]
        side = 0 if stretch == 0 else 1 if uniform(m.seed, stretch, i) < 0.5 else -1
        outputs[i] = m.levels[i, 0] + side * m.levels[i, 1]
    return 0
