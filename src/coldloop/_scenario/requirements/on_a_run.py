"""Requirements and steps that are written in Python, for a run that has already been made."""

from collections.abc import Mapping
from typing import Any

from coldloop._base.errors import InputError
from coldloop._results.over_time.evidence import Verdict
from coldloop._results.over_time.step import StepResponse, response_of
from coldloop._results.reader import Run
from coldloop._results.summary import summarise, verdict_on
from coldloop._scenario.keys import normalised
from coldloop._scenario.problems import Origin
from coldloop._scenario.requirements.over_time import Context, read_step
from coldloop._scenario.requirements.resolve import read_requirements
from coldloop.protocol.messages import TIMING_COLUMNS, targets_of


def judge_table(run: Run, table: Mapping[str, Any]) -> list[Verdict]:
    """Judge what a scenario's ``[requirements]`` could hold. Raise `InputError` if it could not, or if it is empty."""
    if not isinstance(table, Mapping):
        raise InputError(f"Requirements are a dict, such as {{'ticks.missed': 0}}, not {repr(table)[:60]}.")
    # A limit on timing is no mistake outside real time. It is only not checked.
    context = _context(run, *TIMING_COLUMNS)
    given = normalised(table, "", ("requirements",))
    requirements, _, _ = read_requirements(given, run.header.brief.metrics, context, {}, Origin())
    if not requirements:
        raise InputError("There is no requirement to judge. Give at least one.")
    figures = summarise(run)
    return [verdict_on(requirement, run, figures) for requirement in requirements]


def step_response(run: Run, signal: str, start_s: float, **options: object) -> StepResponse:
    """Measure a step. The options are those of a step's table, without its limits. One that is None is not given."""
    table = {"signal": signal, "start_s": start_s} | {key: item for key, item in options.items() if item is not None}
    return response_of(read_step(normalised(table, ""), _context(run)), run)


def _context(run: Run, *more_columns: str) -> Context:
    columns = dict.fromkeys([*run.data, *(parameter.name for parameter in run.header.parameters), *more_columns])
    return Context(
        run.header.setup,
        columns,
        targets_of(run.header.brief.metrics),
        False,
        lambda key, problem: InputError(f"{key}: {problem}"),
    )
