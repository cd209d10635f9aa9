"""Completes a run folder whose recorder died."""

from contextlib import suppress
from pathlib import Path

from coldloop._results.folder import LIVE_ADDRESS
from coldloop._results.reader import read_run
from coldloop._results.recorder import Recorder, blocks_of
from coldloop._results.results import write_results
from coldloop._results.summary import Summary
from coldloop.protocol.messages import Ending


def salvage(folder: Path, reason: str) -> Summary:
    """End the recording as aborted for this reason, unless it has its end, and write the results."""
    with suppress(OSError):
        (folder / LIVE_ADDRESS).unlink()
    if (run := read_run(folder)).lacks_its_end:
        # A file that is cut short cannot be appended to, and it lacks the index that other readers need.
        ending = Ending(completed=False, reason=reason, ticks=run.ending.ticks)
        blocks = blocks_of(run.header, run.data | run.internal)
        Recorder(folder, run.header, True, blocks, run.monitor_host).close(ending)
    return write_results(folder)
