"""Gets each tick's reply from a board, and keeps the tally of which ticks it has computed."""

from typing import NamedTuple

from coldloop.ecu_client.drivers.serial.conversation import Conversation, Refused
from coldloop.ecu_client.drivers.serial.framing import MALFORMED, STEP, Frame
from coldloop.protocol.messages import HISTORY_TICKS, Setup

#: The board gets this share of ``link.timeout_s``, so that the ECU can name the cause before the plant gives up.
TIMEOUT_SHARE = 0.8
#: A reply tells which of the eight requests before its own were acted on, so no more may be in doubt.
_MAX_IN_DOUBT = 8
#: In place of a tick: an empty STEP, which only asks for that.
_NO_TICK = -1


class _Sent(NamedTuple):
    sequence: int
    tick: int
    time_s: float


class Steps:
    """In real time each step is sent once, and may be lost. Otherwise it is repeated until it has its reply."""

    def __init__(self, talk: Conversation, setup: Setup) -> None:
        self._talk, self._setup, self._timeout_s = talk, setup, TIMEOUT_SHARE * setup.timeout_s
        self._in_doubt: list[_Sent] = []
        self._last_tick, self._silent_s = -1, 0.0
        #: As in a COMMAND frame. They include the steps whose replies were lost, which a replay must repeat.
        self.count = self.history = 0
        #: Every reply that has come, late ones too, until the caller clears it.
        self.replies: list[bytes] = []

    def ask(self, tick: int, body: bytes) -> bytes | None:
        """Return the body of the reply, or None if the tick is lost."""
        # A run is complete only if its board lived to the end.
        must_answer = self._setup.mode != "realtime" or tick == self._setup.ticks - 1
        if self._in_doubt and self._in_doubt[-1].tick == tick:
            return self._await_reply(must_answer, again=True)
        if len(self._in_doubt) == _MAX_IN_DOUBT:
            self._send(_NO_TICK, b"", must_answer)
        elif len(self._in_doubt) > _MAX_IN_DOUBT:
            self._await_reply(must_answer, again=True)
        return None if len(self._in_doubt) > _MAX_IN_DOUBT else self._send(tick, body, must_answer)

    def _send(self, tick: int, body: bytes, must_answer: bool) -> bytes | None:
        time_s = self._talk.now_s()
        self._talk.send(STEP, body)
        self._in_doubt.append(_Sent(self._talk.sequence, tick, time_s))
        return self._await_reply(must_answer)

    def _await_reply(self, must_answer: bool, again: bool = False) -> bytes | None:
        talk = self._talk
        if again:
            talk.repeat()
        if must_answer:
            self._settle(reply := talk.insist(self._timeout_s, self._settle))
            return reply.body
        # Until the next frame is due; or, for a board that is slower than that, a little longer than it last took.
        wait_s = min(max(0.95 * self._setup.tick_ns / 1e9, 1.15 * talk.round_trip_s), self._timeout_s / 4)
        until_s = talk.now_s() + wait_s
        while heard := talk.listen(until_s):
            self._settle(heard)
            if not self._in_doubt:
                return heard.body
            if talk.now_s() >= until_s:
                break
        self._silent_s += wait_s
        if self._silent_s >= self._timeout_s:
            raise talk.silence(self._timeout_s)
        return None

    def _settle(self, reply: Frame) -> None:
        """A reply, even a late one, decides its own step and all before it."""
        sequences = [sent.sequence for sent in self._in_doubt]
        if reply.sequence not in sequences:
            return
        if not reply.body:
            raise Refused(MALFORMED)
        own, acted_on = sequences.index(reply.sequence), reply.body[0] << 1 | 1
        for index, sent in enumerate(self._in_doubt[: own + 1]):
            if acted_on >> (own - index) & 1 and sent.tick != _NO_TICK:
                self._tally(sent.tick)
        self.replies.append(reply.body)
        waited_s = self._talk.now_s() - self._in_doubt[own].time_s
        self._talk.round_trip_s, self._silent_s = min(waited_s, self._setup.max_age_ns / 1e9), 0.0
        del self._in_doubt[: own + 1]

    def _tally(self, tick: int) -> None:
        gap = min(tick - self._last_tick, HISTORY_TICKS + 1)
        self.history = ((self.history << 1 | 1) << (gap - 1)) % 2**HISTORY_TICKS if self.count else 0
        self._last_tick, self.count = tick, self.count + 1
