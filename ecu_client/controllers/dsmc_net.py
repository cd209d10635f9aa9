"""The sliding mode controller for a slow or lossy link.

It learns the delay from what the plant reports, and rolls its adapted model forward through the commands that
are on their way, to the first tick that a new command can reach. There it applies the law, with the pole at
``+β``. It stamps the command with that tick's step, so jitter does not matter, and sends the following ticks'
commands too, so a lost frame leaves the plant with the rest of an earlier command. It adapts on the error of its
one-tick prediction, which delay does not touch.
"""

from typing import Any

import numpy as np

from ecu_client.controller import Controller
from ecu_client.controllers import sliding_mode
from ecu_client.controllers.sliding_mode import AIR, EXHAUST, FUEL, SPEED, Reading, limit
from engine_model.equations import Inputs, Parameters, State, cylinder_air_kg_s
from engine_model.integrators import runge_kutta
from engine_model.signals import INERTIA_KG_M2, LEARNT_DELAY, STALL_SPEED_RAD_S
from loop_base.arrays import Record, doubles, record
from loop_base.jit import address_of, inner, view
from protocol.messages import MAX_START_TICKS, Setup

HORIZON = 8
_PREVIEW = MAX_START_TICKS + HORIZON + 2
_KEPT = 64
#: The delay is the longest lag of this many ticks to twice as many.
_LAG_MEMORY_TICKS = 100
_INPUTS = sliding_mode.inputs_of(_PREVIEW)
_OUTPUTS = np.dtype(
    [("demands", "f8", (HORIZON, 3)), *sliding_mode.DIAGNOSTICS, *doubles("learnt_delay_s", "start_step")]
)
_MEMORY = np.dtype(
    [
        ("loops", sliding_mode.LOOP, (4,)),
        *((name, "i8") for name in ("steps_per_tick", "last_tick", "lag_steps", "earlier_lag_steps")),
        ("last_reading", "f8", (5,)),
        # The commands that it has sent, by tick: for which tick each was made, and at which it starts.
        ("sent_ticks", "i8", (_KEPT,)),
        ("sent_starts", "i8", (_KEPT,)),
        ("sent", "f8", (_KEPT, HORIZON, 3)),
    ]
)


def dsmc_net(setup: Setup) -> Controller:
    """Build ``dsmc2-net``. The handshake tells it nothing about the link's faults."""
    loops, info = sliding_mode.loops_of(setup, 1), sliding_mode.info_of(setup)
    memory = record(_MEMORY, loops=loops, steps_per_tick=setup.tick_ns // setup.step_ns, last_tick=-2, sent_ticks=-1)
    diagnostics = (*info.diagnostics, LEARNT_DELAY)
    info = info.model_copy(update={"diagnostics": diagnostics, "horizon": HORIZON})
    return Controller(info, address_of(_step), memory, _PREVIEW)


@inner
def _predict(loops: Record, x: Reading, u: Inputs) -> Reading:
    """One tick of the adapted model, kept to where its equations make sense."""
    p = Parameters(
        loops[AIR].phi_hat,
        loops[SPEED].phi_hat,
        loops[FUEL].phi_hat,
        loops[EXHAUST].phi_hat,
        0.0,
        False,
        0.0,
        INERTIA_KG_M2,
    )
    state = State(
        x.air_mass_kg, max(x.speed_rad_s, STALL_SPEED_RAD_S), max(x.fuel_flow_kg_s, 1e-6), 0.0, x.exhaust_temp_c, 0.0
    )
    y = runge_kutta(state, u, p, loops[AIR].tick_s)
    if not (
        0 < y.air_mass_kg < 1 and 0 < y.speed_rad_s < 1e4 and 0 < y.fuel_flow_kg_s < 1 and abs(y.exhaust_temp_c) < 1e4
    ):
        return x
    afr = cylinder_air_kg_s(y.air_mass_kg, y.speed_rad_s) / y.fuel_flow_kg_s
    return Reading(y.air_mass_kg, y.speed_rad_s, y.fuel_flow_kg_s, afr, y.exhaust_temp_c)


@inner
def _has_sent(m: Record, made_at: int, for_tick: int) -> bool:
    return bool(
        made_at >= 0 and m.sent_ticks[made_at % _KEPT] == made_at and m.sent_starts[made_at % _KEPT] <= for_tick
    )


@inner
def _sent_for(m: Record, made_at: int, for_tick: int) -> Inputs:
    slot = made_at % _KEPT
    index = min(for_tick - m.sent_starts[slot], HORIZON - 1)
    return Inputs(m.sent[slot, index, 0], m.sent[slot, index, 1], m.sent[slot, index, 2])


@inner
def _learn_delay_ticks(m: Record, tick: int, lag_steps: int) -> int:
    if tick // _LAG_MEMORY_TICKS != m.last_tick // _LAG_MEMORY_TICKS and m.lag_steps > 0:
        m.earlier_lag_steps, m.lag_steps = m.lag_steps, 0
    m.lag_steps = max(m.lag_steps, lag_steps)
    return int(min(max(-(-max(m.lag_steps, m.earlier_lag_steps) // m.steps_per_tick), 1), MAX_START_TICKS))


@inner
def _adapt(m: Record, loops: Record, x: Reading, tick: int, applied_tick: int, applied_step: int) -> None:
    """Only if the last tick was seen, and one known command was in force all through it."""
    if (
        tick == m.last_tick + 1
        and applied_step <= m.last_tick * m.steps_per_tick
        and _has_sent(m, applied_tick, m.last_tick)
    ):
        air_mass_kg, speed_rad_s, fuel_kg_s, afr, exhaust_c = m.last_reading
        last = Reading(air_mass_kg, speed_rad_s, fuel_kg_s, afr, exhaust_c)
        y, f = _predict(loops, last, _sent_for(m, applied_tick, m.last_tick)), sliding_mode.drifts(last)
        sliding_mode.adapt(loops[AIR], x.air_mass_kg - y.air_mass_kg, f[AIR])
        sliding_mode.adapt(loops[SPEED], x.speed_rad_s - y.speed_rad_s, f[SPEED])
        sliding_mode.adapt(loops[FUEL], x.fuel_flow_kg_s - y.fuel_flow_kg_s, f[FUEL])
        sliding_mode.adapt(loops[EXHAUST], x.exhaust_temp_c - y.exhaust_temp_c, f[EXHAUST])


@inner
def _control(m: Record, loops: Record, given: Record, out: Record) -> None:
    x, tick = sliding_mode.read_inputs(loops, given), int(given.tick)
    delay = _learn_delay_ticks(m, tick, int(given.lag_steps))
    _adapt(m, loops, x, tick, int(given.applied_tick), int(given.applied_step))
    sliding_mode.report_model(loops, x, out)
    m.last_tick = tick
    for i in range(len(x)):
        m.last_reading[i] = x[i]

    # Until its first command arrives, the engine is taken to be at rest.
    for coming in range(tick, tick + delay):
        for made_at in range(coming - delay, tick - _KEPT, -1):
            if _has_sent(m, made_at, coming):
                x = _predict(loops, x, _sent_for(m, made_at, coming))
                break

    slot = tick % _KEPT
    m.sent_ticks[slot], m.sent_starts[slot] = tick, tick + delay
    target_kg = sliding_mode.air_mass_target_kg(
        loops[SPEED], x.speed_rad_s, given.speed_refs[delay], given.speed_refs[delay + 1]
    )
    out.air_mass_target_kg, out.learnt_delay_s = target_kg, delay * loops[AIR].tick_s
    out.start_step = (tick + delay) * m.steps_per_tick
    for index in range(HORIZON):
        u, target_kg = sliding_mode.law(loops, x, target_kg, given, delay + index)
        out.demands[index, 0], out.demands[index, 1], out.demands[index, 2] = u
        u = Inputs(limit(loops[AIR], u.air_kg_s), limit(loops[FUEL], u.fuel_kg_s), limit(loops[EXHAUST], u.spark_deg))
        m.sent[slot, index, 0], m.sent[slot, index, 1], m.sent[slot, index, 2] = u
        x = _predict(loops, x, u)


def _step(memory: Any, inputs: Any, outputs: Any) -> int:
    loops = view(memory, 4, sliding_mode.LOOP)
    _control(view(memory, 1, _MEMORY)[0], loops, view(inputs, 1, _INPUTS)[0], view(outputs, 1, _OUTPUTS)[0])
    return 0
