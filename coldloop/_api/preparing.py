"""From the arguments of `coldloop.run` to a job, its wiring and its folder."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from typing import NamedTuple

from coldloop._launch.job import Job
from coldloop._launch.launcher import Wiring
from coldloop._launch.runner import run_job
from coldloop._scenario.file import read_toml, scenario_of
from coldloop._scenario.planning import plan_run
from ecu_client.controllers.board.address import at_baud
from loop_base.errors import InputError
from loop_base.stop import Stop
from loop_monitor.page_address import PageAddress
from protocol.address import parse_address
from protocol.keys import new_pair, plant_key_for
from run_results.folder import RunFolder, run_folder
from user_models.saved import Saved, saved


@dataclass(frozen=True)
class Arguments:
    """As `coldloop.run` describes them."""

    scenario: str | PathLike[str] | Mapping[str, object] | None
    mode: str
    out: str | PathLike[str] | None
    controller: object
    plant: object
    overrides: Mapping[str, object] | None
    overwrite: bool
    page: bool
    baud: int | None
    bind: str | None
    key: str | PathLike[str] | None
    insecure: bool


class Ready(NamedTuple):
    """All that a run needs."""

    job: Job
    wiring: Wiring
    folder: RunFolder
    overwrite: bool

    def run(self, stop: Stop, progress: Callable[[int], None] = lambda ticks: None) -> None:
        """Run and record it."""
        run_job(self.job, self.folder, self.overwrite, stop, self.wiring, progress)


@contextmanager
def prepared(arguments: Arguments, is_scripted: bool = False) -> Iterator[Ready]:
    """Find any mistake before a folder is touched, and then own the folder."""
    wiring = _wiring(arguments)
    models = {
        side: fspath(given) if isinstance(given, str | PathLike) else saved(side, given)
        for side, given in (("plant", arguments.plant), ("controller", arguments.controller))
        if given is not None
    }
    with tempfile.TemporaryDirectory(prefix="coldloop-") as scratch:
        job = _job(arguments, models, Path(scratch))
    if wiring.ecu:
        job.require_controller()
    with run_folder(None if arguments.out is None else Path(arguments.out), arguments.overwrite) as folder:
        if any(isinstance(model, Saved) for model in models.values()):
            job = _job(arguments, models, folder.path)
        if is_scripted:  # A script may change its working folder while the run goes on.
            job = replace(job, plan=job.plan.model_copy(update={"is_scripted": True}))
            folder = folder._replace(path=folder.path.absolute())
        yield Ready(job, wiring, folder, arguments.overwrite)


def _job(arguments: Arguments, models: Mapping[str, str | Saved], folder: Path) -> Job:
    specs = {side: model if isinstance(model, str) else model.write(folder) for side, model in models.items()}
    overrides = {**(arguments.overrides or {}), **({"plant.model": specs["plant"]} if "plant" in specs else {})}
    if isinstance(given := arguments.scenario, str | PathLike):
        scenario = scenario_of(read_toml(Path(given)), Path(given), overrides, "overrides: ")
    elif given is None or isinstance(given, Mapping):
        scenario = scenario_of(given or {}, None, overrides, "overrides: ")
    else:
        raise InputError(f"The scenario is a TOML file or a dict, not {repr(given)[:60]}. Give a model as plant=.")
    return plan_run(scenario, arguments.mode, at_baud(specs.get("controller"), arguments.baud))


def _wiring(arguments: Arguments) -> Wiring:
    wiring = Wiring(page=PageAddress() if arguments.page else None)
    if arguments.bind is None:
        if arguments.key is not None or arguments.insecure:
            raise InputError("key and insecure are for a remote ECU. Give bind too, or leave them out.")
        return wiring
    if arguments.mode == "offline":
        raise InputError("An offline run has no link, so no remote ECU. With bind, choose lockstep or realtime.")
    if arguments.controller is not None:
        raise InputError("A remote ECU has its own controller. Give it there: coldloop ecu --controller FILE.")
    address, file = parse_address(arguments.bind, to_bind=True), None if arguments.key is None else Path(arguments.key)
    key = plant_key_for(address, file, arguments.insecure, lambda warning: print(warning, file=sys.stderr))
    return replace(wiring, ecu=None, bind=address, keys=new_pair(key) if key else None)
