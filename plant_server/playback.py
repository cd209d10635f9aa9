"""Stands in for a plant and asks an ECU recorded questions, one at a time."""

import secrets
import time

import numpy as np

from loop_base.errors import RunAborted
from loop_base.stop import Stop
from protocol import frames
from protocol.link import PlantLink
from protocol.messages import EcuInfo, Ending, Setup
from protocol.plant_session import PlantSession
from protocol.tick_frames import Answer, Question, new_answer, new_question, read_answer, write_question

_CHECK_MS = 20
_REPEAT_S = 0.25


class Playback:
    """Waits for an ECU, for ``wait_s`` seconds or for ever at 0, and welcomes it to a lockstep run."""

    def __init__(self, link: PlantLink, setup: Setup, wait_s: float, stop: Stop) -> None:
        self._link, self._setup, self._stop = link, setup, stop
        played = setup.model_copy(update={"mode": "lockstep", "transport": "zeromq"})
        self._session = PlantSession(secrets.randbelow(2**32 - 1) + 1, played)
        self._buffer, self._asked = np.zeros(4096, np.uint8), 0
        # Compiled before the ECU is kept waiting.
        read_answer(self._buffer, new_answer(1, 0))
        write_question(self._buffer, new_question(1, 0))
        give_up_s = time.monotonic() + wait_s
        while self._session.ecu_info is None:
            if wait_s and time.monotonic() > give_up_s:
                raise RunAborted(f"no ECU came to {link.address} within {wait_s:g} s; start one, or raise --wait")
            self._serve(None)
        self.ecu: EcuInfo = self._session.ecu_info
        self._answer = new_answer(len(setup.signals.actuators) * self.ecu.horizon, len(self.ecu.diagnostics))

    def ask(self, question: Question) -> Answer:
        """Return the ECU's command."""
        question.head["session"], self._asked = self._session.session, self._asked + 1
        data = self._buffer[: write_question(self._buffer, question)].tobytes()
        began_s, repeat_s, head = time.monotonic(), 0.0, self._answer.head[0]
        while (now_s := time.monotonic()) < began_s + self._setup.timeout_s:
            if now_s >= repeat_s:
                self._link.send(self._session.ecu or b"", data)
                repeat_s = now_s + _REPEAT_S
            if self._serve(self._answer) and (head["kind"], head["tick"]) == (frames.COMMAND, question.head["tick"][0]):
                return self._answer
        raise RunAborted(f"the ECU was silent for {self._setup.timeout_s:g} s")

    def close(self, reason: str = "") -> None:
        """Tell the ECU that the run is over."""
        ending = Ending(completed=not reason, reason=reason, ticks=self._asked)
        self._link.send(self._session.ecu or b"", self._session.close(ending))
        time.sleep(_REPEAT_S)  # An ECU drops what it has not yet read once the connection is gone.

    def _serve(self, answer: Answer | None) -> bool:
        """Deal with one frame. Return whether it was the ECU's answer."""
        session = self._session
        self._link.check_keys()
        if self._stop.requested or session.abort_reason:
            raise RunAborted(session.abort_reason or "interrupted")
        if (message := self._link.receive(_CHECK_MS)) is None:
            return False
        peer, data, _ = message
        if answer and peer == session.ecu and read_answer(np.frombuffer(data, np.uint8).copy(), answer):
            session.state["heard_ns"] = time.monotonic_ns()
            return bool(answer.head["session"][0] == session.session)
        session.receive(peer, data, time.monotonic_ns())
        while session.outbox:
            self._link.send(*session.outbox.pop(0))
        return False
