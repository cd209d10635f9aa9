"""The ECU's side of one run: find the plant, prepare, and answer until the end."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import NEVER
from coldloop._base.clock import NS_PER_S, now_ns, system_clock
from coldloop._base.errors import InputError, RunAborted
from coldloop._base.host import host_facts
from coldloop._base.jit import bind
from coldloop._base.stop import Stop
from coldloop._base.tuning import Tuning, set_zeromq_aside, tuned
from coldloop._process.events import Listener, Say
from coldloop._process.watchdog import allow
from coldloop.adc.table import Signal, SignalTable
from coldloop.ecu_client import responder
from coldloop.ecu_client.control_step import ecu_state, failure_reason
from coldloop.ecu_client.controller import Controller
from coldloop.protocol import frames, link_kernels
from coldloop.protocol.datagrams.ecu_end import EcuEnd
from coldloop.protocol.ecu_session import NOTHING, new_session
from coldloop.protocol.frames import KIND, SESSION, Frame
from coldloop.protocol.greeting import DEFAULT_WAIT_S, RETRY_NS, Greeting
from coldloop.protocol.link import PeerLink, new_name
from coldloop.protocol.link_kernels import LinkState, blank_link_state, link_state
from coldloop.protocol.messages import ControllerSettings, EcuInfo, Ending, Ready, Refusal, Setup
from coldloop.protocol.plant_session import takeover_ns
from coldloop.protocol.spelling import as_written
from coldloop.protocol.tick_frames import new_sensor_frame

#: On a link that loses much, TCP can stall for long. Until datagrams flow, only it can show that the plant lives.
_HANDSHAKE_S = 60.0


@dataclass(frozen=True)
class EcuOptions:
    """How this host serves a run."""

    tuning: Tuning
    #: How long to look for a plant; 0 is for ever.
    wait_s: float = DEFAULT_WAIT_S
    #: The session of a run that this ECU has left, and so waits out.
    passed_over: int = 0
    #: By which the plant knows it, and its supervisor can speak for it.
    name: bytes = field(default_factory=new_name)


def load_kernels() -> None:
    """Load or compile all that every controller needs. That can be done while the plant is compiling too."""
    signals = (Signal(name="any", low=0, high=1),)
    setup = Setup(
        mode="lockstep",
        tick_ns=1,
        step_ns=1,
        ticks=1,
        timeout_s=1,
        max_age_ns=1,
        signals=SignalTable(sensors=signals, actuators=signals),
        references=(),
        controller=ControllerSettings(),
    )
    _Run(blank_link_state(), 0, setup, Controller(EcuInfo(name=""), 0, np.zeros(1), 1))


class SessionFound(NamedTuple):
    """The number of the run that the plant has offered."""

    number: int


def serve_run(
    link: PeerLink, build: Callable[[Setup], Controller], options: EcuOptions, stop: Stop, tell: Listener
) -> Ending | None:
    """Serve one run and return how it ended, or None if the plant has started another meanwhile."""

    def say(sentence: str) -> None:
        tell(Say(sentence))

    welcome = _find_plant(link, options, stop, say)
    tell(SessionFound(number := welcome[SESSION]))
    controller = build(setup := _setup_in(welcome, link))
    run = _Run(state := link_state(link), number, setup, controller)
    datagrams = EcuEnd(state.port, link.address, number) if setup.transport == "udp" else None
    with tuned(options.tuning, paced=setup.mode == "realtime") as granted:
        info = controller.info.model_copy(update={"host": host_facts() | granted})
        say(f"Ready: {info.name}, {setup.mode}, a tick of {setup.tick_ns / 1e6:g} ms.")
        try:
            return run.serve(link, datagrams, info, stop, say)
        except RunAborted as error:
            ending = Ending(completed=False, reason=str(error)[:2000])
            link.send(end := frames.encode_body(frames.END, number, ending))
            if datagrams:
                datagrams.repeat_end(end)
            return ending
        finally:
            if datagrams:
                datagrams.close()
                if dropped := [f"{count} {cause}" for cause, count in datagrams.dropped().items()]:
                    say(f"Datagrams dropped by the ECU: {', '.join(dropped)}.")


def _find_plant(link: PeerLink, options: EcuOptions, stop: Stop, say: Callable[[str], None]) -> Frame:
    greeting = Greeting(frames.HELLO, link, options.wait_s, stop, say)
    while True:
        frame = greeting.check(link.receive(greeting.send()))
        if frame is not None and frame[KIND] == frames.WELCOME:
            if frame[SESSION] != options.passed_over:
                return frame
            time.sleep(0.5)  # Each greeting costs that plant some of its slack.


def _setup_in(welcome: Frame, link: PeerLink) -> Setup:
    with suppress(LookupError, ValueError):
        if setup := frames.body_of(welcome, Setup):
            return as_written(setup)
    raise InputError(f"{link.address} sent an invalid setup. Is it a coldloop plant?")


class _Run:
    """One session with a plant. Nothing compiles once this is built."""

    def __init__(self, link: LinkState, number: int, setup: Setup, controller: Controller) -> None:
        self._number, self._setup = number, setup
        clock, session, self._link_state = system_clock(), new_session(number, setup), link
        self._controller, self._ecu = controller, ecu_state(controller, setup)
        state = responder.responder_of(
            session, clock, self._link_state, self._ecu, new_sensor_frame(setup, controller.info)
        )
        self._serve, self._now_ns = bind(responder.serve, state, 0, 0), bind(now_ns, clock)
        self._session, self._core = session[0], state.core[0]

    def serve(
        self, link: PeerLink, datagrams: EcuEnd | None, info: EcuInfo, stop: Stop, say: Callable[[str], None]
    ) -> Ending | None:
        """Say READY until asked, then answer until the end. Return None if the plant has another run."""
        session, is_set_aside, has_warned = self._session, False, False
        self._core["has_priority"] = info.host.get("priority", "").startswith("FIFO")
        began_ns = session["heard_ns"] = check_ns = self._now_ns()
        while True:
            if (now := self._now_ns()) >= check_ns:
                if stop.requested:
                    raise RunAborted("interrupted")
                self._check_on_plant(link, datagrams, info, now)
                allow(self._setup.timeout_s + 2 * RETRY_NS / NS_PER_S)
                check_ns = now + RETRY_NS
            knock_ns = datagrams.knock(now, session["running"]) if datagrams else NEVER
            # A datagram has left once it is sent, but a frame for ZeroMQ's thread would wait behind this loop.
            until_ns = min(check_ns + is_set_aside * RETRY_NS // 2, knock_ns)
            outcome = self._serve(check_ns if is_set_aside else NEVER, until_ns)
            if outcome < 0:
                raise RunAborted(failure_reason(self._ecu, self._controller, self._setup, outcome))
            if datagrams and session["running"] and not (datagrams.is_on or has_warned):
                why = f"this ECU {datagrams.wish.problem}" if datagrams.wish.problem else "the plant says why"
                say(f"Warning: this run goes over ZeroMQ, not UDP: {why}.")
                has_warned = True
            if outcome != responder.OTHER_FRAME or (frame := self._other_frame(link)) is None:
                continue
            if frame[KIND] == frames.REFUSE and (refusal := frames.body_of(frame, Refusal)):
                if refusal.cause == "session":
                    return None
                # Its place may be held by this ECU's own dead predecessor, until its silence is long enough.
                if not session["running"] and (
                    refusal.cause != "busy" or now - began_ns > 2 * takeover_ns(self._setup)
                ):
                    raise RunAborted(refusal.reason)
            if frame[SESSION] != self._number:
                continue
            session["heard_ns"] = self._now_ns()
            if frame[KIND] == frames.END and (ending := frames.body_of(frame, Ending)):
                return ending
            if datagrams and self._link_state.origin() == link_kernels.DATAGRAM:
                if not is_set_aside:
                    set_zeromq_aside(info.host)
                    is_set_aside = True
                datagrams.take(frame, owes_an_answer=session["chosen_kind"] != NOTHING)
            elif datagrams and frame[KIND] == frames.OFFER:
                datagrams.take_offer(frame)

    def _check_on_plant(self, link: PeerLink, datagrams: EcuEnd | None, info: EcuInfo, now_ns: int) -> None:
        is_running, timeout_s = self._session["running"], self._setup.timeout_s
        if datagrams and not (is_running or datagrams.is_open):
            timeout_s = max(timeout_s, _HANDSHAKE_S)
        if now_ns - self._session["heard_ns"] > timeout_s * NS_PER_S:
            raise RunAborted(f"the plant was silent for {timeout_s:g} s")
        if not is_running:
            ready = Ready(**dict(info), datagrams=datagrams.wish if datagrams else None)
            link.send(frames.encode_body(frames.READY, self._number, ready))

    def _other_frame(self, link: PeerLink) -> Frame | None:
        is_left = self._link_state.origin() == link_kernels.LEFT_WAITING
        return frames.decode((link.receive(0) or b"") if is_left else self._link_state.received()[1])
