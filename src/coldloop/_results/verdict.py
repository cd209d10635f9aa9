"""Decides whether each requirement is met, and whether a run passes. Absent evidence never counts as met.

A requirement's ``met`` is true, false, or None if it could not be checked. Where its value does not explain
that, ``why`` does. One that was broken at some tick has the first such in ``first_violation``.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coldloop._results.in_force import at_plant, commands_among
from coldloop._results.over_time.evidence import LATENCY, Verdict, untimed, values_of, without_columns
from coldloop._results.over_time.figure import violation_of_figure
from coldloop._results.over_time.reaction import judge_reaction
from coldloop._results.over_time.step import judge_step
from coldloop._results.over_time.window import judge_window
from coldloop._results.reader import Run, is_before
from coldloop._results.timing import STATISTICS, percentile
from coldloop._results.wording import NOT_READ_BACK, figure_at
from coldloop.protocol.messages import CONTROLLER_ENDED, ENDED
from coldloop.protocol.read_back import read_back_name
from coldloop.protocol.requirement import Requirement

_LATE = "the ECU's answers met it, but the plant got them late or not at all"


def flaw_of(run: Run) -> str:
    """Why a run proves nothing, whatever its figures; or nothing."""
    if not run.ending.completed:
        return run.ending.reason or "it was ended with no reason given"
    if gaps := run.gaps():
        return f"the recording lacks {sum(last - first + 1 for first, last in gaps)} ticks, so it proves nothing"
    if not run.length:
        return "no tick was run, so it proves nothing"
    is_controlled = np.isfinite(run.data["cmd_delay_s"]).any() or not run.header.setup.signals.actuators
    return "" if is_controlled else "no command took effect, so nothing was controlled"


def status_of(run: Run, verdicts: list[Verdict]) -> tuple[str, str]:
    """Return ``passed``, ``failed``, ``aborted`` or ``running``, and the reason."""
    if not run.ending.completed:
        return "running" if run.is_going_on else "aborted", flaw_of(run)
    if flaw := flaw_of(run):
        return "failed", "; ".join([flaw, *_early_ends(run)])
    unmet = [verdict["path"] for verdict in verdicts if verdict["met"] is False]
    reasons = [f"not met: {', '.join(unmet)}"] * bool(unmet)
    return "failed" if unmet else "passed", "; ".join([*reasons, *_early_ends(run)])


def _early_ends(run: Run) -> Iterator[str]:
    """A model or a script that ends the run has not failed, but the figures then cover less than was asked for."""
    spec, planned = run.header.brief, run.header.setup.ticks
    if run.ending.by_model or (run.ending.by_script and run.length < planned):
        yield f"{run.ending.reason}, so the figures are of {run.length} of the {planned} planned ticks"
    if len(applying(run)) < len(spec.requirements):
        yield f"tracking was not judged by its default limits, which count from run.settle_s ({spec.settle_s:g} s)"
    if len(times_s := run.data["time_s"][run.data.get(CONTROLLER_ENDED, np.zeros(len(run.data["time_s"]))) > 0]):
        yield f"the controller's model {ENDED}, and held its commands from {times_s[0]:g} s"


def applying(run: Run) -> list[Requirement]:
    """The run's requirements. One that was ended before it settled has only those that a run so short would have."""
    return [limit for limit in run.header.brief.requirements if not limit.implied or _lasts_until_settled(run)]


def _lasts_until_settled(run: Run) -> bool:
    return (run.length - 1) * run.header.setup.tick_ns / 1e9 >= run.header.brief.settle_s


def judge(requirement: Requirement, run: Run, figures: Mapping[str, Any]) -> Verdict:
    """Return the requirement with its ``value`` and ``met``."""
    outcome = _judge_over_time(requirement, run) if requirement.columns else _judge_figure(requirement, run, figures)
    return requirement.model_dump(exclude_none=True, exclude={"implied"}) | outcome


def _judge_over_time(requirement: Requirement, run: Run) -> Verdict:
    if outcome := without_columns(run, requirement.columns):
        return outcome
    limited = requirement.limited_columns
    had = {name: run.internal[read_back_name(name)] for name in limited if read_back_name(name) in run.internal}
    run = replace(run, data=run.data | had) if had else run
    if requirement.reaction:
        outcome = judge_reaction(requirement.reaction, requirement.max or 0.0, run)
    elif (outcome := _judge_course(requirement, run))["met"] and commands_among(run.header, limited) and not run.gaps():
        received = _judge_course(requirement, at_plant(run, limited)[0])
        outcome = outcome if received["met"] else {"why": _LATE} | received | {"at_plant": True}
    return outcome | _doubt_about([name for name in limited if name not in had], run) if outcome["met"] else outcome


def _doubt_about(names: list[str], run: Run) -> Verdict:
    """A user's model may move its own tunable or parameter. So the value that it was given meets no limit."""
    header = run.header
    tunables = header.ecu.tunables if header.ecu.name != header.setup.controller.kind else ()
    if is_before(header.plant_host, "0.1.1"):
        given = (*tunables, *(header.parameters if "model" in header.plan["plant"] else ()))
        return {"met": None, "why": NOT_READ_BACK} if any(tunable.name in names for tunable in given) else {}
    for name in (tunable.name for tunable in tunables if tunable.name in names):
        remedy = f"Let it list that variable as a diagnostic too, named {read_back_name(name)}"
        return {"met": False, "why": f"{header.ecu.name} does not report the value that {name} has. {remedy}"}
    return {}


def _judge_course(requirement: Requirement, run: Run) -> Verdict:
    if requirement.step:
        return judge_step(requirement.step, requirement.path.rpartition(".")[2], requirement.max or 0.0, run)
    return judge_window(requirement, requirement.columns[0], run)


def _judge_figure(requirement: Requirement, run: Run, figures: Mapping[str, Any]) -> Verdict:
    path, outcome = requirement.path, {"value": figure_at(figures, requirement.path)}
    if (path.startswith("timing.") or path == "ticks.overrun") and "timing" not in figures:
        return untimed()
    if path.startswith(f"timing.{LATENCY}.") and outcome["value"] is not None:
        outcome["value"] = percentile(values_of(run, LATENCY), STATISTICS[path.rpartition(".")[2]])
        if unanswered := int(np.isnan(run.data[LATENCY]).sum()):
            outcome["why"] = f"it counts {unanswered} unanswered ticks as waiting for the next command"
    if path.startswith("tracking.") and not _lasts_until_settled(run):
        outcome["why"] = f"it counts from run.settle_s ({run.header.brief.settle_s:g} s), and the run was over by then"
    value = outcome["value"]
    if value is not None and requirement.min is not None and not value >= requirement.min:
        return outcome | {"met": False} | violation_of_figure(requirement.model_copy(update={"max": None}), run)
    if value is None or (requirement.max is not None and not value <= requirement.max):
        return outcome | {"met": False} | violation_of_figure(requirement, run)
    if not run.ending.completed or run.gaps():
        return outcome | {"met": None, "why": "the figure is of only a part of the run"}
    return outcome | {"met": True}
