"""The real-time loop. It keeps its deadlines and never waits for the ECU beyond them.

Each tick: sleep on the socket until shortly before the deadline; integrate; warm up the exchange with
probes; spin to the deadline; sample; send; take the answer; serve the monitors. Most of an exchange's cost is
cold caches and sleeping cores, and a warm-up pays that cost before the sample is taken.
"""

from contextlib import suppress

from coldloop._base.arrays import NEVER
from coldloop._base.clock import NS_PER_S
from coldloop.plant_server.exchange import Exchange
from coldloop.plant_server.exchange_kernels import OTHER_FRAME
from coldloop.plant_server.plant import PlantFinished

#: Linux's own timer interrupt comes on multiples of 1, 4 or 10 ms. Deadlines start between all three, and miss
#: them also if the tick is a half or a quarter of a millisecond.
_GRID_NS, _PHASE_NS = 20_000_000, 2_650_000
#: How long before a deadline the plant stops sleeping, at most: longer than a usual wake-up is late.
_LEAD_NS = 2_400_000
#: How long before a deadline the probes begin.
_WARM_UP_NS = 1_000_000
#: The first probe meets cold caches. Any later than this, it would delay the real frame.
_FIRST_PROBE_NS = 400_000
#: The last stretch before a deadline, in which the plant reads nothing but the clock.
_CLOCK_ONLY_NS, _CLOCK_ONLY_WITH_DATAGRAMS_NS = 40_000, 10_000
#: How long the plant stays awake for an answer from another core.
_ANSWER_SPIN_NS = 400_000
_LAST_ANSWER_POLL_NS = 20_000_000
#: A monitor's request, or a step of its answer, is put off if a deadline is nearer than this.
_CHORE_NS = 130_000
#: A loop may never have that much time, so the monitors also get a turn after so many ticks, or so long.
_TURN_TICKS, _TURN_NS = 16, 5_000_000


def run_realtime(exchange: Exchange, shares_core: bool) -> None:
    """Run every tick on its deadline, or raise `RunAborted`.

    If the ECU shares this core, one of the two always has work, so neither spins while it waits.
    """
    with suppress(PlantFinished):
        _run_ticks(exchange, shares_core)
    _await_last_answer(exchange)


def _run_ticks(exchange: Exchange, shares_core: bool) -> None:
    ticks, tick_ns = exchange.setup.ticks, exchange.setup.tick_ns
    lead_ns = min(max(tick_ns * 12 // 100, 150_000), _LEAD_NS, tick_ns // 4)
    answer_spin_ns = min(_ANSWER_SPIN_NS, tick_ns // (4 if exchange.uses_datagrams else 8))
    clock_only_ns = _CLOCK_ONLY_WITH_DATAGRAMS_NS if exchange.uses_datagrams else _CLOCK_ONLY_NS
    start_ns = exchange.core["start_ns"] = first_deadline_ns(exchange.now_ns())
    catch_up_ns = turn_ns = 0
    for tick in range(ticks):
        deadline_ns = start_ns + tick * tick_ns
        # A slow model needs its own time as well, but the loop must still sleep. The first tick always has a warm-up.
        wake_ns = deadline_ns - (min(lead_ns + catch_up_ns, tick_ns * 3 // 4) if tick else _LEAD_NS)
        _sleep_until(exchange, wake_ns, takes_until_ns=deadline_ns - _CHORE_NS)
        if exchange.script and exchange.script.before_tick() == tick:
            ticks = tick
            break
        exchange.catch_up(tick)
        catch_up_ns = int(exchange.core["catch_up_ns"])
        if exchange.now_ns() < deadline_ns - _WARM_UP_NS:
            _sleep_until(exchange, deadline_ns - _WARM_UP_NS, spin=True)
            exchange.catch_up(tick)
        exchange.warm_up_until(deadline_ns - clock_only_ns, _FIRST_PROBE_NS)
        exchange.ask(tick, deadline_ns + tick_ns // 4, 0 if shares_core else deadline_ns + answer_spin_ns)
        if exchange.script:
            exchange.script.after_answer()
        now_ns = exchange.now_ns()
        if is_their_turn := now_ns >= turn_ns:
            turn_ns = now_ns + min(_TURN_TICKS * tick_ns, _TURN_NS)
        if is_their_turn or now_ns < deadline_ns + tick_ns - _CHORE_NS:
            # The ECU is judged as of the deadline: the plant's own stall is not the ECU's silence.
            exchange.housekeep(deadline_ns)
        if is_their_turn:
            exchange.listen(0)
    _sleep_until(exchange, start_ns + ticks * tick_ns)
    exchange.finish()


def _await_last_answer(exchange: Exchange) -> None:
    """A run is complete only if its ECU lived to the end. One that owes an answer gets its usual time."""
    exchange.check(now_ns := exchange.now_ns())
    give_up_ns = now_ns + exchange.setup.timeout_s * NS_PER_S
    while exchange.session.is_owed_an_answer():
        if now_ns > give_up_ns:
            raise exchange.ecu_is_silent()
        exchange.send_heartbeat()
        exchange.ping()
        exchange.listen(now_ns + _LAST_ANSWER_POLL_NS, for_command=True)
        exchange.housekeep(now_ns := exchange.now_ns())


def first_deadline_ns(now_ns: int) -> int:
    """At least 20 ms away, which lets the monitors take their header first."""
    return (now_ns // _GRID_NS + 2) * _GRID_NS + _PHASE_NS


def _sleep_until(exchange: Exchange, until_ns: int, spin: bool = False, takes_until_ns: int = NEVER) -> None:
    spin_ns = until_ns if spin else 0
    while exchange.listen(until_ns, False, spin_ns, takes_until_ns) == OTHER_FRAME and exchange.now_ns() < until_ns:
        pass
