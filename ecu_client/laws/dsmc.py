"""The paper's adaptive second-order controller, and the first-order one to compare it with."""

from typing import Any

import numpy as np

from coldloop._base.arrays import Record, doubles, record
from coldloop._base.jit import address_of, inner, view
from coldloop._engine.equations import Inputs
from coldloop.ecu_client.controller import Controller
from coldloop.ecu_client.laws import sliding_mode
from coldloop.ecu_client.laws.sliding_mode import AIR, EXHAUST, FUEL, SPEED, adapt, would_wind_up
from coldloop.protocol.messages import Setup

_PREVIEW = 3
_INPUTS = sliding_mode.inputs_of(_PREVIEW)
_OUTPUTS = np.dtype([*doubles(*Inputs._fields), *sliding_mode.DIAGNOSTICS])
_MEMORY = np.dtype([("loops", sliding_mode.LOOP, (4,)), ("last_tick", "i8"), ("air_mass_target_kg", "f8")])


def dsmc(setup: Setup) -> Controller:
    """Build ``dsmc2``, with ``s(k+1) = -β s(k)``, or ``dsmc1``, with ``s(k+1) = β s(k)``."""
    loops = sliding_mode.loops_of(setup, -1 if setup.controller.kind == "dsmc2" else 1)
    memory = record(_MEMORY, loops=loops, last_tick=-2)
    return Controller(sliding_mode.info_of(setup), address_of(_step), memory, _PREVIEW)


@inner
def _control(m: Record, loops: Record, given: Record, out: Record) -> None:
    x = sliding_mode.read_inputs(loops, given)
    if given.tick == m.last_tick + 1:
        target_kg, f = m.air_mass_target_kg, sliding_mode.drifts(x)
        errors = (
            x.air_mass_kg - target_kg,
            x.speed_rad_s - given.speed_refs[0],
            x.fuel_flow_kg_s - sliding_mode.air_flow_kg_s(loops[FUEL], x) / given.afr_refs[0],
            x.exhaust_temp_c - given.exhaust_refs[0],
        )
        # Speed is driven through air.
        for i in (AIR, SPEED, FUEL, EXHAUST):
            if not would_wind_up(loops[i], errors[i]) and not (i == SPEED and would_wind_up(loops[AIR], errors[i])):
                adapt(loops[i], errors[i], f[i])
    else:
        target_kg = sliding_mode.air_mass_target_kg(
            loops[SPEED], x.speed_rad_s, given.speed_refs[0], given.speed_refs[1]
        )
    m.last_tick = given.tick
    demands, m.air_mass_target_kg = sliding_mode.law(loops, x, target_kg, given, 0)
    out.air_kg_s, out.fuel_kg_s, out.spark_deg = demands
    sliding_mode.report_model(loops, x, out)
    out.air_mass_target_kg = target_kg


def _step(memory: Any, inputs: Any, outputs: Any) -> int:
    loops = view(memory, 4, sliding_mode.LOOP)
    _control(view(memory, 1, _MEMORY)[0], loops, view(inputs, 1, _INPUTS)[0], view(outputs, 1, _OUTPUTS)[0])
    return 0
