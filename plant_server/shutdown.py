"""After the last tick: hand the rows and the ending to the monitors, from the plant or in a dead plant's place."""

import time
from typing import NamedTuple

from coldloop._base.stop import Stop
from coldloop.plant_server.rig.ring import Ring
from coldloop.plant_server.telemetry import Telemetry
from coldloop.protocol.link import PlantLink
from coldloop.protocol.messages import Ending, Header
from coldloop.protocol.plant_session import PlantSession

_CHECK_MS = 20
#: Peers try to connect again every 100 ms, and a monitor repeats its request every 500 ms.
_RECONNECT_S = 1.0


class Beginning(NamedTuple):
    """What it takes to end a run in the plant's place."""

    session: int
    ecu: bytes
    header: Header


def hand_over(
    link: PlantLink, session: PlantSession, telemetry: Telemetry, ending: Ending, wait_s: float, stop: Stop
) -> None:
    """Stay while a monitor is fetching. If none has seen the run, give one ``wait_s`` to come."""
    telemetry.finish(ending)
    deadline_s = time.monotonic() + wait_s
    while telemetry.is_watched(time.monotonic_ns()) or not (
        telemetry.delivered or stop.requested or time.monotonic() > deadline_s
    ):
        _serve(link, session, telemetry, ending)


def stand_in(link: PlantLink, beginning: Beginning, ring: Ring, reason: str, stop: Stop) -> Ending:
    """End the run of a plant whose process is gone, at its address and with the rows that it left."""
    setup, ending = beginning.header.setup, Ending(completed=False, reason=reason[:2000], ticks=ring.sampled_ticks())
    session, telemetry = PlantSession(beginning.session, setup), Telemetry(beginning.session, link.send)
    end = session.close(ending)
    telemetry.begin(beginning.header, ring)
    telemetry.finish(ending)
    reconnected_s = time.monotonic() + _RECONNECT_S
    while time.monotonic() < reconnected_s:
        _serve(link, session, telemetry, ending)
    link.send(beginning.ecu, end)
    hand_over(link, session, telemetry, ending, setup.timeout_s, stop)
    return ending


def _serve(link: PlantLink, session: PlantSession, telemetry: Telemetry, ending: Ending) -> None:
    link.check_keys()
    telemetry.publish(time.monotonic_ns(), ending.ticks)
    if message := link.receive(_CHECK_MS):
        telemetry.take(session, message, time.monotonic_ns())
