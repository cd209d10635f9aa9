"""Telemetry. Monitors ask for rows by tick number and the plant answers in its slack time, from the ring.

A monitor has at most one request open, so one that is slow or dead costs nothing, and one that comes late
or pauses just asks for older rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

from coldloop.plant_server.rig.ring import Ring
from coldloop.protocol import frames
from coldloop.protocol.frames import KIND, SEQUENCE, Frame
from coldloop.protocol.link import Message
from coldloop.protocol.messages import Change, Changed, Ending, Header, Refusal
from coldloop.protocol.plant_session import PlantSession

BATCH_TICKS = 128
#: A batch of wide rows has fewer, so that it holds no more numbers than this.
_BATCH_NUMBERS = 65_536
#: A batch must be sent within one tick's slack, so a short tick sends fewer rows, unless the monitor is behind.
_TICK_NS_PER_ROW = 8_000
#: With a shorter tick than this, a batch is packed after one tick and sent after the next.
_ONE_STEP_TICK_NS = 1_000_000
_INTERVAL_NS = 100_000_000
_ALIVE_NS = 2_000_000_000
_MAX_MONITORS = 8


@dataclass
class _Watcher:
    heard_ns: int
    #: When it first asked for what it is still waiting for.
    asked_ns: int
    next_tick: int = 0
    #: WATCH or FETCH, until it is answered.
    asked: int | None = None
    #: An answer that has yet to be sent.
    packed: bytes = b""


class Telemetry:
    """Serves the monitors. It answers only in `publish`, which the loops call between ticks."""

    def __init__(self, session: int, send: Callable[[bytes, bytes], None]) -> None:
        self._session, self._send = session, send
        self._watchers: dict[bytes, _Watcher] = {}
        self._ring: Ring | None = None
        self._apply: Callable[[Change], Changed] | None = None
        self._header = self._end = b""
        self._batch_ticks, self._due_ticks, self._in_steps = BATCH_TICKS, BATCH_TICKS, False
        #: For each monitor, the number of its last change and the reply, in case it asks again.
        self._changes: dict[bytes, tuple[int, bytes]] = {}
        #: Whether some monitor has confirmed the end of the run.
        self.delivered = False

    def begin(self, header: Header, ring: Ring, apply: Callable[[Change], Changed] | None = None) -> None:
        """Start offering the run. ``apply`` carries out a monitor's change."""
        self._header, self._ring, self._apply = frames.encode_body(frames.HEADER, self._session, header), ring, apply
        self._batch_ticks = self._due_ticks = min(max(_BATCH_NUMBERS // len(header.columns), 1), BATCH_TICKS)
        if header.setup.mode == "realtime":
            self._due_ticks = min(max(header.setup.tick_ns // _TICK_NS_PER_ROW, 1), self._batch_ticks)
            self._in_steps = header.setup.tick_ns < _ONE_STEP_TICK_NS

    def finish(self, ending: Ending) -> None:
        """From now on, tell a monitor that has every row how the run ended."""
        self._end, self._in_steps = frames.encode_body(frames.END, self._session, ending), False

    def take(self, session: PlantSession, message: Message, now_ns: int) -> None:
        """Pass a frame that is no answer through the session's rules, and deal with it if it is a monitor's."""
        if frame := session.receive(message.peer, message.data, now_ns, message.host):
            self._receive(message.peer, frame, now_ns)
        while session.outbox:
            self._send(*session.outbox.pop(0))

    def _receive(self, peer: bytes, frame: Frame, now_ns: int) -> None:
        """Note a monitor's WATCH, FETCH or END, or carry out its CHANGE."""
        if frame[KIND] == frames.CHANGE:
            if peer in self._watchers:
                self._change(peer, frame)
            return
        if frame[KIND] == frames.END:
            known = self._watchers.pop(peer, None)
            self.delivered = self.delivered or bool(known and self._end)
            return
        if peer not in self._watchers:
            self._watchers = self._alive(now_ns)
            self._changes = {known: last for known, last in self._changes.items() if known in self._watchers}
            if len(self._watchers) >= _MAX_MONITORS:
                refusal = Refusal(cause="busy", reason=f"The plant already has {_MAX_MONITORS} monitors.")
                self._send(peer, frames.encode_body(frames.REFUSE, self._session, refusal))
                return
        known = self._watchers.get(peer)
        asked_ns = known.asked_ns if known and known.asked else now_ns
        self._watchers[peer] = _Watcher(now_ns, asked_ns, frame[SEQUENCE], frame[KIND])

    def is_watched(self, now_ns: int) -> bool:
        """Whether any monitor is alive."""
        return bool(self._alive(now_ns))

    def backlog(self, now_ns: int, tick: int) -> int:
        """How many ticks the slowest living monitor is behind."""
        return max((tick - watcher.next_tick for watcher in self._alive(now_ns).values()), default=0)

    def publish(self, now_ns: int, settled_ticks: int) -> None:
        """Answer the requests that are due. Rows before ``settled_ticks`` are final."""
        for peer, watcher in self._watchers.items():
            if watcher.asked is not None and not watcher.packed:
                watcher.packed = self._answer(watcher, now_ns, settled_ticks)
                if self._in_steps and watcher.asked == frames.FETCH:
                    continue
            if watcher.packed:
                self._send(peer, watcher.packed)
                watcher.asked, watcher.packed = None, b""

    def _change(self, peer: bytes, frame: Frame) -> None:
        number, reply = self._changes.get(peer, (-1, b""))
        if frame[SEQUENCE] > number:
            if (change := frames.body_of(frame, Change)) is None:
                outcome = Changed(refusal="A change is a table of names and numbers.")
            elif self._apply is None or self._end:
                outcome = Changed(refusal="No run is going on.")
            else:
                outcome = self._apply(change)
            reply = frames.encode_body(frames.CHANGED, self._session, outcome, frame[SEQUENCE])
            self._changes[peer] = frame[SEQUENCE], reply
        self._send(peer, reply)

    def _answer(self, watcher: _Watcher, now_ns: int, settled_ticks: int) -> bytes:
        if self._ring is None:
            return self._end or frames.encode(frames.WAIT, self._session, 0, 0)
        if watcher.asked == frames.WATCH:
            return self._header
        waiting = settled_ticks - watcher.next_tick
        if self._end and waiting <= 0:
            return self._end
        if not self._end and waiting < self._due_ticks and now_ns - watcher.asked_ns < _INTERVAL_NS:
            return b""
        oldest = self._ring.sampled_ticks() - len(self._ring.slots)
        first = min(max(watcher.next_tick, oldest), settled_ticks)
        rows = self._ring.rows(first, min(first + self._batch_ticks, settled_ticks))
        return frames.encode(frames.ROWS, self._session, first, 0, rows.tobytes())

    def _alive(self, now_ns: int) -> dict[bytes, _Watcher]:
        return {peer: w for peer, w in self._watchers.items() if now_ns - w.heard_ns < _ALIVE_NS}
