"""Ends a run in the name of an ECU that can no longer do so itself."""

import time

from protocol import frames
from protocol.address import Address
from protocol.keys import PeerKey
from protocol.link import PeerLink
from protocol.messages import Ending

_LAST_WORD_S = 2.0


def speak_for_ecu(reason: str, address: Address, key: PeerKey | None, name: bytes) -> None:
    """Tell the plant, in a dead ECU's name, why it has fallen silent."""
    data = frames.encode_body(frames.END, 0, Ending(completed=False, reason=reason))
    with PeerLink(address, key, name) as link:
        give_up_s = time.monotonic() + _LAST_WORD_S
        while not link.send(data) and time.monotonic() < give_up_s:
            time.sleep(0.01)
