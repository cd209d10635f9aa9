"""Starts plant, ECU and monitor as processes, follows them, and leaves none behind."""

import signal
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from multiprocessing.connection import wait
from typing import Any, NamedTuple

from coldloop._base.cache import COMPILING
from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop
from coldloop._base.tuning import Tuning
from coldloop._monitor.page_address import PageAddress
from coldloop._process.events import Failure, Listener, Progress, Result, Say, Serving
from coldloop._process.supervisor import Crash, Process, start
from coldloop._results.folder import RunFolder
from coldloop._run import roles
from coldloop._run.job import Job
from coldloop._run.usage import Meter
from coldloop.protocol.abort_notice import send_abort_notice
from coldloop.protocol.address import Address
from coldloop.protocol.keys import PeerKey, PlantKey
from coldloop.protocol.link import new_name

_POLL_S = 0.05
#: How long a user's model gets to close after the run's results are written.
_TIDY_S = 10.0


@dataclass(frozen=True)
class ProcessOptions:
    """How to start a process: a command to put before it, and what it asks of the system."""

    prefix: tuple[str, ...] = ()
    tuning: Tuning = field(default_factory=Tuning)


@dataclass(frozen=True)
class LaunchOptions:
    """Where the processes go. The monitor goes beside the plant; with no options for it, the ECU is remote."""

    plant: ProcessOptions = field(default_factory=ProcessOptions)
    ecu: ProcessOptions | None = field(default_factory=ProcessOptions)
    bind: Address = field(default=Address("127.0.0.1", 0))
    keys: tuple[PlantKey, PeerKey] | None = None
    page: PageAddress | None = field(default_factory=PageAddress)


class Outcome(NamedTuple):
    """A run's summary, and for each process its share of a core during the run and its peak memory."""

    summary: dict[str, Any]
    usage: dict[str, dict[str, float]]


def launch(job: Job, folder: RunFolder, overwrite: bool, options: LaunchOptions, stop: Stop, tell: Listener) -> Outcome:
    """Run a job into a folder, whose lock the monitor gets. Raise `RunAborted` if nothing was recorded."""
    plant_key, peer_key = options.keys or (None, None)
    ecu_name, path, here, there = new_name(), folder.path, options.plant, options.ecu
    processes: dict[str, Process] = {}
    with ExitStack() as cleanup:

        def begin(work: "partial[object]", preload: str, where: ProcessOptions, *inherits: int) -> None:
            process = start(role := work.func.__name__, work, preload, inherits, where.prefix)
            processes[role] = cleanup.enter_context(closing(process))

        plant = partial(roles.plant, job=job, tuning=here.tuning, folder=path, address=options.bind, key=plant_key)
        begin(plant, roles.LOOP, here, *(job.script or ()))
        if there:
            ecu = partial(roles.ecu, job=job, tuning=there.tuning, key=peer_key, name=ecu_name, folder=path)
            begin(ecu, roles.LOOP, there)
        monitor = partial(roles.monitor, key=peer_key, folder=path, overwrite=overwrite, page=options.page)
        begin(monitor, roles.MONITOR, here, folder.lock)
        return _follow(processes, job, stop, tell, partial(send_abort_notice, key=peer_key, name=ecu_name))


def _follow(processes: dict[str, Process], job: Job, stop: Stop, tell: Listener, abort: Callable[..., None]) -> Outcome:
    """``abort`` ends the run in the name of an ECU that has crashed."""
    setup, plant, meter = job.plan.setup, processes["plant"], Meter()
    running: dict[Any, Process] = {process.channel: process for process in processes.values()}
    began, failure, give_up_s, well_s = False, None, None, time.monotonic()
    is_compiling, address = False, None
    while give_up_s is None or time.monotonic() < give_up_s:
        for channel in wait(list(running), _POLL_S):
            role = running[channel].name
            match _next_event(running[channel]):
                case Address(host) as bound:
                    address = bound._replace(host={"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(host, host))
                    for other in processes.keys() - {"plant"}:
                        processes[other].send(address)
                case Say(sentence):
                    if role == "monitor" or (sentence == COMPILING and not is_compiling):
                        tell(Say(sentence))
                    is_compiling = is_compiling or sentence == COMPILING
                case Serving(pid):
                    meter.watch(role, pid)
                case Progress(ticks):
                    began = True
                    if role == "monitor":
                        meter.read(during_run=0 < ticks < setup.ticks)
                        tell(Progress(ticks))
                case Result(summary) if role == "monitor":
                    meter.read(during_run=False)
                    sides = {"plant": job.user_plant, "ecu": job.controller}
                    _let_tidy_up([other for other in running.values() if sides.get(other.name)])
                    return Outcome(summary, meter.usage())
                case Result(ending):
                    del running[channel]
                    failure = failure or (RunAborted(ending.reason) if role == "ecu" and not began else None)
                case Failure(Crash() as crash) if role == "ecu":
                    del running[channel]
                    failure = crash
                    if address:
                        abort(str(crash), address)
                case Failure(error) if role == "monitor" or not began:
                    raise error
                case Failure(error):
                    del running[channel]
                    tell(Say(f"Error: {error}"))
        if stop.requested and not began:
            raise RunAborted("interrupted before the run began")
        # Before the run nothing has a timeout, because compiling may take minutes. An ECU that is gone by then may
        # have failed in the very first tick, so the monitor is given time to say that there was a run.
        suspended = [role for role, process in processes.items() if not began and process.child.is_suspended()]
        if began or not (suspended or failure):
            well_s = time.monotonic()
        elif time.monotonic() > well_s + setup.timeout_s:
            raise failure or RunAborted(f"the {suspended[0]} process was suspended for {setup.timeout_s:g} s")
        # From here on the monitor has only to finish, which takes longer for a longer recording.
        if give_up_s is None and (stop.requested or plant.channel not in running):
            plant.child.send_signal(signal.SIGTERM)
            give_up_s = time.monotonic() + setup.timeout_s + 10 + setup.ticks / 2000
    raise Crash("the monitor process stopped answering")


def _next_event(process: Process) -> object:
    """The launcher stops the processes itself, in their order."""
    try:
        return process.receive(Stop())
    except Crash as crash:
        return Failure(crash)


def _let_tidy_up(processes: list[Process]) -> None:
    """Dismissing a process would cut short its model's closing, and its log."""
    give_up_s = time.monotonic() + _TIDY_S
    for process in processes:
        while process.channel.poll(max(give_up_s - time.monotonic(), 0)):
            if isinstance(_next_event(process), Result | Failure):
                break
