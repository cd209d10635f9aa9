"""The plant's traffic. Kernels take the answers; other frames go to the session's rules or the feed."""

from loop_base.arrays import Record
from loop_base.errors import RunAborted
from loop_base.jit import bind
from loop_base.stop import Stop
from loop_clock.clock import NS_PER_S, now_ns
from plant_server import line
from plant_server.feed import Feed
from plant_server.rig import Rig
from plant_server.rig_kernels import advance
from protocol import frames
from protocol.link import PlantLink
from protocol.messages import Setup
from protocol.plant_session import PlantSession
from protocol.port import port_of

_SIGN_OF_LIFE_NS = 100_000_000


class Exchange:
    """One run's link, session, feed, clock and rig. Nothing compiles once this is built."""

    def __init__(
        self, link: PlantLink, session: PlantSession, clock: Record, rig: Rig, setup: Setup, stop: Stop
    ) -> None:
        self.link, self.session, self.setup, self.stop = link, session, setup, stop
        self.feed = Feed(session.session, link.send)
        self.now_ns = bind(now_ns, clock)
        self._clock, self._port = clock, port_of(link)
        self._next_sign_ns = 0
        self.mount(rig)

    def mount(self, rig: Rig) -> None:
        """Work on this rig from now on."""
        state = line.line_of(self.session.state, self._clock, self._port, rig, self.setup.mode == "realtime")
        self.rig, self.line = rig, state.core[0]
        self._listen = bind(line.listen, state, 0, 0, 0)
        self._exchange = bind(line.exchange, state, 0, 0, 0, 0, 0)
        self._catch_up = bind(line.catch_up, state, 0)
        self._advance = bind(advance, rig.state, 0)

    def listen(self, until_ns: int, awaited: int = 0, spin_until_ns: int = 0) -> int:
        """Wait for the awaited answer, any other frame, or a time. Return which came, as `line` names it."""
        return self._settle(self._listen(awaited, spin_until_ns, until_ns))

    def ask(self, tick: int, awaited: int, until_ns: int, spin_until_ns: int = 0, next_within_ns: int = 0) -> int:
        """Ask for a tick's COMMAND, or an ECHO, and wait for it until a time."""
        outcome = self._settle(self._exchange(tick, awaited, next_within_ns, spin_until_ns, until_ns))
        while outcome == line.OTHER_FRAME and self.now_ns() < until_ns:
            outcome = self.listen(until_ns, awaited, spin_until_ns)
        if outcome == line.NOT_SENT:
            self.show_life()
        return outcome

    def catch_up(self, tick: int) -> None:
        """Integrate as far towards a tick as the clock allows."""
        self._settle(line.PLANT_FAULT if self._catch_up(tick) else 0)

    def finish(self) -> None:
        """Integrate the last tick, so that its command takes effect."""
        self._settle(line.PLANT_FAULT if self._advance(self.setup.ticks * self.rig.steps_per_tick) else 0)

    def tell_ecu(self, data: bytes) -> None:
        """Send to the ECU, if there is one."""
        if self.session.ecu is not None:
            self.link.send(self.session.ecu, data)

    def show_life(self) -> None:
        """Keep the ECU from giving up while, on purpose, it is asked nothing."""
        if (now := self.now_ns()) >= self._next_sign_ns:
            self._next_sign_ns = now + _SIGN_OF_LIFE_NS
            self.tell_ecu(frames.encode(frames.WAIT, self.session.session, 0, 0))

    def housekeep(self, now_ns: int) -> None:
        """Between ticks: feed the monitors, and `check`."""
        self.feed.publish(now_ns, self.rig.settled_ticks())
        self.check(now_ns)

    def check(self, now_ns: int) -> None:
        """Let waiting peers in, and raise `RunAborted` if the run cannot go on."""
        self.link.check_keys()
        if self.stop.requested:
            raise RunAborted("interrupted")
        if self.session.abort_reason:
            raise RunAborted(self.session.abort_reason)
        if self.session.silence_ns(now_ns) > self.setup.timeout_s * NS_PER_S:
            raise self.ecu_is_silent()

    def ecu_is_silent(self) -> RunAborted:
        """The error for an ECU that has had its time."""
        silence = f"the ECU was silent for {self.setup.timeout_s:g} s (link.timeout_s)"
        return RunAborted(f"{silence}: it is gone or cut off, or its controller hangs")

    def _settle(self, outcome: int) -> int:
        if outcome == line.PLANT_FAULT:
            raise RunAborted(self.rig.fault_reason())
        if outcome == line.OTHER_FRAME and self._port.core["is_oversized"][0]:
            self.session.state["oversized"] += 1
        elif outcome == line.OTHER_FRAME:
            self.feed.take(self.session, *self._port.received(), self.now_ns())
        return outcome
