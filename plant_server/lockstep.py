"""The lockstep loop: wait for each answer, and go as fast as that allows."""

from contextlib import suppress

from plant_server.exchange import Exchange
from plant_server.exchange_kernels import NOT_SENT
from plant_server.plant import PlantFinished
from plant_server.telemetry import BATCH_TICKS
from protocol.frames import COMMAND

_CHECK_NS = 20_000_000
#: Both ends stay awake this long for the next frame: waking a core costs more than a tick's work.
_SPIN_NS = 300_000
#: A frame can be lost with its connection, so it is asked again; the ECU then repeats its answer.
_REPEAT_NS = 250_000_000


def run_lockstep(exchange: Exchange) -> None:
    """Run every tick that the plant's model lasts for, or raise `RunAborted`."""
    with suppress(PlantFinished):
        _run_ticks(exchange)


def _run_ticks(exchange: Exchange) -> None:
    for tick in range(exchange.setup.ticks):
        if exchange.script and exchange.script.before_tick(lambda: _keep_in_touch(exchange)) == tick:
            break
        outcome, repeat_ns = None, 0
        while outcome not in (COMMAND, NOT_SENT):
            exchange.housekeep(now_ns := exchange.now_ns())
            if now_ns >= repeat_ns:
                outcome, repeat_ns = (
                    exchange.ask(tick, COMMAND, now_ns + _CHECK_NS, now_ns + _SPIN_NS, _SPIN_NS),
                    now_ns + _REPEAT_NS,
                )
            else:
                outcome = exchange.listen(now_ns + _CHECK_NS, COMMAND)
        if tick % BATCH_TICKS == 0:
            _let_monitors_catch_up(exchange, tick)
    exchange.finish()


def _keep_in_touch(exchange: Exchange) -> None:
    """While a script holds the run, neither the ECU nor a monitor may give up."""
    exchange.listen(0)
    exchange.show_life()
    exchange.housekeep(exchange.now_ns())


def _let_monitors_catch_up(exchange: Exchange, tick: int) -> None:
    """With no deadline to keep, pausing between ticks is better than overwriting rows unread."""
    exchange.listen(0)
    limit = len(exchange.rig.state.rows) - 2 * BATCH_TICKS
    while exchange.telemetry.backlog(now_ns := exchange.now_ns(), tick) > limit:
        exchange.show_life()
        exchange.housekeep(now_ns)
        exchange.listen(now_ns + _CHECK_NS)
