"""``coldloop bench``: gives the benchmark the real loop to run."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from typer import Exit, Option

from coldloop._base.cache import COMPILING
from coldloop._base.errors import InputError, RunAborted
from coldloop._base.files import check_writable, write_json
from coldloop._base.tuning import DEFAULT_PRIORITY, Tuning
from coldloop._cli import options
from coldloop._cli.display import say, show_page
from coldloop._process.events import Say
from coldloop.ecu_client.choice import parse_controller
from coldloop.protocol.address import Address, parse_address
from coldloop.protocol.keys import PeerKey, PlantKey, new_pair, plant_key_for


def bench(
    scenario: options.ScenarioFile = None,
    seconds: Annotated[float, Option(min=0.1, max=3600, help="How long to measure each loop, in all.")] = 20,
    runs: Annotated[
        int | None, Option(min=1, max=100, help="Turns to take. Without it, one for each 10 s, up to 5.")
    ] = None,
    json_file: options.JsonFile = None,
    html: options.HtmlFile = None,
    budget: Annotated[
        list[str] | None, Option(metavar="STAGE.STAT=US", help="A limit, such as total.p99=500 or missed=0.")
    ] = None,
    compare: Annotated[Path | None, Option(metavar="FILE", help="A saved result to compare with.")] = None,
    peers: Annotated[
        str,
        Option(
            metavar="NAMES",
            help="Other loops to measure: all, none, or some of transport,plain,uvloop,udp,floor,c,cyclictest.",
        ),
    ] = "all",
    split: Annotated[bool, Option("--split", help="Use two cores in two network namespaces. Needs root.")] = False,
    curve: Annotated[bool, Option("--curve", help="Also measure the loop with keys.")] = False,
    load: Annotated[bool, Option("--load", help="Keep every CPU busy meanwhile.")] = False,
    search: Annotated[bool, Option("--search", help="Also find the shortest tick that holds.")] = False,
    bind: Annotated[
        str | None, Option(metavar="tcp://HOST:PORT", help="Listen here for a remote `coldloop ecu --stay`.")
    ] = None,
    key: options.Key = None,
    insecure: options.Insecure = False,
    controller: options.Controller = None,
    baud: options.Baud = None,
    assignments: options.Assignments = None,
    priority: options.Priority = DEFAULT_PRIORITY,
    cpu: options.Cpu = None,
) -> None:
    """Measure where each tick's time goes, beside other loops on this host."""
    from coldloop._base.stop import stop_on_signals
    from coldloop._results.folder import run_folder
    from coldloop._results.reader import read_run
    from coldloop._run.job import Job
    from coldloop._run.launcher import LaunchOptions, ProcessOptions, launch
    from coldloop._scenario.file import load_scenario, parse_assignments
    from coldloop._scenario.planning import plan_run
    from coldloop.bench import limits, measure, presentation
    from coldloop.bench.peers import OTHER_TRANSPORT, find_peers, parse_peers
    from coldloop.bench.placement import cpu_load, placed

    if bind and (split or curve):
        raise InputError("--bind measures a remote ECU, so it goes with neither --split nor --curve.")
    overrides, tuning = parse_assignments(assignments or ()), Tuning(priority, cpu)
    given, spec = load_scenario(scenario, overrides), parse_controller(controller, baud)
    wanted, saved = limits.parse_limits(budget or ()), compare and limits.read_saved(compare)
    for path in filter(None, (json_file, html)):
        check_writable(path)

    def job_for(tick_s: float, duration_s: float, transport: str) -> Job:
        settings = {"run.tick_s": tick_s, "run.duration_s": duration_s, "link.transport": transport}
        if tick_s != given.run.tick_s:
            settings["plant.step_s"] = tick_s * given.plant.step_s / given.run.tick_s
        job = plan_run(load_scenario(scenario, overrides | settings), "realtime", spec)
        if not bind:
            job.require_controller()
        return job

    with ExitStack() as stack:
        scratch = Path(stack.enter_context(TemporaryDirectory()))
        placement, notes = stack.enter_context(placed(split)), []
        plant, ecu = (
            ProcessOptions(end.prefix, tuning if end.cpu is None else replace(tuning, cpu=end.cpu)) for end in placement
        )
        launch_options = LaunchOptions(plant, ecu, Address(placement.plant.address, 0))
        if bind:
            address = parse_address(bind, to_bind=True)
            plant_key = plant_key_for(address, key, insecure, say)
            launch_options = LaunchOptions(plant, None, address, new_pair(plant_key) if plant_key else None)
            say(f"Waiting for `coldloop ecu --stay` to connect to {address}.")
            notes.append("The ECU is remote. The peers are left out: they would not cross its link.")
        names = parse_peers("none" if bind else peers)
        others, absent = find_peers(names, placement, tuning, scratch)
        variants = measure.variants_of(given.link.transport, OTHER_TRANSPORT in names, curve)
        if split:
            notes.append("The two ends of each loop ran on two cores, in two network namespaces.")
        if load:
            stack.enter_context(cpu_load())
            notes.append("Every CPU was kept busy.")

        def run_loop(tick_s: float, duration_s: float, variant: measure.Variant) -> measure.LoopRun:
            keys: tuple[PlantKey, PeerKey] | None = new_pair(None) if variant.has_keys else launch_options.keys
            job, where = job_for(tick_s, duration_s, variant.transport), replace(launch_options, keys=keys)
            with stop_on_signals() as stop, run_folder(scratch, overwrite=True) as folder:
                outcome = launch(job, folder, True, where, stop, _say_if_compiling)
            if stop.requested:
                raise RunAborted("interrupted")
            return measure.LoopRun(read_run(scratch), outcome.usage)

        runs = runs or min(max(int(seconds // 10), 1), 5)
        result, samples = measure.measure(run_loop, variants, others, given.run.tick_s, seconds, runs, say)
        if search:
            result["search"] = measure.search(run_loop, variants[0], seconds / runs, say)

    result |= {"notes": notes + absent + result["notes"], "budget": limits.judge(result, wanted)}
    if saved:
        result["saved_stages_us"] = saved
    page = presentation.page_of(result, samples)
    if json_file:
        write_json(json_file, result)
    show_page(page, html)
    raise Exit(options.FAILED if page.tone == "bad" else options.PASSED)


def _say_if_compiling(event: object) -> None:
    if event == Say(COMPILING):
        say(COMPILING)
