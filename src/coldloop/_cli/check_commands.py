"""The commands that check recordings: against a rerun, or against each other."""

import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from coldloop._base.errors import InputError, RunAborted, suggest
from coldloop._base.stop import stop_on_signals
from coldloop._cli import options
from coldloop._cli.display import say, show_table, show_verdict
from coldloop._logs.numbers import parse_number
from coldloop.ecu_client.choice import parse_controller
from coldloop.protocol.address import parse_address
from coldloop.protocol.greeting import DEFAULT_WAIT_S
from coldloop.protocol.keys import plant_key_for
from coldloop.protocol.link import PlantLink

if TYPE_CHECKING:
    from coldloop._results.reader import Run
    from coldloop._run.replay import Comparison, ReplayTolerance


def replay(
    folder: options.RunFolder,
    bind: Annotated[
        str | None,
        Option(metavar="tcp://HOST:PORT", help="Feed the recorded sensor frames to an ECU that connects here."),
    ] = None,
    controller: options.Controller = None,
    baud: options.Baud = None,
    model: Annotated[
        str | None,
        Option(metavar="FILE[:NAME]", help="The run's own plant, if it had one: Python, an FMU or a C library."),
    ] = None,
    tolerance: Annotated[
        list[str] | None,
        Option(metavar="[ACTUATOR=]WORDS", help="By how much one actuator's words, or every real one's, may differ."),
    ] = None,
    ignore: Annotated[list[str] | None, Option(metavar="NAME", help="A diagnostic not to compare.")] = None,
    wait: options.Wait = DEFAULT_WAIT_S,
    key: options.Key = None,
    insecure: options.Insecure = False,
) -> None:
    """Rerun a recording with its recorded arrival steps, and check that states and commands come out the same."""
    from coldloop._base.jit import start_compiler
    from coldloop._results.reader import read_run
    from coldloop._run import replay as rerun
    from coldloop._run.corrections import naming_corrections
    from coldloop._run.replay_ticks import ecu_sessions, whole_ticks
    from coldloop._run.replay_verdict import verdict_of

    run = read_run(folder)
    if not whole_ticks(run):
        raise InputError(f"{folder}: lacks its first tick, so it cannot be replayed. Record the run again.")
    spec, models = parse_controller(controller, baud), {}
    diagnostics = [quantity.name for quantity in run.header.ecu.diagnostics]
    if stray := [name for name in ignore or () if name not in diagnostics]:
        raise InputError(f"--ignore {stray[0]}: is not one of this run's diagnostics. {suggest(stray[0], diagnostics)}")
    words = _words_of(tolerance or ())
    allowed, plant, ecus = rerun.ReplayTolerance(int(words.pop("", 0)), ignore or (), words), None, None
    allowed.tolerance_for(run)
    start_compiler(say)
    if bind:
        address = parse_address(bind, to_bind=True)
        with PlantLink(address, plant_key_for(address, key, insecure, say)) as link:
            ecus = [_feed(run, link, wait, allowed)]
    else:
        job = rerun.job_of(run, model)
        models = {"plant": job.user_plant, "controller": spec}
        with naming_corrections(run, "plant", job.user_plant):
            plant = rerun.replay_plant(run, job)
        if controller or run.header.ecu.name == run.header.setup.controller.kind:
            with naming_corrections(run, "controller", spec):
                ecus = [rerun.replay_controller(run, session, spec, allowed) for session in ecu_sessions(run)]
    verdict = verdict_of(run, plant, ecus, allowed, models)
    show_verdict(verdict.word, "\n".join((verdict.sentence, *verdict.details)), good=verdict.holds)
    raise Exit(options.PASSED if verdict.holds else options.FAILED)


def _words_of(texts: Iterable[str]) -> dict[str, float]:
    """By actuator, with no name for all the others."""
    words = {}
    for text in texts:
        name, _, number = (part.strip() for part in text.rpartition("="))
        if not re.fullmatch(r"\+?[0-9]{1,18}" + r"(\.[0-9]*)?([eE]-?[0-9]{1,2})?" * bool(name), number):
            raise InputError(f"--tolerance {text!r}: write a whole number of words, or an actuator and one: gear=1.")
        words[name] = float(number)
    return words


def _feed(run: "Run", link: PlantLink, wait_s: float, allowed: "ReplayTolerance") -> "Comparison":
    from coldloop._run.replay import replay_ecu
    from coldloop._run.replay_ticks import ecu_sessions
    from coldloop.plant_server.playback import Playback

    if len(sessions := list(ecu_sessions(run))) != 1:
        raise InputError(f"This run had {len(sessions)} ECUs, so no one ECU can repeat it. Replay it without --bind.")
    say(f"Waiting for the ECU on {link.address}.")
    with stop_on_signals() as stop:
        playback = Playback(link, run.header.setup, wait_s, stop)
        try:
            found = replay_ecu(run, sessions[0], playback.ecu, playback.ask, allowed)
        except RunAborted as error:
            playback.close(str(error)[:2000])
            raise
        playback.close()
    return found


def compare(
    first: Annotated[Path, Argument(metavar="DIR", help="A run folder.")],
    second: Annotated[Path, Argument(metavar="DIR", help="The run folder to hold against it.")],
    tolerance: Annotated[
        list[str] | None, Option(metavar="[COLUMN=]AMOUNT", help="By how much one column, or every other, may differ.")
    ] = None,
    relative: Annotated[float, Option(min=0, max=1e6, help="A share of the first run's value to add to that.")] = 0,
    time_tolerance: Annotated[
        float, Option(min=0, max=1e9, metavar="SECONDS", help="By how much either run may be early or late.")
    ] = 0,
    signal: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Compare these, not the outputs, references and commands.")
    ] = None,
) -> None:
    """Test two runs back to back, and name the first tick and signal that differ."""
    from coldloop._results.compare import Tolerance, compare_runs, doubt_about
    from coldloop._results.reader import read_run

    amounts = {}
    for text in tolerance or ():
        name, _, number = text.rpartition("=")
        if "," in number or (amount := parse_number(number.strip(), ".")) is None or amount < 0:
            raise InputError(f"--tolerance {text!r}: write a number, or a column and a number, such as afr=0.01.")
        amounts[name.strip()] = amount
    for option, number_given in (("--relative", relative), ("--time-tolerance", time_tolerance)):
        if math.isnan(number_given):
            raise InputError(f"{option} nan: write a number, such as 0.001.")
    runs = read_run(first), read_run(second)
    names, found = compare_runs(*runs, signal or (), Tolerance(amounts.pop("", 0.0), relative, amounts, time_tolerance))
    if not found and (doubts := [doubt for run in runs if (doubt := doubt_about(run, names))]):
        show_verdict("INCOMPLETE", f"What the two runs hold agrees, but {doubts[0]}.")
        raise Exit(options.FAILED)
    if not found:
        how = "are within the tolerances" if tolerance or relative else "are equal"
        how += f", give or take {time_tolerance:g} s" * bool(time_tolerance)
        show_verdict("SAME", f"In all {len(runs[0].data['tick'])} ticks, {len(names)} columns {how}.", good=True)
        for folder, run in zip((first, second), runs, strict=True):
            if time_tolerance and (lost := sum(map(math.isnan, run.data["cmd_step"]))):
                say(f"{folder} lost {lost} answers. There, only the answers beside them could be compared.")
            if not run.ending.completed:
                say(f"{folder} was aborted: {run.ending.reason}.")
        return
    words = found[0].words(runs[0].header.setup.tick_ns, (f"in {first}", f"in {second}"))
    rows = [(d.column, str(d.tick), f"{d.largest:.4g}" if d.largest > 0 else "only blanks") for d in found]
    shifted = f" No shift of up to {time_tolerance:g} s explains it." * bool(time_tolerance)
    show_verdict("DIFFERENT", f"First at {words}.{shifted}")
    show_table(("Column", "First tick", "Largest difference"), rows)
    raise Exit(options.FAILED)
