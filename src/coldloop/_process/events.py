"""What a child process tells its supervisor. An event is known by its class."""

from collections.abc import Callable
from typing import Any, NamedTuple

#: Takes an event. What it returns to a supervisor, unless that is None, is sent back to the child.
Listener = Callable[[Any], object]


class Result(NamedTuple):
    """The work is done."""

    value: Any


class Failure(NamedTuple):
    """The work has raised an error that is meant for the user."""

    error: Exception


class Closed:
    """After its result, the child has closed the user's code."""


class Output(NamedTuple):
    """Bytes for the supervisor's ``stdout`` or ``stderr``."""

    stream: str
    data: bytes


class InputWanted:
    """The child waits for a line from the supervisor's ``stdin``."""


class Say(NamedTuple):
    """A sentence for the user."""

    sentence: str


class Serving(NamedTuple):
    """The process that does the work. A child that supervises another passes this on."""

    pid: int


class Progress(NamedTuple):
    """How many ticks of a run are recorded. It has begun, even if none is."""

    ticks: int
