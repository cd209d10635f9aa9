"""The ECU's end: take the plant's keys, knock until it answers, and else tell it why ZeroMQ must carry the run."""

import secrets

from coldloop._base.arrays import NEVER, Record
from coldloop.protocol import frames
from coldloop.protocol.address import Address
from coldloop.protocol.datagrams.kernels import OVERHEAD
from coldloop.protocol.datagrams.port import UdpPort, Unavailable, knock
from coldloop.protocol.frames import KIND, SEQUENCE, Frame
from coldloop.protocol.messages import DatagramWish, Offer

_KNOCK_NS = 20_000_000
#: Where half of all datagrams are lost each way, every one of these fails less than once in 10**12 runs.
_KNOCKS = 100
_END_COPIES = 10


class EcuEnd:
    """The UDP side of one run."""

    def __init__(self, state: Record, address: Address, session: int) -> None:
        self._state, self._address, self._session = state[0], address, session
        #: What READY says.
        self.wish = DatagramWish(attempt=secrets.randbits(62))
        self._offer: Offer | None = None
        self._knocks, self._knock_ns = 0, NEVER
        self._port: UdpPort | None = None
        try:
            self._port = UdpPort(state, address, listens=False)
        except Unavailable as error:
            self._give_up(str(error))

    @property
    def is_open(self) -> bool:
        """Whether a datagram has gone each way."""
        return bool(self.is_on and self._state["is_pinned"])

    @property
    def is_on(self) -> bool:
        """Whether sensor frames are looked for here, and not on ZeroMQ."""
        return bool(self._state["is_on"])

    def close(self) -> None:
        """Give the port up."""
        if self._port:
            self._port.close()

    def knock(self, now_ns: int, is_running: bool) -> int:
        """Knock if that is due. Return when to be called again."""
        if is_running and self.is_open:
            return NEVER
        if self._port and self._offer and now_ns >= self._knock_ns:
            self._knocks, self._knock_ns = self._knocks + 1, now_ns + _KNOCK_NS
            if self.is_open or is_running or self._knocks <= _KNOCKS:
                self._port.send(knock(self._session, int(self.is_open), self._offer.size))
            else:
                self._give_up(
                    f"got no answer from UDP port {self._address.port} of {self._address.host} in "
                    f"{_KNOCKS * _KNOCK_NS / 1e9:g} s; let datagrams of {self._offer.size + OVERHEAD} bytes pass "
                    "whole through every firewall and forwarded port"
                )
        return self._knock_ns

    def take_offer(self, frame: Frame) -> None:
        """Start knocking, if these keys are new and meant for this ECU."""
        offer = frames.body_of(frame, Offer)
        is_ours = offer is not None and offer.attempt == self.wish.attempt and not self.wish.problem
        if self._port and offer and is_ours and offer != self._offer:
            self._port.use_keys(offer.key_to_plant, offer.key_to_ecu)
            self._offer, self._knocks, self._knock_ns, self._state["is_on"] = offer, 0, 0, True

    def take(self, frame: Frame, owes_an_answer: bool) -> None:
        """Deal with an authentic datagram of this session that is no sensor frame."""
        if self._port and frame[KIND] == frames.KNOCK and not self.is_open:
            self._port.pin_source()
            self._knock_ns = 0
        elif self._port and frame[KIND] == frames.WAIT and frame[SEQUENCE] > 0 and not owes_an_answer:
            self._port.send(frames.encode(frames.WAIT, self._session, frame[SEQUENCE], 0))

    def repeat_end(self, data: bytes) -> None:
        """Under loss, TCP may not bring the END before this process has gone."""
        for _ in range(_END_COPIES):
            if self._port and self.is_open:
                self._port.send(data)

    def dropped(self) -> dict[str, int]:
        """How many datagrams were dropped, by cause."""
        return self._port.dropped() if self._port else {}

    def _give_up(self, problem: str) -> None:
        self.wish, self._knock_ns = self.wish.model_copy(update={"problem": problem}), NEVER
        self._offer = None
        self.close()
