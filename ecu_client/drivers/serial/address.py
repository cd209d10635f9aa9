"""How a board is named: ``serial:PORT``, or ``serial:PORT@BAUD``."""

import re
from typing import NamedTuple

from coldloop._base.errors import InputError
from coldloop._models.spec import is_board

DEFAULT_BAUD = 115_200
_MIN_BAUD, _MAX_BAUD = 50, 100_000_000
_BITS_PER_BYTE = 10


class BoardAddress(NamedTuple):
    """A port or URL as pyserial takes it, and its rate."""

    port: str
    baud: int

    def __str__(self) -> str:
        return f"serial:{self.port}"

    def line_s(self, size: int) -> float:
        """How long so many bytes take, each with its start bit and stop bit."""
        return size * _BITS_PER_BYTE / self.baud


def parse_board(spec: str) -> BoardAddress:
    """Read a spec that names a board. Nothing is opened."""
    port, baud = spec.partition(":")[2].strip(), DEFAULT_BAUD
    if rated := re.fullmatch(r"(.*)@([0-9]{1,18})", port):
        port, baud = rated[1], int(rated[2])
    if not port or not port.isprintable():
        raise InputError(f"--controller {spec!r}: name the port, such as serial:/dev/ttyACM0.")
    return BoardAddress(port, _checked(baud))


def at_baud(spec: str | None, baud: int | None) -> str | None:
    """Put ``--baud`` into the spec, which is all that travels to the ECU."""
    if baud is None:
        return spec
    if spec is None or not is_board(spec):
        raise InputError("--baud is for a board. Give one with --controller serial:PORT, or leave --baud out.")
    return f"{parse_board(spec)}@{_checked(baud)}"


def _checked(baud: int) -> int:
    if not _MIN_BAUD <= baud <= _MAX_BAUD or baud % 1:
        raise InputError(f"--baud {baud}: give the firmware's rate, a whole number from {_MIN_BAUD} to {_MAX_BAUD}.")
    return int(baud)
