"""The Python API."""

from collections.abc import Iterator, Mapping
from os import PathLike, fspath
from pathlib import Path
from typing import Any

from coldloop._launch.launcher import Wiring
from coldloop._launch.runner import run_job
from coldloop._launch.tune import tune as tune
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run
from coldloop._shadowing import require_unhidden
from ecu_client.controllers.board.address import at_baud
from loop_base.arrays import Floats
from loop_base.host import require_system
from loop_base.names import ByName
from loop_base.stop import stop_on_signals
from loop_monitor.page_address import PageAddress
from run_results.folder import run_folder
from run_results.reader import read_run
from run_results.summary import for_programs, summarise


class Recording(Mapping[str, Floats]):
    """A run's columns by name, each an array with a value for every recorded tick. Get one from `load`.

    Attributes
    ----------
    folder
        The run folder.
    summary
        What ``summary.json`` holds.
    scenario
        The scenario with every default filled in.
    units
        Each column's unit.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        path = Path(path)
        run = read_run(path)
        self._data = ByName(run.data)
        self.folder: Path = path if path.is_dir() else path.parent
        self.summary: dict[str, Any] = for_programs(summarise(run))
        self.scenario: dict[str, Any] = for_programs(run.header.brief.scenario)
        self.units: dict[str, str] = ByName({column.name: column.unit for column in run.columns})

    def __getitem__(self, name: str) -> Floats:
        return self._data[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    # Arrays have no single truth value, so Mapping's comparison by content would raise.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Recording {self.folder}: {self.summary['status']}, {self.summary['ticks']['recorded']} ticks>"


def load(path: str | PathLike[str]) -> Recording:
    """Read a run folder, or the recording in it. Raise `InputError` if it is neither."""
    return Recording(path)


def run(
    scenario: str | PathLike[str] | None = None,
    *,
    mode: str = "realtime",
    out: str | PathLike[str] | None = None,
    controller: str | PathLike[str] | None = None,
    overrides: Mapping[str, object] | None = None,
    overwrite: bool = False,
    page: bool = False,
    baud: int | None = None,
) -> Recording:
    """Run a scenario, as ``coldloop run`` does, and return its recording.

    Parameters
    ----------
    scenario
        A TOML file. Without one, the default cold start.
    mode
        ``"realtime"``, ``"lockstep"`` or ``"offline"``.
    out
        The run folder. Without one, a new folder under ``./runs``.
    controller
        Your own controller, as ``--controller`` takes it.
    overrides
        Values by dotted key, such as ``{"adc.bits": 12}``.
    overwrite
        Whether to replace a run that is already in ``out``.
    page
        Whether to serve the live page, which `tune` needs. Its address is in ``live.url`` in the run folder.
    baud
        The rate of a board's serial line, for ``controller="serial:PORT"``. Without one, 115200.

    Raises
    ------
    InputError
        If the scenario or an argument cannot be used.
    RunAborted
        If no recording was made. A run that fails or aborts after it began is returned: see its
        ``summary["status"]``.
    """
    require_system("coldloop.run")
    job = plan_run(
        load_scenario(None if scenario is None else Path(scenario), overrides or {}),
        mode,
        at_baud(None if controller is None else fspath(controller), baud),
    )
    wiring = Wiring(page=PageAddress() if page else None)
    job.require_controller()
    with run_folder(None if out is None else Path(out), overwrite) as folder:
        with stop_on_signals() as stop:
            try:
                run_job(job, folder, overwrite, stop, wiring)
            finally:
                if stop.requested:  # The run has been closed in order. The caller must now stop too.
                    raise KeyboardInterrupt
        return load(folder.path)


def control_model(path: str | PathLike[str] | None = None, *, pade_order: int = 3) -> Any:
    """Return a model as a python-control system, with named inputs and outputs.

    Parameters
    ----------
    path
        Any file that ``coldloop rga`` takes, which gives a ``TransferFunction``. Without one, the engine
        linearised at its default operating point, as a ``StateSpace``.
    pade_order
        The order of the Padé approximation of any dead time.
    """
    require_unhidden("coupling_analysis")
    from coupling_analysis.model_files import read_model
    from coupling_analysis.models import linearised_engine

    return (linearised_engine() if path is None else read_model(Path(path))).to_control(pade_order)
