"""The plant's rules for a session: frames and times in, frames out.

- Anyone may say HELLO and is told the setup. The first peer to say READY becomes the ECU.
- Another peer may take its place only after it has fallen silent, and only with frames of the same shape.
- A COMMAND counts only if it is from the ECU, of this session, for a tick that was asked, and newer than
  every command before it.
- Every other frame is dropped, and counted by its cause.
"""

from typing import Protocol

import numpy as np

from coldloop._base.arrays import NEVER, Bytes, Record, record
from coldloop._base.jit import inner, kernel
from coldloop.adc.table import MASK_BITS
from coldloop.protocol import frames, messages
from coldloop.protocol.frames import COMMAND, KIND, MAX_FRAME_TO_PLANT, PAYLOAD, SEQUENCE, SESSION, Frame
from coldloop.protocol.spelling import for_any_ecu
from coldloop.protocol.tick_frames import longest_frame
from coldloop.protocol.versions import need_for_version_2

_MONITOR_KINDS = (frames.WATCH, frames.FETCH, frames.CHANGE, frames.END)
_CAUSES = ("malformed", "oversized", "foreign", "future", "stale")
_LONGEST_NS = 2**42
_STATE = np.dtype(
    [
        *(
            (name, "i8")
            for name in (
                "session",
                "actuators",
                "steps_per_tick",
                "admissions",
                "asked_tick",
                "answered_tick",
                *_CAUSES,
            )
        ),
        ("heard_ns", "i8"),
        ("echoes", "i8"),
        # The last frame sent and the last answered, in halves of a tick: its probes, then its sensor frame.
        ("last_asked", "i8"),
        ("last_heard", "i8"),
        # When the plant first spoke to the ECU without hearing from it since.
        ("unanswered_since_ns", "i8"),
        ("ecu_size", "i8"),
        ("ecu", "u1", (256,)),
    ]
)


def takeover_ns(setup: messages.Setup) -> int:
    """How long the ECU must have been silent before another may take its place."""
    return min(max(500_000_000, 2 * setup.tick_ns), 2_000_000_000)  # Only outside real time are ticks longer.


@inner
def expect_answer(state: Record, now_ns: int, tick: int, is_probe: bool) -> None:
    """Note that the ECU was sent a sensor frame. Only time spent waiting for it counts as its silence."""
    if state.echoes or not is_probe:  # An ECU is free to ignore probes.
        state.unanswered_since_ns = min(state.unanswered_since_ns, now_ns)
        state.last_asked = 2 * tick + (1 if is_probe else 2)


@kernel
def is_ecu(state: Record, peer: Bytes) -> bool:
    """Whether this is the ECU's name."""
    is_same: bool = len(peer) == state.ecu_size
    for i in range(len(peer)):
        is_same = is_same and peer[i] == state.ecu[i]
    return is_same


@kernel
def admit(state: Record, is_from_ecu: bool, head: Record, words_fit: bool, now_ns: int) -> bool:
    """Return whether a decoded COMMAND or ECHO counts."""
    if not is_from_ecu or head.session != state.session:
        state.foreign += 1
        return False
    state.heard_ns, state.unanswered_since_ns = now_ns, NEVER
    if head.tick < NEVER // 2:
        state.last_heard = min(
            max(state.last_heard, 2 * head.tick + (2 if head.kind == COMMAND else 1)), state.last_asked
        )
    if head.kind != COMMAND:
        state.echoes = True
        return True
    durations_fit = 0 <= head.decode_ns | head.control_ns | head.encode_ns < _LONGEST_NS
    counts_fit = (head.count | head.history) >> messages.HISTORY_TICKS == 0 and head.saturated >> state.actuators == 0
    if not (words_fit and durations_fit and counts_fit):
        state.malformed += 1
    elif (
        head.tick > state.asked_tick or head.start_step > (head.tick + messages.MAX_START_TICKS) * state.steps_per_tick
    ):
        state.future += 1
    elif head.tick <= state.answered_tick:
        state.stale += 1
    else:
        state.answered_tick = head.tick
        return True
    return False


class Datagrams(Protocol):
    """The UDP link of a run, as far as admitting an ECU depends on it."""

    def take_ready(
        self, wish: messages.DatagramWish | None, info: messages.EcuInfo, host: str, is_new: bool
    ) -> bytes | str:
        """Return the frame with which to answer a READY, or why its sender cannot join this run."""


class PlantSession:
    """The rules for every frame that is not an answer. What they say in reply collects in `outbox`."""

    def __init__(self, session: int, setup: messages.Setup, taken_names: frozenset[str] = frozenset()) -> None:
        self.session, self._setup = session, setup
        #: What `admit` and `expect_answer` work on.
        self.state = record(
            _STATE,
            session=session,
            actuators=min(len(setup.signals.actuators), MASK_BITS),
            steps_per_tick=setup.tick_ns // setup.step_ns,
            asked_tick=-1,
            answered_tick=-1,
            unanswered_since_ns=NEVER,
        )
        self._state = self.state[0]
        self.ecu: bytes | None = None
        self.ecu_info: messages.EcuInfo | None = None
        #: Why the run cannot go on, once a peer has made it so.
        self.abort_reason: str | None = None
        self.datagrams: Datagrams | None = None
        self.outbox: list[tuple[bytes, bytes]] = []
        self._welcome = frames.encode_body(frames.WELCOME, session, for_any_ecu(setup))
        #: What an ECU may not call its diagnostics and tunables.
        self.taken_names = taken_names
        self._takeover_ns = takeover_ns(setup)
        self._end = b""

    def close(self, ending: messages.Ending) -> bytes:
        """Welcome no more ECUs. Return the END frame."""
        self._end = frames.encode_body(frames.END, self.session, ending)
        return self._end

    def silence_ns(self, now_ns: int) -> int:
        """How long the ECU has owed an answer."""
        return max(now_ns - int(self._state["unanswered_since_ns"]), 0)

    def is_owed_an_answer(self) -> bool:
        """Whether the ECU has yet to answer the last sensor frame."""
        return bool(self._state["last_heard"] < self._state["last_asked"])

    def dropped(self) -> dict[str, int]:
        """How many frames were dropped, by cause."""
        return {cause: int(self._state[cause]) for cause in _CAUSES if self._state[cause]}

    def take_end(self, frame: Frame) -> None:
        """The ECU has given up."""
        ending = frames.body_of(frame, messages.Ending)
        self.abort_reason = f"the ECU stopped: {ending.reason if ending else 'it gave no reason'}"

    def note_pings(self, now_ns: int) -> None:
        """After the last tick, the ECU has said that it owes nothing: what was not answered was lost."""
        state = self._state
        state["heard_ns"], state["unanswered_since_ns"], state["last_heard"] = now_ns, NEVER, state["last_asked"]

    def receive(self, peer: bytes, data: bytes, now_ns: int, host: str = "") -> Frame | None:
        """Return the frame if it is a monitor's, and deal with any other. ``host`` is the sender's IP address."""
        if (frame := frames.decode(data)) is None:
            self._state["malformed"] += 1
        elif (kind := frame[KIND]) in (frames.HELLO, frames.WATCH):
            oldest = frame[PAYLOAD].get("protocol")
            newest = frame[PAYLOAD].get("newest", oldest)
            if not (type(oldest) is type(newest) is int and oldest <= self._setup.protocol <= max(oldest, newest)):
                self._refuse_version(peer, kind, oldest)
            elif kind == frames.WATCH:
                return frame
            elif not self._end:
                self.outbox.append((peer, self._welcome))
        elif kind == frames.WAIT:
            self.outbox.append((peer, frames.encode(frames.WAIT, self.session, frame[SEQUENCE], 0)))
        elif kind == frames.END and peer == self.ecu and frame[SESSION] in (self.session, 0):
            self.take_end(frame)
        elif frame[SESSION] != self.session:
            if kind in (frames.READY, frames.FETCH):
                self._refuse(peer, "session", "The plant has started another run.")
            self._state["foreign"] += 1
        elif kind == frames.READY and self._end:
            self.outbox.append((peer, self._end))
        elif kind == frames.READY:
            self._take_ready(peer, frame, now_ns, host)
        elif kind in _MONITOR_KINDS and 0 <= frame[SEQUENCE] < NEVER:
            return frame
        else:
            self._state["malformed"] += 1
        return None

    def _take_ready(self, peer: bytes, frame: Frame, now_ns: int, host: str) -> None:
        info, state = frames.body_of(frame, messages.Ready), self._state
        names = [quantity.name for quantity in (*info.diagnostics, *info.tunables)] if info else []
        if info is None or len(set(names) - self.taken_names) != len(names):
            self._refuse(peer, "invalid", "READY is invalid, or a diagnostic or tunable has a column's name.")
        elif longest_frame(self._setup, info) > MAX_FRAME_TO_PLANT:
            self._refuse(
                peer, "invalid", f"A command would take over {MAX_FRAME_TO_PLANT:,} bytes. Shorten the horizon."
            )
        elif self.ecu not in (None, peer) and now_ns - state["heard_ns"] < self._takeover_ns:
            self._refuse(peer, "busy", "The plant already has an ECU. Stop that one first.")
        elif self.ecu_info is not None and not info.is_like(self.ecu_info):
            self._refuse(peer, "invalid", "This run began with another controller. Start a new run.")
        else:
            self._admit(peer, info, now_ns, host)

    def _admit(self, peer: bytes, ready: messages.Ready, now_ns: int, host: str) -> None:
        state, reply = self._state, frames.encode(frames.WAIT, self.session, 0, 0)
        if self.datagrams:
            if isinstance(outcome := self.datagrams.take_ready(ready.datagrams, ready, host, peer != self.ecu), str):
                self._refuse(peer, "invalid", outcome)
                return
            reply = outcome
        if self.ecu != peer or not self.datagrams:  # A READY does not show that datagrams still get through.
            state["unanswered_since_ns"], state["echoes"] = NEVER, False
        state["admissions"] += self.ecu != peer
        self.ecu, self.ecu_info = peer, ready.info()
        state["heard_ns"], state["ecu_size"], state["ecu"][: len(peer)] = now_ns, len(peer), list(peer)
        self.outbox.append((peer, reply))

    def _refuse_version(self, peer: bytes, kind: int, version: object) -> None:
        who = "ECU" if kind == frames.HELLO else "monitor"
        why = need_for_version_2(self._setup.signals, self._setup.references)
        reason = (
            f"The plant speaks protocol {self._setup.protocol} and the {who} protocol {str(version)[:20]}. "
            f"{f'This run needs protocol 2, since {why}. ' * bool(why)}Install the same version of coldloop on both."
        )
        self._refuse(peer, "version", reason)
        if who == "ECU" and self.ecu is None:
            self.abort_reason = reason

    def _refuse(self, peer: bytes, cause: str, reason: str) -> None:
        refusal = messages.Refusal(protocol=self._setup.protocol, cause=cause, reason=reason)
        self.outbox.append((peer, frames.encode_body(frames.REFUSE, self.session, refusal)))
