"""What a child process sends its parent: events, questions, and the child's standard streams."""

import io
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop

_STREAMS = {"stdout": 1, "stderr": 2}


class Parent:
    """The child's end. Each message is an event's name and its value; the last is ``result`` or ``error``."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self._sending = connection, threading.RLock()

    def tell(self, event: str, value: object = None) -> None:
        """Send an event, unless the parent is gone."""
        with self._sending, suppress(OSError):
            self.connection.send((event, value))

    def ask(self, event: str, value: object = None) -> Any:
        """Send an event and return the parent's reply, or None if it is gone."""
        self.tell(event, value)
        with suppress(EOFError, OSError):
            return self.connection.recv()
        return None

    def report(self, work: Callable[[], object]) -> None:
        """Do the work, and send what came of it."""
        try:
            self.tell("result", work())
        except (InputError, RunAborted) as error:
            error.__context__ = None  # Where tblib is in use, that travels too, and may not unpickle.
            self.tell("error", error)

    def lend_streams(self) -> None:
        """Make ``print`` and ``input`` here act in the parent, whose own streams may be a notebook's."""
        for name in _STREAMS:
            raw = io.BufferedWriter(_Output(self, name))
            setattr(sys, name, io.TextIOWrapper(raw, "utf-8", "backslashreplace", line_buffering=True))
        sys.stdin = _Input(self)


class _Output(io.RawIOBase):
    def __init__(self, parent: Parent, name: str) -> None:
        self._parent, self._stream = parent, name

    def writable(self) -> bool:
        return True

    def fileno(self) -> int:
        return _STREAMS[self._stream]

    def write(self, data: Any) -> int:
        self._parent.tell(self._stream, bytes(data))
        return len(data)


class _Input(io.TextIOBase):
    def __init__(self, parent: Parent) -> None:
        self._parent = parent

    def readline(self, _size: int = -1, /) -> str:  # type: ignore[override]
        return str(self._parent.ask("stdin") or "")

    def read(self, _size: int | None = -1, /) -> str:
        return "".join(iter(self.readline, ""))


def serve_streams(child: Connection, event: str, value: Any, stop: Stop) -> bool:
    """Print or read for a child that has borrowed the streams. Return whether the event was of that kind."""
    if event in _STREAMS:
        with suppress(OSError, ValueError, AttributeError):
            print(value.decode(errors="replace"), end="", file=getattr(sys, event), flush=True)
    elif event == "stdin":
        line = ""
        with suppress(EOFError, KeyboardInterrupt, OSError, RuntimeError):
            try:
                stop.breaks_in = True
                line = "" if stop.requested else input() + "\n"
            finally:
                stop.breaks_in = False
        reply(child, line)
    return event in (*_STREAMS, "stdin")


def reply(child: Connection, value: object = None) -> None:
    """Answer a child's `Parent.ask`, unless it is gone."""
    with suppress(OSError):
        child.send(value)


def how_it_ended(status: int) -> str:
    """Put a process's return code in words."""
    return f"by signal {-status} ({signal.strsignal(-status)})" if status < 0 else f"with status {status}"
