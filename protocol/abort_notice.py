"""Ends a run in the name of an ECU that can no longer do so itself."""

import time

from coldloop.protocol import frames
from coldloop.protocol.address import Address
from coldloop.protocol.keys import PeerKey
from coldloop.protocol.link import PeerLink
from coldloop.protocol.messages import Ending

_ABORT_NOTICE_S = 2.0


def send_abort_notice(reason: str, address: Address, key: PeerKey | None, name: bytes) -> None:
    """Tell the plant, in a dead ECU's name, why it has fallen silent."""
    data = frames.encode_body(frames.END, 0, Ending(completed=False, reason=reason))
    with PeerLink(address, key, name) as link:
        give_up_s = time.monotonic() + _ABORT_NOTICE_S
        while not link.send(data) and time.monotonic() < give_up_s:
            time.sleep(0.01)
