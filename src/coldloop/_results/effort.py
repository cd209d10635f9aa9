"""What the control costs: how much each actuator is moved, and the cycles and stack that a board says it needed."""

import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.timing import statistics_of
from coldloop.adc.table import UNLIMITED
from coldloop.protocol.messages import CYCLES, STACK_BYTES, Header

if TYPE_CHECKING:  # A plant imports this module to check its scenario, and must load no recording library.
    from coldloop._results.reader import Run

#: The figures of a board, each with the diagnostic that gives it.
TARGET_FIGURES = {**{f"target.cycles.{at}": CYCLES for at in ("p50", "p99", "max")}, "target.stack_bytes": STACK_BYTES}


def effort_columns(header: Header) -> Iterator[str]:
    """The columns that this module reads."""
    yield from (signal.name for signal in header.setup.signals.actuators)
    yield from (CYCLES, STACK_BYTES)


def activity_of(run: "Run") -> dict[str, float | None]:
    """By actuator, the mean size of its command's change between neighbouring ticks that are settled and answered."""
    data, figures = run.data, {}
    counted = (data["time_s"][:-1] >= run.header.brief.settle_s) & (np.diff(data["tick"]) == 1)
    for signal in run.header.setup.signals.actuators:
        with np.errstate(over="ignore"):  # A float's may be of any size.
            changes = np.abs(np.diff(data[signal.name]))
            changes = changes[counted & ~np.isnan(changes)]
            figures[signal.name] = min(float(changes.mean()), UNLIMITED) if len(changes) else None
    return figures


def target_of(run: "Run") -> dict[str, Any]:
    """The figures of those diagnostics that the controller reports."""
    figures: dict[str, Any] = {}
    if (unit := _unit_of(run.header, CYCLES)) is not None:
        figures["cycles"] = {**statistics_of(_counts(run, CYCLES)), "unit": unit or "cycles"}
    if _unit_of(run.header, STACK_BYTES) is not None:
        figures["stack_bytes"] = statistics_of(_counts(run, STACK_BYTES))["max"]
    return figures


def with_evidence(verdict: Mapping[str, Any], run: "Run") -> dict[str, Any]:
    """Hold a verdict on one of these figures against what the run has to show for it."""
    path = verdict["path"]
    if path.startswith("activity.") and verdict["value"] is None:
        return {**verdict, "why": "no two ticks in a row were answered after run.settle_s"}
    if (name := TARGET_FIGURES.get(path)) is None:
        return dict(verdict)
    if _unit_of(run.header, name) is None:
        return {**verdict, "met": False, "why": f"the controller does not report {name}"}
    answered = _answered(run, name)
    if verdict["value"] is None:
        return {**verdict, "met": False, "why": f"no answer had a {name} over zero, so nothing was counted"}
    if invalid := len(answered) - len(_counts(run, name)):
        return {**verdict, "met": False, "why": f"{name} is negative or not finite in {invalid} answers"}
    return dict(verdict)


def _unit_of(header: Header, name: str) -> str | None:
    return next((quantity.unit for quantity in header.ecu.diagnostics if quantity.name == name), None)


def _answered(run: "Run", name: str) -> Floats:
    return run.data[name][np.isfinite(run.data["cmd_step"])]


def _counts(run: "Run", name: str) -> Floats:
    """A board without a counter reports zero throughout, which is no measurement."""
    counts = _answered(run, name)
    counts = counts[(counts >= 0) & (counts < math.inf)]
    return counts if counts.any() else counts[:0]
