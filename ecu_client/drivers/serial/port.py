"""A serial port through pyserial, and the likely cause when it cannot be had."""

import errno
import grp
import os
import select
import socket
import termios
import time
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import serial
from serial.tools.list_ports import comports

from coldloop._base.errors import InputError, RunAborted
from coldloop.ecu_client.drivers.serial.address import BoardAddress

_WRITE_S, _POLL_S, _READ_BYTES = 0.1, 0.0005, 4096
_FAILURES = (OSError, termios.error)


class BoardLost(RunAborted):
    """The board cannot go on. The message is a clause."""


class Unplugged(BoardLost):
    """The port has gone."""


class Absent(InputError):
    """The port is not there, or not yet."""


class SerialLine(Protocol):
    """Bytes to and from a board, and the clock by which they are awaited."""

    def write(self, data: bytes, /) -> None:
        """Send bytes. They may be lost."""

    def read(self, wait_s: float, /) -> bytes:
        """Return what has come. If nothing has, wait for at most so long."""

    def now_s(self) -> float:
        """Read a monotonic clock."""


class SerialPort:
    """A `SerialLine` that no other coldloop can open meanwhile."""

    def __init__(self, address: BoardAddress) -> None:
        # That kind of URL refuses a time limit on writes.
        write_s = None if address.port.lower().startswith("rfc2217:") else _WRITE_S + address.line_s(256)
        try:
            self._port = serial.serial_for_url(
                address.port, address.baud, timeout=0, write_timeout=write_s, exclusive=True
            )
        except (*_FAILURES, ValueError, TypeError, NotImplementedError) as error:
            raise _cause_of(error, address) from None
        self._descriptor: int | None = None
        with suppress(OSError):
            self._descriptor = self._port.fileno()
        # A USB adapter otherwise holds a short frame back for 16 ms, and TCP holds back a repeated one.
        with suppress(AttributeError, ValueError, NotImplementedError):
            self._port.set_low_latency_mode(True)
        if isinstance(connection := getattr(self._port, "_socket", None), socket.socket):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    now_s = staticmethod(time.monotonic)

    def write(self, data: bytes) -> None:
        """A board that takes no bytes is found out by its silence."""
        try:
            self._port.write(data)
        except serial.SerialTimeoutException:
            pass
        except _FAILURES as error:
            raise _unplugged(error) from None

    def read(self, wait_s: float) -> bytes:
        """As `SerialLine.read`."""
        try:
            if self._descriptor is not None:
                select.select([self._descriptor], [], [], wait_s)
            elif not self._port.in_waiting:
                time.sleep(min(wait_s, _POLL_S))
            return self._port.read(_READ_BYTES)
        except _FAILURES as error:
            raise _unplugged(error) from None

    def close(self) -> None:
        """Let others have the port."""
        with suppress(*_FAILURES):
            self._port.close()


def _unplugged(error: Exception) -> Unplugged:
    return Unplugged(f"the board's port went away: it was unplugged, or what served it has stopped ({error})")


def _cause_of(error: Exception, address: BoardAddress) -> InputError:
    number = getattr(error, "errno", None) or getattr(error.__context__, "errno", None)
    if number in (errno.EBUSY, errno.EAGAIN):
        return InputError(
            f"{address}: the port is busy. Close the serial monitor, terminal or other coldloop that has it open. "
            "If it was only just plugged in, ModemManager may be probing it."
        )
    if number in (errno.EACCES, errno.EPERM):
        return InputError(f"{address}: you have no permission for this port. {_way_in(address.port)}")
    if number in (errno.ENOENT, errno.ENODEV, errno.ENXIO):
        others = ", ".join(sorted(found.device for found in comports())[:10]) or "none"
        return Absent(f"{address}: there is no such port. Check the cable and the name. This host has: {others}.")
    if number == errno.ECONNREFUSED:
        return Absent(f"{address}: nothing listens there. Start the emulator or the serial server first.")
    if number == errno.EISDIR or errno.ENOTTY in getattr(error.__context__, "args", ()):
        return InputError(f"{address}: is not a serial port. Give one such as serial:/dev/ttyACM0.")
    return InputError(
        f"{address}: cannot be opened at {address.baud} baud ({error}). "
        "Give a port such as serial:/dev/ttyACM0, or a URL such as serial:socket://127.0.0.1:7000."
    )


def _way_in(port: str) -> str:
    group = "dialout"
    with suppress(OSError, KeyError):
        if (number := Path(port).stat().st_gid) not in (0, *os.getgroups()):
            group = grp.getgrgid(number).gr_name
    return f"Join the group that owns it, with `sudo usermod -aG {group} $USER`, and log in again."
