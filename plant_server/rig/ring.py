"""The rows of the latest ticks. They can lie in memory that a supervisor shares, and so outlive the plant's process."""

import mmap
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats, Record
from coldloop.plant_server.rig.columns import SENT, TICK
from coldloop.plant_server.rig.state import CORE

#: How far a monitor may fall behind and lose nothing: 11 minutes at a 20 ms tick.
RING_TICKS = 32768
#: A ring of wider rows has fewer. Only the pages in use take up memory.
_MAX_NUMBERS = RING_TICKS * 1280
SHARED_BYTES = CORE.itemsize + 8 * _MAX_NUMBERS


def ring_ticks(columns: int, ticks: int = RING_TICKS) -> int:
    """How many rows the ring of a run of so many ticks has."""
    return min(RING_TICKS, _MAX_NUMBERS // columns, ticks)


def block_ticks(columns: int) -> int:
    """How many rows are run at once outside real time, before they are taken from the ring."""
    return ring_ticks(columns) // 16


def longest_answer_window(columns: int) -> int:
    """For how many ticks a command may be on its way. The ring also holds the blocks that are being run and taken."""
    return ring_ticks(columns) - 3 * block_ticks(columns)


class Ring(NamedTuple):
    """The rig's core, and its rows: tick ``k`` is in row ``k % len(slots)``."""

    core: Record
    slots: Floats

    def sampled_ticks(self) -> int:
        """How many ticks have a row."""
        return int(self.core["tick"]) + 1

    def rows(self, first: int, end: int) -> Floats:
        """The rows of the ticks from ``first`` up to ``end``, valid until the ring comes round to them."""
        start = first % len(self.slots)
        if start + end - first <= len(self.slots):
            return self.slots[start : start + end - first]
        return self.slots.take(np.arange(first, end), axis=0, mode="wrap")


class SharedRing:
    """Room for a rig's core and rows, which a process and its forks all see. It serves one run after another."""

    def __init__(self, descriptor: int = -1) -> None:
        """With the descriptor of a file of `SHARED_BYTES`, every process that has that file sees it too."""
        memory = mmap.mmap(descriptor, SHARED_BYTES)
        self.core: Record = np.frombuffer(memory, CORE, 1)
        self._numbers = np.frombuffer(memory, np.float64, offset=CORE.itemsize)

    def slots(self, ticks: int, columns: int) -> Floats:
        """The rows of the ring of a run of so many ticks."""
        return self._numbers[: ring_ticks(columns, ticks) * columns].reshape(-1, columns)

    def progress(self) -> tuple[int, ...]:
        """Changes with every step of the plant, with every tick, and while a script holds the run."""
        return tuple(int(self.core[name][0]) for name in ("step", "tick", "holds"))

    def is_in_plant(self) -> bool:
        """Whether the plant's model has been called and has not returned."""
        return bool(self.core["in_plant"][0])

    def time_s(self) -> float:
        """The plant's time."""
        return int(self.core["step"][0]) * int(self.core["step_ns"][0]) / 1e9

    def left_behind(self, ticks: int, columns: int) -> Ring:
        """The ring as its process left it, less a row that was only begun."""
        ring = Ring(self.core[0], self.slots(ticks, columns))
        last = ring.slots[ring.core["tick"] % len(ring.slots)]
        if ring.core["tick"] >= 0 and (last[TICK] != ring.core["tick"] or np.isnan(last[SENT])):
            ring.core["tick"] -= 1
        return ring
