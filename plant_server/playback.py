"""Stands in for a plant and sends an ECU recorded sensor frames, one at a time."""

import secrets
import time

import numpy as np

from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop
from coldloop.plant_server.rig.columns import NO_ECU
from coldloop.protocol import frames, tick_frames
from coldloop.protocol.link import PlantLink
from coldloop.protocol.messages import EcuInfo, Ending, Setup
from coldloop.protocol.plant_session import PlantSession

_CHECK_MS = 20
_REPEAT_S = 0.25


class Playback:
    """Waits for an ECU, for ``wait_s`` seconds or for ever at 0, and welcomes it to a lockstep run."""

    def __init__(self, link: PlantLink, setup: Setup, wait_s: float, stop: Stop) -> None:
        self._link, self._setup, self._stop = link, setup, stop
        played = setup.model_copy(update={"mode": "lockstep", "transport": "zeromq"})
        self._session = PlantSession(secrets.randbelow(2**32 - 1) + 1, played)
        self._buffer, self._asked = np.zeros(frames.MAX_FRAME_TO_PLANT, np.uint8), 0
        # Compiled before the ECU is kept waiting.
        tick_frames.read_command_frame(self._buffer, tick_frames.new_command_frame(setup, NO_ECU))
        tick_frames.write_sensor_frame(self._buffer, tick_frames.new_sensor_frame(setup, NO_ECU))
        give_up_s = time.monotonic() + wait_s
        while self._session.ecu_info is None:
            if wait_s and time.monotonic() > give_up_s:
                raise RunAborted(f"no ECU came to {link.address} within {wait_s:g} s; start one, or raise --wait")
            self._serve(None)
        self.ecu: EcuInfo = self._session.ecu_info
        self._answer = tick_frames.new_command_frame(setup, self.ecu)

    def ask(self, sensor_frame: tick_frames.SensorFrame) -> tick_frames.CommandFrame:
        """Return the ECU's command."""
        sensor_frame.head["session"], self._asked = self._session.session, self._asked + 1
        data = self._buffer[: tick_frames.write_sensor_frame(self._buffer, sensor_frame)].tobytes()
        began_s, repeat_s, head = time.monotonic(), 0.0, self._answer.head[0]
        while (now_s := time.monotonic()) < began_s + self._setup.timeout_s:
            if now_s >= repeat_s:
                self._link.send(self._session.ecu or b"", data)
                repeat_s = now_s + _REPEAT_S
            if self._serve(self._answer) and (head["kind"], head["tick"]) == (
                frames.COMMAND,
                sensor_frame.head["tick"][0],
            ):
                return self._answer
        raise RunAborted(f"the ECU was silent for {self._setup.timeout_s:g} s")

    def close(self, reason: str = "") -> None:
        """Tell the ECU that the run is over."""
        ending = Ending(completed=not reason, reason=reason, ticks=self._asked)
        self._link.send(self._session.ecu or b"", self._session.close(ending))
        time.sleep(_REPEAT_S)  # An ECU drops what it has not yet read once the connection is gone.

    def _serve(self, command_frame: tick_frames.CommandFrame | None) -> bool:
        """Deal with one frame. Return whether it was the ECU's answer."""
        session = self._session
        self._link.check_keys()
        if self._stop.requested or session.abort_reason:
            raise RunAborted(session.abort_reason or "interrupted")
        if (message := self._link.receive(_CHECK_MS)) is None:
            return False
        peer, data, _ = message
        if (
            command_frame
            and peer == session.ecu
            and tick_frames.read_command_frame(np.frombuffer(data, np.uint8).copy(), command_frame)
        ):
            session.state["heard_ns"] = time.monotonic_ns()
            return bool(command_frame.head["session"][0] == session.session)
        session.receive(peer, data, time.monotonic_ns())
        while session.outbox:
            self._link.send(*session.outbox.pop(0))
        return False
