"""Which controller an ECU runs: the user's own if its command line names one, else the one that the plant asks for."""

from pathlib import Path
from typing import TYPE_CHECKING

from coldloop._base.errors import InputError
from coldloop._models.exported.files import check_library
from coldloop._models.spec import is_board, is_file, split_name
from coldloop.ecu_client.drivers.serial.address import parse_board
from coldloop.protocol.messages import Setup

if TYPE_CHECKING:
    from coldloop.ecu_client.controller import Controller


def check_spec(spec: str) -> None:
    """Refuse a ``--controller`` that names no file or port, or a C library that would not load. Nothing is loaded."""
    if is_board(spec):
        parse_board(spec)
        return
    source, name = split_name(spec)
    if is_file(source) and not Path(source).is_file():
        raise InputError(f"--controller {source}: there is no such file. Check the path.")
    if not is_file(source) and not name:
        raise InputError(
            f"--controller {spec}: give FILE.py, FILE.py:NAME, MODULE:NAME, FILE.fmu, FILE.so or serial:PORT."
        )
    check_library(spec)


def build_controller(spec: str | None, setup: Setup) -> "Controller":
    """Compile the controller and put it in its first state."""
    if spec is None:
        from coldloop.ecu_client.laws.builtin import builtin_controller

        return builtin_controller(setup)
    if is_board(spec):
        from coldloop.ecu_client.drivers.serial.connect import board_controller

        return board_controller(spec, setup)
    from coldloop.ecu_client.user_controller import user_controller

    return user_controller(spec, setup)
