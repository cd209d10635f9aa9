"""The commands that run the loop or one of its processes. Each imports only what it needs."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, NoReturn

from typer import Exit, Option

from coldloop._base.errors import RunAborted
from coldloop._base.stop import stop_on_signals
from coldloop._base.tuning import DEFAULT_PRIORITY, Tuning
from coldloop._cli import options
from coldloop._cli.display import progress_display, say, show_summary
from coldloop._cli.options import EXIT_STATUS, MODE, AnyMode, NetworkMode
from coldloop._models.spec import Spec
from coldloop._monitor.page_address import DEFAULT_PORT, PageAddress
from coldloop._process.events import Progress, Say
from coldloop._results.folder import run_folder
from coldloop._run.job import Job
from coldloop._run.launcher import LaunchOptions, ProcessOptions
from coldloop._run.runner import run_job
from coldloop.ecu_client.choice import parse_controller
from coldloop.protocol.address import DEFAULT_ADDRESS, parse_address
from coldloop.protocol.greeting import DEFAULT_WAIT_S
from coldloop.protocol.keys import peer_key_for, plant_key_for
from coldloop.protocol.link import PeerLink
from coldloop.protocol.messages import Ending


def run(
    scenario: options.ScenarioFile = None,
    mode: Annotated[AnyMode, MODE] = AnyMode.realtime,
    out: options.Out = None,
    controller: options.Controller = None,
    baud: options.Baud = None,
    assignments: options.Assignments = None,
    overwrite: options.Overwrite = False,
    page: options.Page = True,
    page_port: options.PagePort = DEFAULT_PORT,
    priority: options.Priority = DEFAULT_PRIORITY,
    cpu: options.Cpu = None,
) -> None:
    """Run a scenario: start plant, ECU and monitor, and print the summary."""
    job = _job(scenario, assignments, mode.value, parse_controller(controller, baud))
    each = ProcessOptions(tuning=Tuning(priority, cpu))
    run_and_show(job, out, overwrite, LaunchOptions(each, each, page=PageAddress(port=page_port) if page else None))


def run_and_show(job: Job, out: Path | None, overwrite: bool, where: LaunchOptions) -> NoReturn:
    """Run a job with a progress bar, print its summary, and exit with its verdict."""
    if find_spec("mcap") is None:  # Say so here, and not with a traceback from the monitor's process.
        raise ModuleNotFoundError(name="mcap")
    job.require_controller()
    for sentence in job.unmeetable:
        say(f"Warning: {sentence}")
    ticks = job.plan.setup.ticks
    with run_folder(out, overwrite) as folder, stop_on_signals() as stop, progress_display() as progress:
        summary = run_job(job, folder, overwrite, where, stop, partial(_show, progress=lambda n: progress(n, ticks)))
    show_summary(summary, job.plan.brief.metrics, folder.path)
    raise Exit(EXIT_STATUS[summary["status"]])


def plant(
    scenario: options.ScenarioFile = None,
    bind: Annotated[str, Option(metavar="tcp://HOST:PORT", help="Where to listen.")] = DEFAULT_ADDRESS,
    mode: Annotated[NetworkMode, MODE] = NetworkMode.realtime,
    assignments: options.Assignments = None,
    wait: options.Wait = DEFAULT_WAIT_S,
    wait_for_monitor: Annotated[
        bool, Option("--wait-for-monitor", help="Start only once a monitor is there too.")
    ] = False,
    key: options.Key = None,
    insecure: options.Insecure = False,
    priority: options.Priority = DEFAULT_PRIORITY,
    cpu: options.Cpu = None,
) -> None:
    """Run the plant alone, for one run. It starts when an ECU is ready."""
    from coldloop._base.jit import start_compiler
    from coldloop._run.serving import serve_plant
    from coldloop.plant_server.server import PlantOptions

    job, where = _job(scenario, assignments, mode.value), parse_address(bind, to_bind=True)
    serving = PlantOptions(Tuning(priority, cpu), wait, wait_for_monitor)
    plant_key = plant_key_for(where, key, insecure, say)
    start_compiler(say)
    _report(serve_plant(job, where, plant_key, serving, _show))


def ecu(
    address: options.PlantAddress = DEFAULT_ADDRESS,
    controller: options.Controller = None,
    baud: options.Baud = None,
    wait: options.Wait = DEFAULT_WAIT_S,
    stay: Annotated[bool, Option("--stay", help="Wait for ever, and serve run after run.")] = False,
    key: options.Key = None,
    insecure: options.Insecure = False,
    priority: options.Priority = DEFAULT_PRIORITY,
    cpu: options.Cpu = None,
) -> None:
    """Run the ECU alone. The plant tells it all that it needs."""
    from coldloop._base.jit import start_compiler
    from coldloop._run.serving import serve_ecu, stay_ready
    from coldloop.ecu_client.client import EcuOptions, load_kernels

    serving, where = EcuOptions(Tuning(priority, cpu), wait), parse_address(address)
    peer_key = peer_key_for("ecu", where, key, insecure, say)
    spec = parse_controller(controller, baud)
    start_compiler(say)
    load_kernels()
    with stop_on_signals() as stop:
        if stay:
            stay_ready(spec, where, peer_key, serving, stop, _show)
        else:
            say(f"Looking for the plant at {where}.")
            _report(serve_ecu(spec, where, peer_key, serving, stop, _show))


def monitor(
    address: options.PlantAddress = DEFAULT_ADDRESS,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    page: options.Page = True,
    page_port: options.PagePort = DEFAULT_PORT,
    page_host: Annotated[
        str, Option(metavar="HOST", help="Its host. Off loopback, even looking needs the token.")
    ] = "127.0.0.1",
    wait: options.Wait = DEFAULT_WAIT_S,
    key: options.Key = None,
    insecure: options.Insecure = False,
) -> None:
    """Run the monitor alone: record one run and print its summary."""
    from coldloop._monitor.monitor import Monitor, MonitorOptions, unfinished_run

    where, unfinished = parse_address(address), None if overwrite else unfinished_run(out)
    with (
        PeerLink(where, peer_key_for("monitor", where, key, insecure, say)) as link,
        run_folder(out, overwrite or unfinished is not None) as folder,
        stop_on_signals() as stop,
    ):
        say(f"Looking for the plant at {link.address}.")
        served = PageAddress(page_host, page_port) if page else None
        recording = MonitorOptions(folder.path, overwrite, wait, unfinished, served)
        with progress_display() as progress:
            watcher = Monitor(link, recording, stop, say, progress)
            summary = watcher.run()
    show_summary(summary, watcher.header.brief.metrics if watcher.header else (), folder.path)
    raise Exit(EXIT_STATUS[summary["status"]])


def _job(scenario: Path | None, assignments: list[str] | None, mode: str, controller: Spec | None = None) -> Job:
    from coldloop._scenario.file import load_scenario, parse_assignments
    from coldloop._scenario.planning import plan_run

    return plan_run(load_scenario(scenario, parse_assignments(assignments or ())), mode, controller)


def _show(event: object, progress: Callable[[int], None] = lambda ticks: None) -> None:
    if isinstance(event, Say):
        say(event.sentence)
    elif isinstance(event, Progress):
        progress(event.ticks)


def _report(ending: Ending) -> None:
    if not ending.completed:
        raise RunAborted(ending.reason)
    say(f"The run is complete: {ending.ticks} ticks.")
