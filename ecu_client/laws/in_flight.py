"""Compensation for a slow or lossy link: the delay that the plant reports, and the commands that are on their way.

A controller rolls its model forward through those commands, to the first tick that a new one can reach. It stamps the
new one with that tick's step, so jitter does not matter, and sends the following ticks' commands too, so a lost frame
leaves the plant with the rest of an earlier command.
"""

from coldloop._base.arrays import Record, doubles
from coldloop._base.jit import inner
from coldloop._engine.equations import Inputs
from coldloop._engine.signals import LEARNT_DELAY
from coldloop.ecu_client.laws import sliding_mode
from coldloop.ecu_client.laws.sliding_mode import AIR, EXHAUST, FUEL, limit
from coldloop.protocol.messages import MAX_START_TICKS, EcuInfo, Setup

HORIZON = 8
PREVIEW = MAX_START_TICKS + HORIZON + 2
KEPT_TICKS = 64
#: What `newest_sent` returns if there is no such command.
NONE = -1
#: The delay is the longest lag of this many ticks to twice as many.
_LAG_MEMORY_TICKS = 100
#: Fields of the controller's memory.
FIELDS = [
    *((name, "i8") for name in ("steps_per_tick", "last_tick", "lag_steps", "earlier_lag_steps")),
    # The commands that it has sent, by tick: for which tick each was made, and at which it starts.
    ("sent_ticks", "i8", (KEPT_TICKS,)),
    ("sent_starts", "i8", (KEPT_TICKS,)),
    ("sent", "f8", (KEPT_TICKS, HORIZON, 3)),
]
#: The first fields of its outputs. The last must be ``start_step``.
OUTPUTS = [("demands", "f8", (HORIZON, 3)), *sliding_mode.DIAGNOSTICS, *doubles("learnt_delay_s")]


def first_fields(setup: Setup) -> dict[str, int]:
    """Those of `FIELDS` that do not start at zero."""
    return {"steps_per_tick": setup.tick_ns // setup.step_ns, "last_tick": -2, "sent_ticks": NONE}


def with_horizon(info: EcuInfo) -> EcuInfo:
    """Add what the compensation sends to a controller's description."""
    return info.model_copy(update={"diagnostics": (*info.diagnostics, LEARNT_DELAY), "horizon": HORIZON})


@inner
def learn_delay_ticks(m: Record, tick: int, lag_steps: int) -> int:
    """Take the plant's report, and return in how many ticks a new command can be in force."""
    if tick // _LAG_MEMORY_TICKS != m.last_tick // _LAG_MEMORY_TICKS and m.lag_steps > 0:
        m.earlier_lag_steps, m.lag_steps = m.lag_steps, 0
    m.lag_steps = max(m.lag_steps, lag_steps)
    return int(min(max(-(-max(m.lag_steps, m.earlier_lag_steps) // m.steps_per_tick), 1), MAX_START_TICKS))


@inner
def has_sent(m: Record, made_at: int, for_tick: int) -> bool:
    """Whether it made a command at one tick that has begun by another."""
    slot = made_at % KEPT_TICKS
    return bool(made_at >= 0 and m.sent_ticks[slot] == made_at and m.sent_starts[slot] <= for_tick)


@inner
def newest_sent(m: Record, latest: int, for_tick: int) -> int:
    """The tick, up to ``latest``, of the newest command that has begun by ``for_tick``; or NONE."""
    for made_at in range(min(latest, m.last_tick), m.last_tick - KEPT_TICKS, -1):
        if has_sent(m, made_at, for_tick):
            return made_at
    return NONE


@inner
def sent_for(m: Record, made_at: int, for_tick: int) -> Inputs:
    """What the command of one tick holds for another."""
    slot = made_at % KEPT_TICKS
    index = min(for_tick - m.sent_starts[slot], HORIZON - 1)
    return Inputs(m.sent[slot, index, 0], m.sent[slot, index, 1], m.sent[slot, index, 2])


@inner
def stamp(m: Record, delay: int, tick_s: float, out: Record) -> None:
    """Begin the command of ``last_tick``."""
    slot, start = m.last_tick % KEPT_TICKS, m.last_tick + delay
    m.sent_ticks[slot], m.sent_starts[slot] = m.last_tick, start
    out.learnt_delay_s, out.start_step = delay * tick_s, start * m.steps_per_tick


@inner
def send(m: Record, loops: Record, index: int, u: Inputs, out: Record) -> Inputs:
    """Put one tick's demands into that command. Return, and keep, what the actuators can give."""
    out.demands[index, 0], out.demands[index, 1], out.demands[index, 2] = u
    u = Inputs(limit(loops[AIR], u.air_kg_s), limit(loops[FUEL], u.fuel_kg_s), limit(loops[EXHAUST], u.spark_deg))
    slot = m.last_tick % KEPT_TICKS
    m.sent[slot, index, 0], m.sent[slot, index, 1], m.sent[slot, index, 2] = u
    return u
