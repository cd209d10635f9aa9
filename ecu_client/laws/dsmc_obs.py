"""The sliding mode controller for the sensors that a car has: slow, noisy, and with none for the fuel flow.

It applies the law, with the pole at ``+β``, to an observer's estimate, rolled forward to the first tick that a new
command can reach. The observer also gives the estimates of φ, in place of the adaptation law.
"""

from typing import Any

import numpy as np

from coldloop._base.arrays import Record, doubles, record
from coldloop._base.jit import address_of, inner, view
from coldloop._engine.equations import Inputs
from coldloop._engine.signals import OBSERVER_DIAGNOSTICS
from coldloop.ecu_client.controller import Controller
from coldloop.ecu_client.laws import in_flight, observer, sliding_mode
from coldloop.ecu_client.laws.in_flight import NONE
from coldloop.ecu_client.laws.observer import PHI
from coldloop.ecu_client.laws.settings import ObservingSettings
from coldloop.ecu_client.laws.sliding_mode import SPEED, Measurement
from coldloop.protocol.messages import Setup

#: After so many ticks without a frame, the observer starts again. It keeps its estimates of φ.
_LONGEST_GAP_TICKS = 16
_INPUTS = sliding_mode.inputs_of(in_flight.PREVIEW, gains=("betas",))
_OUTPUTS = np.dtype(
    [
        *in_flight.OUTPUTS,
        ("estimates", "f8", (len(Measurement._fields),)),
        *doubles("samples_passed_over", "start_step"),
    ]
)
_MEMORY = np.dtype(
    [
        ("loops", sliding_mode.LOOP, (4,)),
        *in_flight.FIELDS,
        *observer.FIELDS,
        ("last_applied_tick", "i8"),
        ("ahead", "f8", (observer.SIZE,)),
    ]
)


def dsmc_obs(setup: Setup) -> Controller:
    """Build ``dsmc2-obs``. It is told the lags to assume, and nothing about the scenario's faults."""
    loops, settings = sliding_mode.loops_of(setup, 1), setup.controller.read_as(ObservingSettings)
    memory = record(
        _MEMORY, loops=loops, **in_flight.first_fields(setup), **observer.first_fields(setup, settings.observer)
    )
    info = in_flight.with_horizon(sliding_mode.info_of(setup))
    tunables = tuple(tunable for tunable in info.tunables if not tunable.name.startswith("rho_"))
    info = info.model_copy(update={"diagnostics": (*info.diagnostics, *OBSERVER_DIAGNOSTICS), "tunables": tunables})
    return Controller(info, address_of(_step), memory, in_flight.PREVIEW)


@inner
def _inputs_of(m: Record, made_at: int, tick: int) -> Inputs:
    return observer.resting_inputs(m.x) if made_at == NONE else in_flight.sent_for(m, made_at, tick)


@inner
def _follow(m: Record, tick: int, applied_tick: int, applied_step: int) -> None:
    """Take the observer through a past tick. A command that came late had only the end of it."""
    newer = in_flight.newest_sent(m, applied_tick, tick)
    older = in_flight.newest_sent(m, NONE if m.last_applied_tick == NONE else applied_tick - 1, tick)
    new, old = _inputs_of(m, newer, tick), _inputs_of(m, older, tick)
    share = min(max(applied_step / m.steps_per_tick - tick, 0.0), 1.0)
    u = Inputs(
        new.air_kg_s + share * (old.air_kg_s - new.air_kg_s),
        new.fuel_kg_s + share * (old.fuel_kg_s - new.fuel_kg_s),
        new.spark_deg + share * (old.spark_deg - new.spark_deg),
    )
    observer.advance(m, u, (older if share == 1 else newer) == NONE)


@inner
def _estimate(m: Record, loops: Record, given: Record) -> int:
    """Bring the observer up to this tick. Return how many samples it passed over."""
    tick, samples = int(given.tick), (given.air_mass_kg, given.speed_rad_s, given.afr, given.exhaust_temp_c)
    follows_on, passed_over = m.last_tick >= 0 and 0 < tick - m.last_tick <= _LONGEST_GAP_TICKS, 0
    if follows_on:
        for past in range(m.last_tick, tick):
            _follow(m, past, int(given.applied_tick), int(given.applied_step))
        passed_over = observer.correct(m, samples, given.adaptive != 0)
    if not (follows_on and observer.is_sound(m)):
        for i in range(len(loops)):
            m.x[PHI + i] = loops[i].phi_hat
        observer.start(m, samples, given.speed_refs[0], given.afr_refs[0])
    m.last_applied_tick = given.applied_tick
    return passed_over


@inner
def _control(m: Record, loops: Record, given: Record, out: Record) -> None:
    tick = int(given.tick)
    delay = in_flight.learn_delay_ticks(m, tick, int(given.lag_steps))
    out.samples_passed_over = _estimate(m, loops, given)
    m.last_tick = tick
    for i in range(len(loops)):
        loops[i].pole, loops[i].phi_hat = given.betas[i], m.x[PHI + i]
    x = observer.reading_of(m.x)
    sliding_mode.report_model(loops, x, out)
    for i in range(len(x)):
        out.estimates[i] = x[i]

    # Until its first command arrives, the engine is taken to be at rest.
    observer.copy_state(m.x, m.ahead)
    for coming in range(tick, tick + delay):
        made_at = in_flight.newest_sent(m, coming - delay, coming)
        if made_at != NONE:
            observer.move(m, m.ahead, in_flight.sent_for(m, made_at, coming))

    in_flight.stamp(m, delay, m.tick_s, out)
    out.air_mass_target_kg = target_kg = sliding_mode.air_mass_target_kg(
        loops[SPEED], m.ahead[SPEED], given.speed_refs[delay], given.speed_refs[delay + 1]
    )
    for index in range(in_flight.HORIZON):
        u, target_kg = sliding_mode.law(loops, observer.reading_of(m.ahead), target_kg, given, delay + index)
        observer.move(m, m.ahead, in_flight.send(m, loops, index, u, out))


def _step(memory: Any, inputs: Any, outputs: Any) -> int:
    loops = view(memory, 4, sliding_mode.LOOP)
    _control(view(memory, 1, _MEMORY)[0], loops, view(inputs, 1, _INPUTS)[0], view(outputs, 1, _OUTPUTS)[0])
    return 0
