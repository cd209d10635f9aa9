"""The commands that write a scenario, or check one."""

import os
import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from coldloop._base.errors import InputError
from coldloop._base.files import write_text
from coldloop._cli import options
from coldloop._cli.display import say
from coldloop._models.kinds import file_of, parse_model


def check(
    scenario: options.ScenarioFile = None,
    assignments: options.Assignments = None,
    controller: options.Controller = None,
) -> None:
    """Check a scenario against its logs, FMUs and libraries, without running it. No code is loaded."""
    from coldloop._scenario.file import load_scenario, parse_assignments
    from coldloop._scenario.planning import plan_run
    from coldloop._scenario.tables import suits_real_time

    read = load_scenario(scenario, parse_assignments(assignments or ()))
    is_paced, how = suits_real_time(read.run.tick_s), "long" if read.run.tick_s > 1 else "short"
    job = plan_run(read, "realtime" if is_paced else "offline", controller)
    if job.unmeetable:
        raise InputError("\n".join(job.unmeetable))
    brief = job.plan.brief
    for line in (
        *brief.notes,
        *[f"Its tick is too {how} for real time, so it runs only offline or in lockstep."] * (not is_paced),
        *job.unverified,
        f"The scenario is valid: {brief.name}, {job.plan.setup.ticks} ticks.",
    ):
        say(line)


def init(
    model: Annotated[str, Argument(metavar="MODEL", help="An FMU, a library of generated C, or FILE.py[:NAME].")],
    out: Annotated[Path | None, Option(metavar="FILE", help="The scenario. Without it, MODEL.toml here.")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Write a first scenario for a plant, from its own names, units, ranges and start values.

    A Python file is run. An FMU or a library is only read.
    """
    from coldloop._scenario.draft import draft_scenario
    from coldloop._scenario.file import load_scenario
    from coldloop._scenario.planning import plan_run
    from coldloop._scenario.tables import suits_real_time

    spec, file = parse_model(model, "plant"), file_of(model)
    out = out or Path(f"{Path(file).name.partition('.')[0] if file else spec.name}.toml")
    if out.is_file() and (not overwrite or (file and out.samefile(file))):
        raise InputError(f"{out} is already there. Choose another --out{'' if overwrite else ', or add --overwrite'}.")
    description, is_guessed = spec.inspect()
    if description is None:
        raise InputError(f"{model}: does not tell its variables. Write its scenario as docs/scenarios.md shows.")
    if spec.is_file:
        near = Path(os.path.relpath(Path(spec.source).resolve(), out.resolve().parent))
        model = str(replace(spec, source=near.as_posix()))
    write_text(out, text := draft_scenario(description, model, is_guessed))
    if not out.is_file():
        return
    mode = " --mode offline" * (not suits_real_time((scenario := load_scenario(out, {})).run.tick_s))
    say(f"Wrote {out}. Check the {text.count('# GUESS')} lines that are marked GUESS.")
    plan_run(scenario, "offline")
    say(f"Then run it: coldloop run {shlex.quote(str(out))}{mode}")
