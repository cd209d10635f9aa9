"""The sliding mode controller for a slow or lossy link.

It applies the law, with the pole at ``+β``, to the state that its adapted model predicts for the first tick that a new
command can reach. It adapts on the error of its one-tick prediction, which delay does not touch.
"""

from typing import Any

import numpy as np

from coldloop._base.arrays import Record, doubles, record
from coldloop._base.jit import address_of, inner, view
from coldloop._engine.equations import Inputs, cylinder_air_kg_s
from coldloop.ecu_client.controller import Controller
from coldloop.ecu_client.laws import in_flight, sliding_mode
from coldloop.ecu_client.laws.prediction import predict, steps_for
from coldloop.ecu_client.laws.settings import FIRST_FORM
from coldloop.ecu_client.laws.sliding_mode import AIR, EXHAUST, FUEL, SPEED, Measurement
from coldloop.protocol.messages import Setup

_INPUTS = sliding_mode.inputs_of(in_flight.PREVIEW)
_OUTPUTS = np.dtype([*in_flight.OUTPUTS, *doubles("start_step")])
_MEMORY = np.dtype([("loops", sliding_mode.LOOP, (4,)), *in_flight.FIELDS, ("last_reading", "f8", (5,))])


def dsmc_net(setup: Setup) -> Controller:
    """Build ``dsmc2-net``. The handshake tells it nothing about the link's faults."""
    memory = record(_MEMORY, loops=sliding_mode.loops_of(setup, 1), **in_flight.first_fields(setup))
    return Controller(in_flight.with_horizon(sliding_mode.info_of(setup)), address_of(_step), memory, in_flight.PREVIEW)


@inner
def _predict(loops: Record, x: Measurement, u: Inputs) -> Measurement:
    """One tick of the adapted model."""
    phis = loops[AIR].phi_hat, loops[SPEED].phi_hat, loops[FUEL].phi_hat, loops[EXHAUST].phi_hat
    tick_s, steps, scale = loops[AIR].tick_s, 1, 1.0
    if loops[AIR].form != FIRST_FORM:
        steps = steps_for(tick_s, x.speed_rad_s, phis[FUEL], phis[EXHAUST])
        # The fuel's equation is linear. So in the unit that makes the model's AFR the measured one, it still holds.
        scale = cylinder_air_kg_s(x.air_mass_kg, x.speed_rad_s) / sliding_mode.air_flow_kg_s(loops[FUEL], x)
        scale = scale if 0.1 < scale < 10 else 1.0
    x = Measurement(x.air_mass_kg, x.speed_rad_s, scale * x.fuel_flow_kg_s, x.afr, x.exhaust_temp_c)
    y = predict(x, Inputs(u.air_kg_s, scale * u.fuel_kg_s, u.spark_deg), phis, tick_s, steps)
    return Measurement(y.air_mass_kg, y.speed_rad_s, y.fuel_flow_kg_s / scale, y.afr, y.exhaust_temp_c)


@inner
def _adapt(m: Record, loops: Record, x: Measurement, tick: int, applied_tick: int, applied_step: int) -> None:
    """Only if the last tick was seen, and one known command was in force all through it."""
    if (
        tick == m.last_tick + 1
        and applied_step <= m.last_tick * m.steps_per_tick
        and in_flight.has_sent(m, applied_tick, m.last_tick)
    ):
        air_mass_kg, speed_rad_s, fuel_kg_s, afr, exhaust_c = m.last_reading
        last = Measurement(air_mass_kg, speed_rad_s, fuel_kg_s, afr, exhaust_c)
        y, f = _predict(loops, last, in_flight.sent_for(m, applied_tick, m.last_tick)), sliding_mode.drifts(last)
        sliding_mode.adapt(loops[AIR], x.air_mass_kg - y.air_mass_kg, f[AIR])
        sliding_mode.adapt(loops[SPEED], x.speed_rad_s - y.speed_rad_s, f[SPEED])
        sliding_mode.adapt(loops[FUEL], x.fuel_flow_kg_s - y.fuel_flow_kg_s, f[FUEL])
        sliding_mode.adapt(loops[EXHAUST], x.exhaust_temp_c - y.exhaust_temp_c, f[EXHAUST])


@inner
def _control(m: Record, loops: Record, given: Record, out: Record) -> None:
    x, tick = sliding_mode.read_inputs(loops, given), int(given.tick)
    delay = in_flight.learn_delay_ticks(m, tick, int(given.lag_steps))
    _adapt(m, loops, x, tick, int(given.applied_tick), int(given.applied_step))
    sliding_mode.report_model(loops, x, out)
    m.last_tick = tick
    for i in range(len(x)):
        m.last_reading[i] = x[i]

    # Until its first command arrives, the engine is taken to be at rest.
    for coming in range(tick, tick + delay):
        made_at = in_flight.newest_sent(m, coming - delay, coming)
        if made_at != in_flight.NONE:
            x = _predict(loops, x, in_flight.sent_for(m, made_at, coming))

    in_flight.stamp(m, delay, loops[AIR].tick_s, out)
    out.air_mass_target_kg = target_kg = sliding_mode.air_mass_target_kg(
        loops[SPEED], x.speed_rad_s, given.speed_refs[delay], given.speed_refs[delay + 1]
    )
    for index in range(in_flight.HORIZON):
        u, target_kg = sliding_mode.law(loops, x, target_kg, given, delay + index)
        x = _predict(loops, x, in_flight.send(m, loops, index, u, out))


def _step(memory: Any, inputs: Any, outputs: Any) -> int:
    loops = view(memory, 4, sliding_mode.LOOP)
    _control(view(memory, 1, _MEMORY)[0], loops, view(inputs, 1, _INPUTS)[0], view(outputs, 1, _OUTPUTS)[0])
    return 0
