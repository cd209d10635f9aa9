"""The commands that write a scenario, or check one."""

from coldloop._cli import options
from coldloop._cli.display import say
from loop_base.errors import InputError


def check(
    scenario: options.ScenarioFile = None,
    assignments: options.Assignments = None,
    controller: options.Controller = None,
) -> None:
    """Check a scenario against its logs, FMUs and libraries, without running it. No code is loaded."""
    from coldloop._scenario.file import load_scenario, parse_assignments
    from coldloop._scenario.planning import plan_run
    from coldloop._scenario.schema import MAX_REALTIME_TICK_S

    read = load_scenario(scenario, parse_assignments(assignments or ()))
    is_slow = read.run.tick_s > MAX_REALTIME_TICK_S
    job = plan_run(read, "offline" if is_slow else "realtime", controller)
    if job.unmeetable:
        raise InputError("\n".join(job.unmeetable))
    brief = job.plan.brief
    for line in (
        *brief.notes,
        *["Its tick is too long for real time, so it runs only offline or in lockstep."] * is_slow,
        *job.open_questions,
        f"The scenario is valid: {brief.name}, {job.plan.setup.ticks} ticks.",
    ):
        say(line)
