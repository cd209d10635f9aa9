"""Which of a recording's ticks can be replayed, and which of them each ECU computed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from coldloop._results.reader import Run
from coldloop.protocol.messages import HISTORY_TICKS


class EcuSession(NamedTuple):
    """The ticks that one ECU computed: also those whose answers never arrived."""

    ticks: list[int]
    #: Its first answer after a cut in which it computed only some of what was sent, and did not say which.
    guessed_before: int | None


def whole_ticks(run: Run) -> int:
    """How many ticks the recording has before its first gap."""
    ticks = run.data["tick"]
    return int(np.argmax(np.append(ticks != np.arange(len(ticks)), True)))


def ecu_sessions(run: Run) -> Iterator[EcuSession]:
    """One for each ECU of the run."""
    data, count = run.data, whole_ticks(run)
    sent = np.flatnonzero(data["sent"][:count] > 0)
    for ecu in np.unique(data["ecu"][:count][np.isfinite(data["ecu"][:count])]):
        ticks, guesses = list[int](), []
        for tick in np.flatnonzero(data["ecu"][:count] == ecu).tolist():
            last, history = ticks[-1] if ticks else -1, int(data["ecu_history"][tick])
            told = [t for t in range(max(tick - HISTORY_TICKS, last + 1), tick) if history >> (tick - 1 - t) & 1]
            # Further back than it tells, an ECU had what was sent before the link broke. One that does not
            # count is taken to have had everything.
            earlier = sent[np.searchsorted(sent, last + 1) : np.searchsorted(sent, told[0] if told else tick)]
            unknown = int(data["ecu_count"][tick]) - 1 - len(ticks) - len(told)
            if unknown > 0 and unknown < np.searchsorted(earlier, tick - HISTORY_TICKS):
                guesses.append(tick)
            ticks += [*earlier[: max(unknown, 0) if data["ecu_count"][tick] else None].tolist(), *told, tick]
        yield EcuSession(ticks, min(guesses, default=None))
