"""The plant's process and the ECU's, whether a user or the launcher starts them.

With a user's model, the process only keeps watch: each run is served by a fork of it, which may crash or hang.
Beside the usual events, the plant tells its `Address`, and the ECU its `client.SessionFound`.
"""

import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.jit import load_compiler
from coldloop._base.stop import Stop, stop_on_signals
from coldloop._models.spec import Spec
from coldloop._process.channel import Parent
from coldloop._process.events import Listener, Progress, Say
from coldloop._process.model_logs import collecting_logs
from coldloop._process.supervisor import Crash, supervise
from coldloop._process.watchdog import START_S, allow
from coldloop._results.folder import log_files
from coldloop._run.job import Job
from coldloop.ecu_client import client
from coldloop.ecu_client.choice import build_controller
from coldloop.ecu_client.client import EcuOptions
from coldloop.ecu_client.controller import Controller
from coldloop.plant_server.plant import Plant
from coldloop.plant_server.rig.ring import SharedRing
from coldloop.plant_server.server import PlantOptions, serve_run
from coldloop.plant_server.shutdown import Beginning, stand_in
from coldloop.protocol.abort_notice import send_abort_notice
from coldloop.protocol.address import Address
from coldloop.protocol.keys import PeerKey, PlantKey
from coldloop.protocol.link import PeerLink, PlantLink, new_name
from coldloop.protocol.messages import Ending, Setup

_RETRY_S = 1.0


def serve_plant(
    job: Job, address: Address, key: PlantKey | None, options: PlantOptions, tell: Listener, folder: Path | None = None
) -> Ending:
    """Serve one run, and return how it ended. ``folder`` is the run's, if that is on this host."""
    if job.script:
        options = replace(options, script=job.script, shared=SharedRing(job.script.memory))
    heard: dict[type, Any] = {}

    def hear(event: object) -> None:
        heard[type(event)] = event
        tell(Progress(0) if isinstance(event, Beginning) else event)

    if job.user_plant is None:
        return _serve_plant(job, address, key, options, hear)
    shared = options.shared or SharedRing()

    def work(parent: Parent) -> Ending:
        return _serve_plant(job, address, key, replace(options, shared=shared), parent.tell)

    def progress() -> object:
        """Once it listens, it is watched only while it is inside the model."""
        return Address in heard and (shared.progress() if shared.is_in_plant() else object())

    with stop_on_signals() as stop, collecting_logs(log_files(folder, ["plant"])):
        try:
            return supervise(work, stop, hear, progress)
        except Crash as crash:
            if (beginning := heard.get(Beginning)) is None:
                raise RunAborted(f"before the run, the plant {crash}") from None
            ring = shared.left_behind(job.plan.setup.ticks, len(beginning.header.columns))
            with PlantLink(heard[Address], key) as link:
                return stand_in(link, beginning, ring, f"at {shared.time_s():g} s the plant {crash}", stop)


def _serve_plant(job: Job, address: Address, key: PlantKey | None, options: PlantOptions, tell: Listener) -> Ending:
    def build() -> Plant:
        _prepare_for(job.user_plant, job.plan.setup)
        plant = job.build_plant()
        allow(job.plan.setup.timeout_s)
        tell(link.address)
        return plant

    with PlantLink(address, key) as link, stop_on_signals() as stop:
        return serve_run(link, build, job.plan, options, stop, tell)


def _prepare_for(model: Spec | None, setup: Setup) -> None:
    """Python code may reach a Numba function of its own only in a tick."""
    allow(START_S)
    if model and model.may_compile and setup.mode == "realtime":
        load_compiler()


def serve_ecu(
    controller: Spec | None,
    address: Address,
    key: PeerKey | None,
    options: EcuOptions,
    stop: Stop,
    tell: Listener,
    folder: Path | None = None,
) -> Ending:
    """Serve one run, and return how it ended. Raise `RunAborted` if no plant came, or none would have this ECU."""

    def build(setup: Setup) -> Controller:
        _prepare_for(controller, setup)
        built = build_controller(controller, setup)
        allow(math.inf)
        return built

    def serve(stop: Stop, tell: Listener) -> Ending | None:
        with PeerLink(address, key, options.name) as link:
            return client.serve_run(link, build, options, stop, tell)

    def work(parent: Parent) -> Ending | None:
        with stop_on_signals() as own_stop:
            return serve(own_stop, parent.tell)

    ending = None
    with collecting_logs(log_files(folder, ["controller"])):
        while ending is None:
            try:
                ending = serve(stop, tell) if controller is None else supervise(work, stop, tell)
            except Crash as crash:
                ending = Ending(completed=False, reason=f"the controller {crash}")
                send_abort_notice(ending.reason, address, key, options.name)
    return ending


def stay_ready(
    controller: Spec | None, address: Address, key: PeerKey | None, options: EcuOptions, stop: Stop, tell: Listener
) -> None:
    """Serve run after run until asked to stop. Of one that cannot be served, say why, and wait for the next."""
    last_problem = ""

    def hear(event: object) -> None:
        nonlocal options, last_problem
        if isinstance(event, client.SessionFound):
            options, last_problem = replace(options, passed_over=event.number), ""
        tell(event)

    while not stop.requested:
        if not last_problem:
            tell(Say(f"Looking for the plant at {address}."))
        try:
            ending = serve_ecu(controller, address, key, replace(options, wait_s=0, name=new_name()), stop, hear)
            tell(Say("The run is complete." if ending.completed else f"The run was aborted: {ending.reason}"))
        except (InputError, RunAborted) as error:
            if not stop.requested:
                if str(error) != last_problem:
                    tell(Say(f"Cannot serve this plant: {error}\nWaiting for its next run."))
                last_problem = str(error)
                time.sleep(_RETRY_S)
