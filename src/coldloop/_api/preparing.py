"""From the arguments of `coldloop.run` to a job, its wiring and its folder."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from os import PathLike, fspath
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from coldloop._api.changed_modules import warn_of_changed_modules
from coldloop._base.errors import InputError
from coldloop._base.stop import Stop
from coldloop._models.python.saved import Saved, require_agreement, saved
from coldloop._monitor.page_address import PageAddress
from coldloop._process.events import Progress
from coldloop._results.folder import RunFolder, run_folder
from coldloop._run.job import Job
from coldloop._run.launcher import LaunchOptions
from coldloop._run.runner import run_job
from coldloop._scenario.file import read_toml, scenario_of
from coldloop._scenario.planning import plan_run
from coldloop.ecu_client.choice import parse_controller
from coldloop.protocol.address import parse_address
from coldloop.protocol.keys import new_pair, plant_key_for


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


class PreparedRun(NamedTuple):
    """All that a run needs."""

    job: Job
    launch_options: LaunchOptions
    folder: RunFolder
    overwrite: bool
    #: The models that were handed over, by the names under which the job has them.
    copies: dict[str, Saved]

    def run(self, stop: Stop, on_recording: Callable[[], None] = lambda: None) -> None:
        """Run and record it. Until the recording begins, an older run in the folder keeps all its files."""
        unwritten = list(self.copies.values())

        def hear(event: object) -> None:
            if isinstance(event, Progress):
                while unwritten:
                    unwritten.pop().write(self.folder.path)
                on_recording()

        try:
            run_job(self.job, self.folder, self.overwrite, self.launch_options, stop, hear)
        except InputError as error:
            message = str(error)
            for spec, copy in self.copies.items():
                message = message.replace(spec, f"the {copy.side} {copy.name}")
            raise InputError(message) from None


@contextmanager
def prepared(arguments: Arguments, is_scripted: bool = False) -> Iterator[PreparedRun]:
    """Find any mistake before a folder is touched, and then own the folder."""
    launch_options = _launch_options(arguments)
    with ExitStack() as held:
        specs, copies = dict[str, str](), dict[str, Saved]()
        for side, given in (("plant", arguments.plant), ("controller", arguments.controller)):
            if isinstance(given, str | PathLike):
                specs[side] = fspath(given)
            elif given is not None:
                copy, scratch = saved(side, given), held.enter_context(TemporaryDirectory(prefix="coldloop-"))
                specs[side] = copy.write(Path(scratch).resolve())
                copies[specs[side]] = copy
        job = _job(arguments, specs)
        for side, table in (("plant", "parameters"), ("controller", "settings")):
            values = job.plan.brief.scenario[side].get(table) or {}
            require_agreement(getattr(arguments, side), f"{side}.{table}", values)
        if launch_options.ecu:
            job.require_controller("controller=, or under pytest with --coldloop-controller")
        warn_of_changed_modules(job)
        folder = held.enter_context(
            run_folder(None if arguments.out is None else Path(arguments.out), arguments.overwrite)
        )
        if is_scripted:  # A script may change its working folder while the run goes on.
            job = replace(job, plan=job.plan.model_copy(update={"is_scripted": True}))
            folder = folder._replace(path=folder.path.absolute())
        yield PreparedRun(job, launch_options, folder, arguments.overwrite, copies)


def _job(arguments: Arguments, specs: Mapping[str, str]) -> Job:
    if not isinstance(arguments.overrides or {}, Mapping):
        raise InputError(f"overrides are a dict, such as {{'adc.bits': 12}}, not {repr(arguments.overrides)[:60]}.")
    overrides = {**(arguments.overrides or {}), **({"plant.model": specs["plant"]} if "plant" in specs else {})}
    if isinstance(given := arguments.scenario, str | PathLike):
        scenario = scenario_of(read_toml(Path(given)), Path(given), overrides, "overrides: ")
    elif given is None or isinstance(given, Mapping):
        scenario = scenario_of(given or {}, None, overrides, "overrides: ")
    else:
        raise InputError(f"The scenario is a TOML file or a dict, not {repr(given)[:60]}. Give a model as plant=.")
    return plan_run(scenario, arguments.mode, parse_controller(specs.get("controller"), arguments.baud))


def _launch_options(arguments: Arguments) -> LaunchOptions:
    launch_options = LaunchOptions(page=PageAddress() if arguments.page else None)
    if arguments.bind is None:
        if arguments.key is not None or arguments.insecure:
            raise InputError("key and insecure are for a remote ECU. Give bind too, or leave them out.")
        return launch_options
    if arguments.mode == "offline":
        raise InputError("An offline run has no link, so no remote ECU. With bind, choose lockstep or realtime.")
    if arguments.controller is not None:
        raise InputError("A remote ECU has its own controller. Give it there: coldloop ecu --controller FILE.")
    address, file = parse_address(arguments.bind, to_bind=True), None if arguments.key is None else Path(arguments.key)
    key = plant_key_for(address, file, arguments.insecure, lambda warning: print(warning, file=sys.stderr))
    return replace(launch_options, ecu=None, bind=address, keys=new_pair(key) if key else None)
