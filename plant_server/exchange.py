"""The plant's traffic. Kernels take the answers; other frames go to the session's rules or the telemetry."""

from coldloop._base.arrays import NEVER, Record
from coldloop._base.clock import NS_PER_S, now_ns
from coldloop._base.errors import RunAborted
from coldloop._base.jit import bind
from coldloop._base.stop import Stop
from coldloop.plant_server import exchange_kernels
from coldloop.plant_server.plant import FINISHED, PlantFinished
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.script.port import ScriptPort
from coldloop.plant_server.telemetry import Telemetry
from coldloop.protocol import frames, link_kernels
from coldloop.protocol.datagrams.plant_end import PlantEnd
from coldloop.protocol.link import Message, PlantLink
from coldloop.protocol.messages import Ending, Setup
from coldloop.protocol.plant_session import PlantSession

_HEARTBEAT_NS = 100_000_000


class Exchange:
    """One run's link, session, telemetry, clock and rig. Nothing compiles once this is built."""

    def __init__(
        self, link: PlantLink, session: PlantSession, clock: Record, rig: Rig, setup: Setup, stop: Stop
    ) -> None:
        self.link, self.session, self.setup, self.stop = link, session, setup, stop
        self.telemetry = Telemetry(session.session, link.send)
        self.now_ns = bind(now_ns, clock)
        self._clock, self._link_state = clock, link_kernels.link_state(link)
        self._next_sign_ns = 0
        #: In a scripted run, what the loops serve before each tick and after each answer.
        self.script: ScriptPort | None = None
        #: The UDP link, if the setup asks for one.
        self.datagrams: PlantEnd | None = None
        self.mount(rig)
        if setup.transport == "udp":
            self.datagrams = PlantEnd(self._link_state.port, link.address, session, setup)

    @property
    def uses_datagrams(self) -> bool:
        """Whether a tick's frames go over UDP."""
        return self.session.datagrams is not None

    def mount(self, rig: Rig) -> None:
        """Work on this rig from now on."""
        state = exchange_kernels.exchange_state(
            self.session.state, self._clock, self._link_state, rig, self.setup.mode == "realtime"
        )
        self.rig, self.core = rig, state.core[0]
        self._ask_and_listen = bind(exchange_kernels.ask_and_listen, state, 0, 0, 0, 0)
        self._catch_up = bind(exchange_kernels.catch_up, state, 0, False)

    def listen(
        self, until_ns: int, for_command: bool = False, spin_until_ns: int = 0, takes_until_ns: int = NEVER
    ) -> int:
        """Wait for a frame that is no answer, a time, or the COMMAND. Return which came, as the kernels name it.

        While datagrams carry the ticks, a frame that ZeroMQ has after ``takes_until_ns`` is left there.
        """
        way = exchange_kernels.AWAIT_COMMAND if for_command else exchange_kernels.ONLY_LISTEN
        outcome = self._ask_and_listen(way, 0, spin_until_ns, until_ns)
        is_left = outcome == exchange_kernels.OTHER_FRAME and self._link_state.origin() == link_kernels.LEFT_WAITING
        return int(outcome) if is_left and self.now_ns() > takes_until_ns else self._settle(outcome)

    def warm_up_until(self, end_ns: int, first_probe_ns: int) -> None:
        """Make the next `ask` begin with probes, if one of this length fits."""
        core = self.core
        core["warm_up_end_ns"] = end_ns
        core["probe_needs_ns"] = first_probe_ns
        core["probes"] = 0
        core["probed_ns"] = 0

    def ask(self, tick: int, until_ns: int, spin_until_ns: int = 0, next_within_ns: int = 0) -> int:
        """Ask for a tick's COMMAND, and wait for it until a time."""
        outcome = self._settle(self._ask_and_listen(tick, next_within_ns, spin_until_ns, until_ns))
        while outcome == exchange_kernels.OTHER_FRAME and not self.core["is_asked"]:
            outcome = self._settle(self._ask_and_listen(tick, next_within_ns, spin_until_ns, until_ns))
        while outcome == exchange_kernels.OTHER_FRAME and self.now_ns() < until_ns:
            outcome = self.listen(until_ns, True, spin_until_ns)
        if outcome == exchange_kernels.NOT_SENT:
            self.send_heartbeat()
        return outcome

    def catch_up(self, tick: int) -> None:
        """Integrate as far towards a tick as the clock allows, but for its last step."""
        self._settle(exchange_kernels.PLANT_FAULT if self._catch_up(tick * self.rig.steps_per_tick - 1, False) else 0)

    def finish(self) -> None:
        """Integrate the last tick, so that its command takes effect."""
        last_step = self.rig.ring.sampled_ticks() * self.rig.steps_per_tick
        self._settle(exchange_kernels.PLANT_FAULT if self._catch_up(last_step, True) else 0)

    def end(self, ending: Ending) -> None:
        """Tell the ECU, if there is one, that the run is over."""
        data = self.session.close(ending)
        if self.session.ecu is not None:
            self.link.send(self.session.ecu, data)
        if self.datagrams:
            self.datagrams.repeat_end(data)
            self.datagrams.close()

    def dropped(self) -> dict[str, int]:
        """How many frames, datagrams and connections were turned away, by cause."""
        refused = {"unlisted key": self.link.refused} if self.link.refused else {}
        return self.session.dropped() | (self.datagrams.dropped() if self.datagrams else {}) | refused

    def ping(self) -> None:
        """The last sensor frame or its answer may have been lost. Ask whether the ECU lives, and owes nothing."""
        if self.datagrams:
            self.datagrams.send(frames.encode(frames.WAIT, self.session.session, 1, 0))

    def send_heartbeat(self) -> None:
        """Keep the ECU from giving up while, on purpose, it is asked nothing."""
        if (now := self.now_ns()) >= self._next_sign_ns:
            self._next_sign_ns = now + _HEARTBEAT_NS
            data = frames.encode(frames.WAIT, self.session.session, 0, 0)
            if self.datagrams and self.uses_datagrams:
                self.datagrams.send(data)
            elif self.session.ecu is not None:
                self.link.send(self.session.ecu, data)

    def housekeep(self, now_ns: int) -> None:
        """Between ticks: serve the monitors, and `check`."""
        self.telemetry.publish(now_ns, self.rig.settled_ticks())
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
        if malformed := self.session.state["malformed"][0]:
            silence += (
                f", but for {malformed} frames that are not as version {self.setup.protocol} of the protocol says"
            )
        return RunAborted(f"{silence}: it is gone or cut off, or its controller hangs")

    def _settle(self, outcome: int) -> int:
        if outcome == exchange_kernels.PLANT_FAULT:
            raise PlantFinished if self.rig.core["fault"] == FINISHED else RunAborted(self.rig.fault_reason())
        if outcome == exchange_kernels.OTHER_FRAME:
            self._take_other_frame()
        return outcome

    def _take_other_frame(self) -> None:
        origin = self._link_state.origin()
        message = self.link.take() if origin == link_kernels.LEFT_WAITING else Message(*self._link_state.received())
        if origin == link_kernels.OVERSIZED or len(message.data) > frames.MAX_FRAME_TO_PLANT:
            self.session.state["oversized"] += 1
        elif self.datagrams and origin == link_kernels.DATAGRAM:
            self.datagrams.take(message.data, self.now_ns())
        else:
            self.telemetry.take(self.session, message, self.now_ns())
