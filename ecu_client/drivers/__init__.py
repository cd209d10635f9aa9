"""The drivers, which reach controllers outside the ECU's process. A new one is a folder, and a line here."""

from typing import Self

from coldloop._models.spec import Spec
from coldloop.ecu_client.controller import Controller
from coldloop.protocol.messages import Setup

#: By the word before the colon in ``--controller``.
DRIVERS = {"serial": "coldloop.ecu_client.drivers.serial.address:BoardAddress"}


class DriverSpec(Spec):
    """Where such a controller is, as plain data."""

    is_exclusive = True

    @classmethod
    def parse(cls, address: str, baud: int | None) -> Self:
        """Read what follows the colon, and ``--baud``. Nothing is opened."""
        raise NotImplementedError

    def connect(self, setup: Setup) -> Controller:
        """Reach the controller, and start it for a run."""
        raise NotImplementedError

    def for_replay(self, setup: Setup) -> Setup:
        """A replay has no deadlines, so it loses no frame and any rate will do."""
        return super().for_replay(setup).model_copy(update={"mode": "lockstep"})
