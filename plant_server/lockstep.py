"""The lockstep loop: wait for each answer, and go as fast as that allows."""

from contextlib import suppress

from coldloop.plant_server.exchange import Exchange
from coldloop.plant_server.exchange_kernels import NOT_SENT, OTHER_FRAME
from coldloop.plant_server.plant import PlantFinished
from coldloop.plant_server.telemetry import BATCH_TICKS
from coldloop.protocol.frames import COMMAND

_CHECK_NS = 20_000_000
#: Both ends stay awake this long for the next frame: waking a core costs more than a tick's work.
_SPIN_NS = 300_000
#: A frame can be lost with its connection, so it is asked again; the ECU then repeats its answer.
_REPEAT_NS = 250_000_000
#: Datagrams are lost more often, so they are asked again sooner, until that turns out to be too soon for the ECU.
_FIRST_DATAGRAM_REPEAT_NS = 5_000_000


def run_lockstep(exchange: Exchange) -> None:
    """Run every tick that the plant's model lasts for, or raise `RunAborted`."""
    with suppress(PlantFinished):
        _run_ticks(exchange)


class _Timeout:
    """How long to wait before asking again. A command that comes twice shows that a repeat came too soon."""

    def __init__(self, exchange: Exchange) -> None:
        self._session, self._stale = exchange.session.state[0], 0
        self._wait_ns = _FIRST_DATAGRAM_REPEAT_NS if exchange.uses_datagrams else _REPEAT_NS

    def for_an_answer_ns(self, is_repeat: bool) -> int:
        if is_repeat and self._session["stale"] > self._stale:
            self._wait_ns, self._stale = min(2 * self._wait_ns, _REPEAT_NS), self._session["stale"]
        return self._wait_ns


def _run_ticks(exchange: Exchange) -> None:
    timeout = _Timeout(exchange)
    for tick in range(exchange.setup.ticks):
        if exchange.script and exchange.script.before_tick(lambda: _keep_in_touch(exchange)) == tick:
            break
        outcome, repeat_ns = None, 0
        while outcome not in (COMMAND, NOT_SENT):
            exchange.housekeep(now_ns := exchange.now_ns())
            if now_ns >= repeat_ns:
                repeat_ns = now_ns + timeout.for_an_answer_ns(is_repeat=outcome is not None)
                outcome = exchange.ask(tick, min(now_ns + _CHECK_NS, repeat_ns), now_ns + _SPIN_NS, _SPIN_NS)
            else:
                outcome = exchange.listen(min(now_ns + _CHECK_NS, repeat_ns), for_command=True)
        if tick % BATCH_TICKS == 0:
            _let_monitors_catch_up(exchange, tick)
    exchange.finish()


def _keep_in_touch(exchange: Exchange) -> None:
    """While a script holds the run, neither the ECU nor a monitor may give up."""
    # An ECU knocks until it is asked, and datagrams are taken first. One frame a turn would starve the monitors.
    until_ns = exchange.now_ns() + _CHECK_NS
    while exchange.listen(0) == OTHER_FRAME and exchange.now_ns() < until_ns:
        pass
    exchange.send_heartbeat()
    exchange.housekeep(exchange.now_ns())


def _let_monitors_catch_up(exchange: Exchange, tick: int) -> None:
    """With no deadline to keep, pausing between ticks is better than overwriting rows unread."""
    exchange.listen(0)
    limit = (rows := len(exchange.rig.state.rows)) - 2 * BATCH_TICKS
    while rows < exchange.setup.ticks and exchange.telemetry.backlog(now_ns := exchange.now_ns(), tick) > limit:
        exchange.send_heartbeat()
        exchange.housekeep(now_ns)
        exchange.listen(now_ns + _CHECK_NS)
