"""Runs a sweep into its folder. Rows are written in order as they come, so it can be resumed from any point."""

import csv
import gc
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Any, cast

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop
from coldloop._run.offline_loop import prepare_kernels
from coldloop._sweep.cases import Batch, CaseRange, figures_of, notes_of, row_of
from coldloop._sweep.file import Sweep, cell_of
from coldloop._sweep.folder import TABLE, SweepFolder
from coldloop._sweep.lane_runs import runs_of, suits_a_lane
from coldloop._sweep.lanes import LANES
from coldloop._sweep.pools import Pool, WorkerDied
from coldloop._sweep.worker import run_cases

_BATCH_CASES = 32
_CHECK_S = 0.2
_TRIAL_CASES = 50
_COMPILES = (
    "Numba compiles your code again for each case, since each has a fresh process. To spare that, write "
    "@njit(cache=True), and pass what differs between cases as arguments. A jitclass cannot be cached."
)


def first_valid_case(sweep: Sweep) -> int:
    """If a spread of cases has none, the sweep itself is wrong."""
    errors = []
    for case in range(0, sweep.count, max(sweep.count // _TRIAL_CASES, 1)):
        try:
            sweep.job(case)
        except InputError as error:
            errors.append(error)
        else:
            return case
    raise errors[0]


def run_sweep(
    sweep: Sweep,
    first: int,
    path: Path,
    overwrite: bool,
    open_pool: Callable[[], Pool],
    stop: Stop,
    progress: Callable[[int, int], None],
    say: Callable[[str], None],
) -> None:
    """Complete the table in a folder that the caller owns, given a valid case. Raise `RunAborted` if interrupted."""
    job = sweep.job(first)
    figures, folder = figures_of(job), SweepFolder(path, sweep, sweep.fingerprint(job), overwrite)
    if folder.starts_over:
        say(f"The rows in {path} are from another release, which may have judged less strictly. They are run again.")
    for note in notes_of(sweep):
        say(note)
    prepare_kernels(job, say)
    if in_lanes := suits_a_lane(job, sweep.count):
        list(runs_of({first: job}))  # So that the workers inherit the lanes' kernels too.
    gc.freeze()  # The workers need not search all that they inherit for garbage.
    gc.enable()
    compiled = 0
    with closing(open_pool()) as pool:
        if job.user_models:
            if mistake := _run_alone(sweep, figures, first, pool, stop, ticks=0).mistake:
                raise InputError(mistake)  # Once, and not in every row.
            _check_kept_rows(folder, lambda case: _run_alone(sweep, figures, case, pool, stop), say)
        try:
            if done := folder.begin():
                say(f"Kept from before: {done} of {sweep.count} cases.")
            with (path / TABLE).open("a", newline="", encoding="utf-8", errors="replace") as file:
                writer = csv.writer(file, lineterminator="\n")
                if file.tell() == 0:
                    writer.writerow(map(cell_of, ("case", *sweep.keys, "status", "reason", *figures)))
                progress(done, sweep.count)
                for batch in _batches(sweep, figures, done, LANES if in_lanes else 1, pool, stop):
                    folder.note(batch.files)
                    # The first cases may be filling Numba's cache, side by side.
                    if compiled <= pool.width < (compiled := compiled + batch.compiled):
                        say(_COMPILES)
                    writer.writerows(batch.rows)
                    file.flush()
                    progress(done := done + len(batch.rows), sweep.count)
        except OSError as error:
            problem = f"{path / TABLE}: {error.strerror}"
            raise RunAborted(f"{problem}. Once that is mended, the same command resumes") from None


def _await(pool: Pool, future: Any, stop: Stop) -> Batch:
    while not stop.requested:
        with suppress(TimeoutError):
            return cast(Batch, pool.result(future, _CHECK_S))
    raise RunAborted("interrupted; the same command resumes the sweep")


def _check_kept_rows(folder: SweepFolder, run: Callable[[int], Batch], say: Callable[[str], None]) -> None:
    """Code can depend on what no list of files shows, such as a database or a linked library. So repeat one case."""
    if (kept := folder.sample_row()) is None or (now := run(int(kept[0])).rows) == [kept]:
        return
    if run(int(kept[0])).rows == now:
        raise folder.refusal(f"something that your code depends on: case {kept[0]} now gives another result")
    say(f"Case {kept[0]} gives another result each time, so the rows from before could not be checked.")


def _run_alone(sweep: Sweep, figures: list[str], case: int, pool: Pool, stop: Stop, ticks: int | None = None) -> Batch:
    order = CaseRange(sweep, figures, range(case, case + 1), ticks)
    try:
        return _await(pool, pool.submit(run_cases, order), stop)
    except WorkerDied:
        return Batch([row_of(order, case, {"status": "aborted", "reason": "its process crashed"})])


def _batches(sweep: Sweep, figures: list[str], first: int, fewest: int, pool: Pool, stop: Stop) -> Iterator[Batch]:
    def cut() -> Iterator[range]:
        # Batches shrink towards the end, so that the workers finish together.
        start = first
        while start < sweep.count:
            size = min(max((sweep.count - start) // (4 * pool.width * fewest), 1) * fewest, _BATCH_CASES)
            yield range(start, start := min(start + size, sweep.count))

    coming = cut()
    # Only a few batches are under way at once, so memory does not grow with the number of cases.
    under_way: deque[tuple[range, Any]] = deque()
    while True:
        under_way.extend(
            (cases, pool.submit(run_cases, CaseRange(sweep, figures, cases)))
            for cases in islice(coming, 4 * pool.width - len(under_way))
        )
        if not under_way:
            return
        try:
            yield _await(pool, under_way[0][1], stop)
            under_way.popleft()
        except WorkerDied:
            # With nothing else running, a second death can be laid at one case's door.
            while under_way:
                yield from (_run_alone(sweep, figures, case, pool, stop) for case in under_way.popleft()[0])
