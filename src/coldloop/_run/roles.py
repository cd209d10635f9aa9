"""What each of our own processes does. A role's libraries are in the module that its process imports first."""

from pathlib import Path
from typing import Any

from coldloop._base.stop import stop_on_signals
from coldloop._base.tuning import Tuning
from coldloop._process.channel import Parent
from coldloop._process.events import Progress
from coldloop._run.job import Job
from coldloop.protocol.keys import PeerKey

LOOP, MONITOR, OFFLINE = (f"coldloop._run.preload.{name}" for name in ("loop", "monitor", "offline"))


def plant(parent: Parent, tuning: Tuning, **given: Any) -> object:
    """It tells the launcher its address."""
    from coldloop._base.jit import announce_compiling
    from coldloop._run.serving import serve_plant
    from coldloop.plant_server.server import PlantOptions

    announce_compiling(parent.say)
    return serve_plant(options=PlantOptions(tuning, needs_monitor=True), **given, tell=parent.tell)


def ecu(parent: Parent, job: Job, tuning: Tuning, name: bytes, **given: Any) -> object:
    """It is sent the plant's address."""
    from coldloop._base.jit import announce_compiling
    from coldloop._run.serving import serve_ecu
    from coldloop.ecu_client.client import EcuOptions, load_kernels

    news: list[str] = []
    announce_compiling(news.append)
    load_kernels()
    if news:  # The cache is cold, and the plant has more of its own to compile than the ECU has.
        parent.say(news[0])
        job.compile_built_in_parts()
    announce_compiling(parent.say)
    address, options = parent.receive(), EcuOptions(tuning, name=name)
    with stop_on_signals() as stop:
        return serve_ecu(job.controller, address, options=options, **given, stop=stop, tell=parent.tell)


def monitor(parent: Parent, key: PeerKey | None, **given: Any) -> object:
    """It is sent the plant's address."""
    from coldloop._monitor.monitor import Monitor, MonitorOptions
    from coldloop.protocol.link import PeerLink

    with PeerLink(parent.receive(), key) as link, stop_on_signals() as stop:
        return Monitor(link, MonitorOptions(**given), stop, parent.say, lambda n, _: parent.tell(Progress(n))).run()


def offline(parent: Parent, job: Job, folder: Path, overwrite: bool) -> object:
    """It records, while a fork of it runs the loop."""
    from coldloop._run.offline import run_offline

    parent.lend_streams()
    with stop_on_signals() as stop:
        return run_offline(job, folder, overwrite, stop, parent.tell)


def calls(parent: Parent) -> object:
    """It serves one call after another."""
    while True:
        parent.report(parent.receive())
