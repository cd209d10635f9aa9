"""What passes between a script and its plant. The script asks, and reads the rows from memory that the two share."""

from typing import NamedTuple

from protocol.messages import Column, Tunable


class Descriptors(NamedTuple):
    """The plant's ends, which its process inherits: a socket, and the file of a `SharedRing`."""

    socket: int
    memory: int


class Layout(NamedTuple):
    """The plant's first message, before the first tick."""

    columns: tuple[Column, ...]
    ring_ticks: int
    knobs: tuple[Tunable, ...]
    #: By the plant's own names. Their places follow those of the knobs.
    parameters: dict[str, Tunable]
    #: The columns that have a value before the first tick.
    first_values: dict[str, float]


class Booking(NamedTuple):
    """Values by the place of their knob, from a tick on or as soon as can be, and reached over so many ticks."""

    values: dict[int, float]
    tick: int | None = None
    ramp_ticks: int = 0


class Leave(NamedTuple):
    """End the run before its next tick. With a reason, it is aborted."""

    failure: str = ""


#: A number asks for an answer once so many ticks can be read. Outside real time, it also lets the run go that far.
Request = int | Booking | Leave
#: For a number, None. For a booking, its first tick or why it is refused. Leaving gets no answer.
Answer = int | str | None
