"""What a board says of itself, and the sizes of a step's two frames that follow from it."""

from dataclasses import dataclass

from coldloop.adc.table import Quantity
from coldloop.ecu_client.drivers.serial.framing import line_bytes
from coldloop.protocol.messages import Setup, Tunable


@dataclass(frozen=True)
class Firmware:
    """A controller that has started."""

    #: The size of its ``double``.
    real_bytes: int
    preview_ticks: int = 0
    diagnostics: tuple[Quantity, ...] = ()
    tunables: tuple[Tunable, ...] = ()
    #: What its counter counts, if it has one; and how many make a second, if it knows.
    counter: Quantity | None = None
    counts_per_s: int = 0
    watches_stack: bool = False

    def request_bytes(self, setup: Setup, changes: int = 0) -> int:
        """The body of a STEP that changes so many tunables."""
        references = len(setup.references) * (1 + self.preview_ticks)
        words = sum(signal.word_bytes for signal in setup.signals.sensors)
        return 4 + words + self.real_bytes * references + (1 + self.real_bytes) * changes

    def reply_bytes(self, setup: Setup) -> int:
        """The body of its reply."""
        return (
            9
            + sum(signal.word_bytes + 1 for signal in setup.signals.actuators)
            + self.real_bytes * len(self.diagnostics)
        )

    def tick_bytes(self, setup: Setup) -> int:
        """What crosses the line in a tick, both ways together."""
        return line_bytes(self.request_bytes(setup)) + line_bytes(self.reply_bytes(setup))


def real_code(real_bytes: int) -> str:
    """A board's ``double``, for `struct`."""
    return "d" if real_bytes == 8 else "f"
