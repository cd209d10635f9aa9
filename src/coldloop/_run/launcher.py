"""Starts plant, ECU and monitor as processes, follows them, and leaves none behind."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from coldloop._base.cache import COMPILING
from coldloop._base.errors import RunAborted
from coldloop._base.stop import Stop
from coldloop._base.tuning import Tuning
from coldloop._monitor.page_address import PageAddress
from coldloop._run.children import Crash, Worker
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
    """Where the processes go. The monitor goes beside the plant; with no seat for it, the ECU is remote."""

    plant: ProcessOptions = field(default_factory=ProcessOptions)
    ecu: ProcessOptions | None = field(default_factory=ProcessOptions)
    bind: Address = field(default=Address("127.0.0.1", 0))
    keys: tuple[PlantKey, PeerKey] | None = None
    page: PageAddress | None = field(default_factory=PageAddress)


@dataclass
class Outcome:
    """A run's summary, and for each process its share of a core during the run and its peak memory."""

    summary: dict[str, Any]
    usage: dict[str, dict[str, float]]


def launch(
    job: Job,
    folder: Path,
    overwrite: bool,
    launch_options: LaunchOptions,
    stop: Stop,
    progress: Callable[[int], None] = lambda ticks: None,
    say: Callable[[str], None] = lambda message: None,
    lock: int | None = None,
) -> Outcome:
    """Run a job into a folder, whose ``lock`` the monitor gets. Raise `RunAborted` if nothing was recorded."""
    plant_key, peer_key = launch_options.keys or (None, None)
    inherited = {"plant": job.script or (), "monitor": () if lock is None else (lock,)}
    with ExitStack() as cleanup:
        workers = {}
        for role, process_options in (
            ("plant", launch_options.plant),
            ("ecu", launch_options.ecu),
            ("monitor", launch_options.plant),
        ):
            if process_options is not None:
                workers[role] = Worker(role, process_options.prefix, inherited.get(role, ()))
                cleanup.callback(workers[role].close)
        workers["plant"].send(
            job=job, tuning=launch_options.plant.tuning, address=launch_options.bind, key=plant_key, folder=folder
        )
        if launch_options.ecu:
            workers["ecu"].send(job=job)

        addresses: list[Address] = []
        ecu_name = new_name()

        def ecu_crashed(crash: Crash) -> None:
            for address in addresses:
                send_abort_notice(str(crash), address, peer_key, ecu_name)

        def introduce(address: Address) -> None:
            address = address._replace(host={"0.0.0.0": "127.0.0.1", "[::]": "[::1]"}.get(address.host, address.host))
            addresses.append(address)
            workers["monitor"].send(
                address=address, key=peer_key, folder=folder, overwrite=overwrite, page=launch_options.page
            )
            if launch_options.ecu:
                workers["ecu"].send(
                    address=address,
                    key=peer_key,
                    tuning=launch_options.ecu.tuning,
                    name=ecu_name,
                    controller=job.controller,
                    folder=folder,
                )

        return _follow(workers, job, stop, introduce, ecu_crashed, progress, say)


def _follow(
    workers: dict[str, Worker],
    job: Job,
    stop: Stop,
    introduce: Callable[[Address], None],
    ecu_crashed: Callable[[Crash], None],
    progress: Callable[[int], None],
    say: Callable[[str], None],
) -> Outcome:
    setup, plant = job.plan.setup, workers["plant"]
    running: dict[Any, Worker] = {worker.channel: worker for worker in workers.values()}
    meter = Meter({role: worker.process.pid for role, worker in workers.items()})
    began, failure, give_up_s, well_s = False, None, None, time.monotonic()
    is_compiling = False
    while give_up_s is None or time.monotonic() < give_up_s:
        for channel in wait(list(running), _POLL_S):
            worker = running[channel]
            event, value = worker.receive()
            if event == "address":
                introduce(value)
            elif event == "say":
                if worker.role == "monitor" or (value == COMPILING and not is_compiling):
                    say(value)
                is_compiling = is_compiling or value == COMPILING
            elif event == "pid":
                meter.watch(worker.role, value)
            elif event == "began":
                began = True
            elif event == "session":
                pass  # Only the keeper of a separate ECU needs its number.
            elif event == "progress":
                began = True
                meter.read(during_run=0 < value < setup.ticks)
                progress(value)
            elif event == "result" and worker.role == "monitor":
                meter.read(during_run=False)
                sides = {"plant": job.user_plant, "ecu": job.controller}
                _let_tidy_up([other for other in running.values() if sides.get(other.role)])
                return Outcome(value, meter.usage())
            elif event == "result":
                del running[channel]
                failure = failure or (RunAborted(value.reason) if worker.role == "ecu" and not began else None)
            elif isinstance(value, Crash) and worker.role == "ecu":
                del running[channel]
                ecu_crashed(failure := value)
            elif worker.role == "monitor" or not began:
                raise value
            else:
                del running[channel]
                say(f"Error: {value}")
        if stop.requested and not began:
            raise RunAborted("interrupted before the run began")
        # Before the run nothing has a timeout, because compiling may take minutes. An ECU that is gone by then may
        # have failed in the very first tick, so the monitor is given time to say that there was a run.
        suspended = [role for role, worker in workers.items() if not began and worker.is_suspended()]
        if began or not (suspended or failure):
            well_s = time.monotonic()
        elif time.monotonic() > well_s + setup.timeout_s:
            raise failure or RunAborted(f"the {suspended[0]} process was suspended for {setup.timeout_s:g} s")
        # From here on the monitor has only to finish, which takes longer for a longer recording.
        if give_up_s is None and (stop.requested or plant.channel not in running):
            plant.process.terminate()
            give_up_s = time.monotonic() + setup.timeout_s + 10 + setup.ticks / 2000
    raise Crash("the monitor process stopped answering")


def _let_tidy_up(workers: list[Worker]) -> None:
    """Dismissing a worker would cut short its model's closing, and its log."""
    give_up_s = time.monotonic() + _TIDY_S
    for worker in workers:
        while worker.channel.poll(max(give_up_s - time.monotonic(), 0)):
            if worker.receive()[0] in ("result", "error"):
                break
