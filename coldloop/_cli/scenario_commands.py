"""The commands that write a scenario, or check one."""

from coldloop._cli import options
from coldloop._cli.display import say
from coldloop._cli.loop_commands import job_of
from loop_base.errors import InputError


def check(
    scenario: options.ScenarioFile = None,
    assignments: options.Assignments = None,
    controller: options.Controller = None,
) -> None:
    """Check a scenario and its logs without running it. No code is loaded."""
    job = job_of(scenario, assignments, "realtime", controller)
    if job.unmeetable:
        raise InputError("\n".join(job.unmeetable))
    brief = job.plan.brief
    for line in (
        *brief.notes,
        *job.open_questions,
        f"The scenario is valid: {brief.name}, {job.plan.setup.ticks} ticks.",
    ):
        say(line)
