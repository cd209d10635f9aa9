"""The plant's end: give the ECU its keys, let it prove its address, and else say why ZeroMQ must carry the run."""

import secrets
import time

from coldloop._base.arrays import Record
from coldloop.protocol import frames
from coldloop.protocol.address import Address
from coldloop.protocol.datagrams.kernels import KEY_SIZE, MAX_FRAME
from coldloop.protocol.datagrams.port import Host, UdpPort, Unavailable, host_of, knock
from coldloop.protocol.frames import KIND, SEQUENCE, SESSION
from coldloop.protocol.messages import DatagramWish, EcuInfo, Offer, Setup
from coldloop.protocol.plant_session import PlantSession
from coldloop.protocol.tick_frames import longest_frame

#: Where three in ten are lost, all of these are lost once in 170,000 runs.
_END_COPIES, _END_APART_S = 10, 0.002


class PlantEnd:
    """The UDP side of one run. It is the `protocol.plant_session.Datagrams` of its session."""

    def __init__(self, state: Record, address: Address, session: PlantSession, setup: Setup) -> None:
        self._state, self._session, self._setup = state[0], session, setup
        #: Why the ticks cannot go as datagrams, as a clause; or nothing.
        self.problem = ""
        self._is_open = self._is_running = False
        self._offer: Offer | None = None
        self._ecu_host: Host | None = None
        self._other_host: Host | None = None
        self._knock_size = 0
        self._port: UdpPort | None = None
        try:
            self._port = UdpPort(state, address, listens=True)
            self._state["is_on"], session.datagrams = True, self
        except Unavailable as error:
            self.problem = f"the plant {error}"

    @property
    def is_settled(self) -> bool:
        """Whether it is known what can carry the ticks to the present ECU."""
        return self._is_open or bool(self.problem)

    def begin(self) -> bool:
        """Fix the transport for the whole run. Return whether it is UDP."""
        self._is_running = True
        if self.problem:
            self.close()
        return not self.problem

    def close(self) -> None:
        """Give the port up."""
        self._session.datagrams = None
        if self._port:
            self._port.close()

    def take_ready(self, wish: DatagramWish | None, info: EcuInfo, host: str, is_new: bool) -> bytes | str:
        """Return the frame with which to answer a READY, or why its sender cannot join this run."""
        self._knock_size = longest_frame(self._setup, info)
        problem = self._problem_with(wish)
        if problem and self._is_running:
            return f"This run goes over UDP, but {problem}."
        self.problem = problem
        if problem or wish is None or self._port is None:
            self._forget_ecu()
            return frames.encode(frames.WAIT, self._session.session, 0, 0)
        if is_new or self._offer is None or self._offer.attempt != wish.attempt:
            self._forget_ecu()
            to_ecu, to_plant = secrets.token_bytes(KEY_SIZE), secrets.token_bytes(KEY_SIZE)
            self._offer = Offer(attempt=wish.attempt, key_to_ecu=to_ecu, key_to_plant=to_plant, size=self._knock_size)
            self._port.use_keys(to_ecu, to_plant)
        self._ecu_host = host_of(host) if host else None
        return frames.encode_body(frames.OFFER, self._session.session, self._offer)

    def take(self, data: bytes, now_ns: int) -> None:
        """Deal with an authentic datagram that is no answer."""
        session, frame = self._session, frames.decode(data)
        if self._port is None or frame is None or frame[KIND] not in (frames.KNOCK, frames.WAIT, frames.END):
            session.state["malformed"] += 1
        elif frame[SESSION] != session.session:
            session.state["foreign"] += 1
        elif frame[KIND] == frames.END:
            session.take_end(frame)
        elif frame[KIND] == frames.WAIT:
            session.note_pings(now_ns)
        elif self._proves_its_address(self._port):
            session.state["heard_ns"] = now_ns
            self._is_open = self._is_open or frame[SEQUENCE] > 0
            self._port.send(knock(session.session, 0, self._knock_size))

    def send(self, data: bytes) -> None:
        """Send to the ECU, if it has proved its address."""
        if self._port:
            self._port.send(data)

    def repeat_end(self, data: bytes) -> None:
        """Under loss, TCP may bring the END only after the ECU has given up."""
        for _ in range(_END_COPIES if self._state["target_size"] else 0):
            time.sleep(_END_APART_S)
            self.send(data)

    def dropped(self) -> dict[str, int]:
        """How many datagrams were dropped, by cause."""
        return self._port.dropped() if self._port else {}

    def _proves_its_address(self, port: UdpPort) -> bool:
        # Anyone who sees a knock can send it on in another's name, but TCP has shown where the ECU really is.
        if not self._state["is_pinned"] and (host := port.source_host()) != self._ecu_host:
            self._other_host = host
            port.count_stray()
            return False
        port.pin_source()
        return True

    def _forget_ecu(self) -> None:
        self._offer, self._other_host, self._is_open = None, None, False
        if self._port:
            self._port.forget_peer()

    def _problem_with(self, wish: DatagramWish | None) -> str:
        if wish is None:
            return "the ECU has no UDP link; if it is coldloop's, install the plant's version there"
        if self._knock_size > MAX_FRAME:
            return (
                f"a frame may take {self._knock_size} bytes, and a datagram holds {MAX_FRAME}; "
                "use fewer or narrower signals, a shorter horizon, or fewer diagnostics"
            )
        if wish.problem and self._other_host:
            return (
                f"the ECU's datagrams came from {self._other_host} and its connection from {self._ecu_host}; "
                "let both take the same way"
            )
        return wish.problem and f"the ECU {wish.problem}"
