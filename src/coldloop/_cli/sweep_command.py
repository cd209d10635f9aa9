"""``coldloop sweep``."""

import gc
import os
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from coldloop._base.errors import InputError
from coldloop._base.files import check_writable, owning
from coldloop._base.stop import stop_on_signals
from coldloop._cli import options
from coldloop._cli.display import progress_display, say, show_page
from coldloop._cli.options import AnyMode


def sweep(
    file: Annotated[Path, Argument(metavar="SWEEP", help="A sweep's TOML file.")],
    out: Annotated[Path | None, Option(metavar="DIR", help="Its folder. A sweep that is there is resumed.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")] = None,
    jobs: Annotated[int | None, Option(min=1, max=1024, help="Local processes. Without it, one for each core.")] = None,
    overwrite: options.Overwrite = False,
    case: Annotated[int | None, Option(min=0, metavar="N", help="Run only this case, as a full run.")] = None,
    mode: Annotated[AnyMode, Option(case_sensitive=False, help="The mode of that one case.")] = AnyMode.offline,
) -> None:
    """Run a grid or Monte Carlo sweep offline, and map where it passes."""
    gc.disable()  # Starting up makes many objects and little garbage. `run_sweep` turns it on again.
    from coldloop._sweep.file import read_sweep
    from coldloop._sweep.folder import PAGE, TABLE
    from coldloop._sweep.pools import DaskPool, LocalPool
    from coldloop._sweep.sweep import first_valid_case, run_sweep

    plan = read_sweep(file)
    if case is not None:
        if case >= plan.count:
            raise InputError(f"--case {case}: {file} has the cases 0 to {plan.count - 1}.")
        from coldloop._cli.loop_commands import run_and_show
        from coldloop._run.launcher import LaunchOptions

        gc.enable()
        run_and_show(plan.job(case, mode.value), out, overwrite, LaunchOptions())
    if mode != AnyMode.offline:
        raise InputError("A whole sweep runs offline. Give --mode together with --case.")
    folder = out or Path("runs") / file.stem
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    first = plan.job(valid_case := first_valid_case(plan))  # A sweep that is wrong leaves no folder.
    if first.controller and first.controller.is_exclusive:
        jobs = 1
    open_pool = partial(DaskPool, scheduler, say) if scheduler else partial(LocalPool, min(jobs or cores, plan.count))
    check_writable(folder / TABLE)
    with owning(folder):
        with stop_on_signals() as stop, progress_display("cases") as progress:
            run_sweep(plan, valid_case, folder, overwrite, open_pool, stop, progress, say)
        from coldloop._sweep.page import sweep_page  # Only now, so that the workers are lean.

        page = sweep_page(plan, folder / TABLE)
        show_page(page, folder / PAGE)
    say(f"The table and the maps are in {folder}.")
    raise Exit(options.FAILED if page.tone == "bad" else options.PASSED)
