"""How a board is named: ``serial:PORT``, or ``serial:PORT@BAUD``."""

import re
from dataclasses import dataclass
from typing import Self

from coldloop._base.errors import InputError
from coldloop.ecu_client.controller import Controller
from coldloop.ecu_client.drivers import DriverSpec
from coldloop.protocol.messages import Setup

DEFAULT_BAUD = 115_200
_MIN_BAUD, _MAX_BAUD = 50, 100_000_000
_BITS_PER_BYTE = 10


@dataclass(frozen=True)
class BoardAddress(DriverSpec):
    """A port or URL as pyserial takes it, and its rate."""

    port: str
    baud: int

    forms = ("serial:PORT",)

    def __str__(self) -> str:
        return f"serial:{self.port}"

    def line_s(self, size: int) -> float:
        """How long so many bytes take, each with its start bit and stop bit."""
        return size * _BITS_PER_BYTE / self.baud

    @classmethod
    def parse(cls, address: str, baud: int | None) -> Self:
        rated = re.fullmatch(r"(.*)@([0-9]{1,18})", address)
        port, rate = (rated[1], int(rated[2])) if rated else (address, DEFAULT_BAUD)
        if not port or not port.isprintable():
            raise InputError(f"--controller {'serial:' + address!r}: name the port, such as serial:/dev/ttyACM0.")
        if not _MIN_BAUD <= (rate := rate if baud is None else baud) <= _MAX_BAUD or rate % 1:
            raise InputError(
                f"--baud {rate}: give the firmware's rate, a whole number from {_MIN_BAUD} to {_MAX_BAUD}."
            )
        return cls(port, int(rate))

    def connect(self, setup: Setup) -> Controller:
        from coldloop.ecu_client.drivers.serial.connect import board_controller

        return board_controller(self, setup)
