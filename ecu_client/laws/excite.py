"""No control at all: each actuator jumps at random between two levels, to give data for identification."""

from typing import Any

import numpy as np

from coldloop._base.arrays import doubles, record
from coldloop._base.jit import address_of, view
from coldloop._base.random_numbers import uniform
from coldloop.adc.table import MAX_SIGNALS
from coldloop.ecu_client.controller import FRAME_FIELDS, Controller
from coldloop.ecu_client.laws.settings import ExciteSettings
from coldloop.protocol.messages import EcuInfo, Setup

_MEMORY = np.dtype(
    [("seed", "i8"), ("count", "i8"), ("hold_ticks", "i8", (MAX_SIGNALS,))]
    + [(name, "f8", (MAX_SIGNALS,)) for name in ("centres", "amplitudes")]
)
_INPUTS = np.dtype(doubles(*FRAME_FIELDS))


def excite(setup: Setup) -> Controller:
    """Build ``excite`` from each actuator's ``centre``, ``amplitude`` and ``hold_s``."""
    settings = setup.controller.read_as(ExciteSettings)
    memory = record(_MEMORY, seed=settings.seed, count=len(setup.signals.actuators))
    for i, signal in enumerate(setup.signals.actuators):
        given = settings.excite[signal.name]
        memory["hold_ticks"][0, i] = max(round(given.hold_s * 1e9 / setup.tick_ns), 1)
        memory["centres"][0, i], memory["amplitudes"][0, i] = given.centre, given.amplitude
    return Controller(EcuInfo(name="excite"), address_of(_step), memory, preview=0)


def _step(memory: Any, inputs: Any, outputs: Any) -> int:
    m, tick = view(memory, 1, _MEMORY)[0], int(view(inputs, 1, _INPUTS)[0].tick)
    demands = view(outputs, m.count, np.float64)
    for i in range(m.count):
        # The first stretch is at the centre, so that the record starts at rest.
        stretch = tick // m.hold_ticks[i]
        side = 0 if stretch == 0 else 1 if uniform(m.seed, stretch, i) < 0.5 else -1
        demands[i] = m.centres[i] + side * m.amplitudes[i]
    return 0
