"""Tells a supervisor whether users' code has hung."""

import math
import mmap
from collections.abc import Callable

#: How long users' code may take to load and start, compiling included.
START_S = 600.0


class Watchdog:
    """The code counts as hung when neither `allow` nor ``progress`` has shown a change for the time allowed."""

    #: In a supervised process, its own.
    current: "Watchdog | None" = None

    def __init__(self, progress: Callable[[], object]) -> None:
        self._progress, self._shared = progress, memoryview(mmap.mmap(-1, 16)).cast("d")
        self.allow(math.inf)

    def allow(self, seconds: float) -> None:
        """From either process: start the time afresh."""
        self._shared[0] += 1
        self._shared[1] = seconds

    def reading(self) -> tuple[object, float]:
        """Something that changes with all progress, and the time allowed without any."""
        return (self._shared[0], self._progress()), self._shared[1]


def allow(seconds: float) -> None:
    """If this process is supervised, say for how long from now it may stand still."""
    if Watchdog.current:
        Watchdog.current.allow(seconds)
