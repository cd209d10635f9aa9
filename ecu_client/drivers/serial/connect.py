"""Makes a `Controller` of a board. Its port is closed when the process ends."""

import atexit
import math
import time
from contextlib import ExitStack
from ctypes import c_double

import numpy as np

from coldloop._base.errors import InputError
from coldloop._models.callback import Callback
from coldloop.ecu_client.controller import Controller
from coldloop.ecu_client.drivers.serial.address import BoardAddress
from coldloop.ecu_client.drivers.serial.conversation import Conversation, Refused, Silent
from coldloop.ecu_client.drivers.serial.firmware import Firmware
from coldloop.ecu_client.drivers.serial.framing import NO_SESSION
from coldloop.ecu_client.drivers.serial.handshake import start_board
from coldloop.ecu_client.drivers.serial.law import BoardLaw
from coldloop.ecu_client.drivers.serial.port import Absent, BoardLost, SerialPort, Unplugged
from coldloop.ecu_client.drivers.serial.steps import TIMEOUT_SHARE
from coldloop.ecu_client.user_info import user_info
from coldloop.protocol.messages import Setup

#: How long a board may take to boot, unless ``link.timeout_s`` is longer. An Arduino takes about two seconds.
_BOOT_S = 5.0
_RETRY_S, _MAX_RESTARTS = 0.2, 3
#: The frames may take this share of a real-time tick.
_LINE_SHARE = 0.9
_USUAL_RATES = (9600, 19_200, 38_400, 57_600, 115_200, 230_400, 460_800, 921_600, 1_000_000, 2_000_000, 3_000_000)


def board_controller(address: BoardAddress, setup: Setup) -> Controller:
    """Open the port, and start the board's controller for a run."""
    try:
        talk, firmware = _connect(address, setup)
    except (InputError, BoardLost) as error:
        message = str(error) if isinstance(error, InputError) else f"{address}: {error}."
        if isinstance(error, Silent):
            message += (
                " Check that this is the board's port, that nothing else has it open, that the firmware calls "
                f"coldloop_serial_poll, and that it runs at {address.baud} baud (--baud). "
                "If it is slow to boot, raise link.timeout_s."
            )
        # Only the board can tell the frames' true size, but even the least may be too much.
        if isinstance(error, Silent | Absent) and _too_slow(address, Firmware(4), setup):
            message += f" Besides, {_too_slow(address, Firmware(8), setup)}"
        raise InputError(message) from None
    if problem := _too_slow(address, firmware, setup):
        raise InputError(f"{address}: {problem}")
    return controller_of(BoardLaw(talk, firmware, setup), firmware, str(address))


def controller_of(law: BoardLaw, firmware: Firmware, name: str) -> Controller:
    """Give the law an address that the ECU can call."""
    callback = Callback(law.step, law.input_count, c_double * law.output_count)
    return Controller(
        user_info(name, law.diagnostics, firmware.tunables),
        callback.address,
        np.zeros(1),
        1 + firmware.preview_ticks,
        can_warm_up=False,
        explain=lambda _: law.failure or f"the board's gateway raised {callback.failure}",
        can_lose_ticks=True,
        last_given=law.last_given,
    )


def _connect(address: BoardAddress, setup: Setup) -> tuple[Conversation, Firmware]:
    """Opening the port resets many boards. Some answer first, and the port of some goes away while they boot."""
    call_timeout_s = max(_BOOT_S, setup.timeout_s)
    give_up_s, was_there = time.monotonic() + call_timeout_s, False
    while True:
        try:
            with ExitStack() as cleanup:
                cleanup.callback((port := SerialPort(address)).close)
                was_there = True
                started = _start(port, address, setup, call_timeout_s)
                atexit.register(cleanup.pop_all().close)
                return started
        except (Absent, Unplugged):
            if not was_there or time.monotonic() > give_up_s:
                raise
            time.sleep(_RETRY_S)


def _start(
    port: SerialPort, address: BoardAddress, setup: Setup, call_timeout_s: float
) -> tuple[Conversation, Firmware]:
    for _ in range(1 + _MAX_RESTARTS):
        try:
            talk = Conversation(port, address)
            return talk, start_board(talk, str(address), setup, call_timeout_s)
        except Refused as refusal:
            if refusal.cause != NO_SESSION:
                raise
    raise BoardLost(
        "the board restarts again and again. Check its power and watchdog, and whether coldloop_start crashes"
    )


def _too_slow(address: BoardAddress, firmware: Firmware, setup: Setup) -> str:
    """Why the rate will not do, if it will not. Outside real time, there must only be time to send a frame twice."""
    size, tick_s = firmware.tick_bytes(setup), setup.tick_ns / 1e9
    allowed_s, limit, remedy = (
        (_LINE_SHARE * tick_s, f"a tick of {tick_s * 1e3:g} ms", "lengthen run.tick_s; or use --mode lockstep")
        if setup.mode == "realtime"
        else (TIMEOUT_SHARE * setup.timeout_s / 2, f"a link.timeout_s of {setup.timeout_s:g} s", "raise that")
    )
    if address.baud >= (needed := math.ceil(address.baud * address.line_s(size) / allowed_s)):
        return ""
    rate = next((rate for rate in _USUAL_RATES if rate >= needed), needed)
    return (
        f"{address.baud} baud is too low for {limit}: a tick's {size} bytes would take "
        f"{address.line_s(size) * 1e3:.1f} ms. Use --baud {rate}, and that rate in the firmware; or {remedy}."
    )
