"""The child's end of its channel to the supervisor, and the standard streams that it borrows through that."""

import io
import os
import select
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop
from coldloop._process.events import Failure, InputWanted, Output, Progress, Result, Say

_STREAMS = {"stdout": 1, "stderr": 2}


class Parent:
    """Sends the events of `coldloop._process.events`, or any other object."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self._sending = connection, threading.RLock()

    def tell(self, event: object) -> None:
        """Send an event, unless the supervisor is gone. One that is suspended must not hold a recording up."""
        if isinstance(event, Progress) and not select.select([], [self.connection], [], 0)[1]:
            return
        with self._sending, suppress(OSError):
            self.connection.send(event)

    def say(self, sentence: str) -> None:
        """Pass on something for the user."""
        self.tell(Say(sentence))

    def receive(self) -> Any:
        """Return what the supervisor sends next. If that is gone, so is the reason to go on."""
        try:
            return self.connection.recv()
        except (EOFError, OSError):
            os._exit(3)

    def report(self, work: Callable[[], object]) -> None:
        """Do the work, and send what came of it."""
        try:
            self.tell(Result(work()))
        except (InputError, RunAborted) as error:
            error.__context__ = None  # Where tblib is in use, that travels too, and may not unpickle.
            self.tell(Failure(error))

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
        self._parent.tell(Output(self._stream, bytes(data)))
        return len(data)


class _Input(io.TextIOBase):
    def __init__(self, parent: Parent) -> None:
        self._parent = parent

    def readline(self, _size: int = -1, /) -> str:  # type: ignore[override]
        self._parent.tell(InputWanted())
        return str(self._parent.receive())

    def read(self, _size: int | None = -1, /) -> str:
        return "".join(iter(self.readline, ""))


def serve_streams(event: object, reply: Callable[[str], None], stop: Stop) -> bool:
    """Print or read for a child that has borrowed the streams. Return whether the event was of that kind."""
    if isinstance(event, Output):
        with suppress(OSError, ValueError, AttributeError):
            print(event.data.decode(errors="replace"), end="", file=getattr(sys, event.stream), flush=True)
    elif isinstance(event, InputWanted):
        line = ""
        with suppress(EOFError, KeyboardInterrupt, OSError, RuntimeError):
            try:
                stop.breaks_in = True
                line = "" if stop.requested else input() + "\n"
            finally:
                stop.breaks_in = False
        reply(line)
    return isinstance(event, Output | InputWanted)
