"""The summary of a run: its figures, with the verdict on them. They come from its recording and nothing else."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.names import with_aliases
from coldloop._results.effort import activity_of, effort_columns, target_of, with_evidence
from coldloop._results.in_force import arrival_columns
from coldloop._results.lost_commands import with_lost_commands
from coldloop._results.over_time.evidence import Verdict
from coldloop._results.reader import Run
from coldloop._results.timing import statistics_of
from coldloop._results.unused import unread_keys, unused_notes
from coldloop._results.verdict import applying, judge, status_of
from coldloop.adc.table import MASK_BITS
from coldloop.protocol.messages import CONTROLLER_ENDED, Header, Metric, mask_names, word_names
from coldloop.protocol.read_back import internal_columns
from coldloop.protocol.requirement import Requirement

SUMMARY_FORMAT = 1
_ALWAYS_NEEDED = ("time_s", "tick", "missed", "cmd_step", "cmd_delay_s")
_GROUPS = ("sensors", "actuators")
TIMINGS = ("jitter_us", "loop_latency_us")
# Where the built-in law begins to suffer: see docs/faults.md.
_SLOW_SHARE_OF_TICK, _SLOW_SHARE_OF_COMMANDS = 0.25, 0.02
Summary = dict[str, Any]


def summarise(run: Run) -> Summary:
    """Return what ``summary.json`` holds. A figure that the run does not give is None."""
    header, data = run.header, run.data
    summary: Summary = {
        "format": SUMMARY_FORMAT,
        "status": "",
        "reason": "",
        "name": header.brief.name,
        "mode": header.setup.mode,
        "controller": header.ecu.name,
        "ticks": {
            "expected": header.setup.ticks,
            "recorded": len(data["tick"]),
            "missed": int(data["missed"].sum()),
            "unrecorded": run.gaps(),
        },
    }
    for metric in header.brief.metrics:
        *parents, leaf = metric.path.split(".")
        table = summary
        for key in parents:
            table = table.setdefault(key, {})
        table[leaf] = _figure(metric, run)
        if metric.reference:
            table["rms_error"], table["peak_error"] = _rms_and_peak(_errors(metric, run))
    summary["activity"] = activity_of(run)
    summary["actuator_units"] = {signal.name: signal.unit for signal in header.setup.signals.actuators}
    if target := target_of(run):
        summary["target"] = target
    if header.setup.mode == "realtime":
        summary["timing"] = {name: statistics_of(data[name]) for name in TIMINGS}
        summary["ticks"]["overrun"] = int((data["jitter_us"] >= header.setup.tick_ns / 1e3).sum())
    if run.ending.stolen_share is not None:
        summary["stolen_share"] = run.ending.stolen_share
    if run.ending.by_script and run.length < header.setup.ticks:
        summary["ended_early_by_script"] = True
    if unread := unread_keys(run):
        summary["unread_keys"] = unread
    summary["saturation"] = _saturation(header, data)
    faults = [column.name for column in header.columns if column.role == "fault"]
    summary["faults"] = {name.removeprefix("fault_"): int(data[name].sum()) for name in faults}
    if header.setup.transport == "udp":
        summary["transport"] = header.setup.transport
    summary["dropped_frames"] = run.ending.dropped
    summary["requirements"] = [verdict_on(limit, run, summary) for limit in applying(run)]
    summary["notes"] = [*header.brief.notes, *unused_notes(run)]
    summary["hosts"] = {"plant": header.plant_host, "ecu": header.ecu.host, "monitor": run.monitor_host}

    summary["status"], summary["reason"] = status_of(run, summary["requirements"])
    if advice := _slow_link_advice(header, data):
        summary["notes"].append(advice)
    return summary


def verdict_on(requirement: Requirement, run: Run, figures: Summary) -> Verdict:
    """Judge a requirement on a run that has these figures."""
    verdict = judge(requirement, run, figures)
    return verdict if requirement.columns else with_lost_commands(with_evidence(verdict, run), requirement, run)


def for_programs(table: dict[str, Any]) -> dict[str, Any]:
    """A summary or a scenario in which each of the user's names that has capitals also stands in lower case."""
    return with_aliases({key: for_programs(item) if isinstance(item, dict) else item for key, item in table.items()})


def needed_columns(header: Header) -> Iterator[str]:
    """The columns that `summarise` reads."""
    yield from (*_ALWAYS_NEEDED, *TIMINGS, CONTROLLER_ENDED, *effort_columns(header))
    named = [name for requirement in header.brief.requirements for name in requirement.columns]
    yield from (*named, *arrival_columns(header, named), *internal_columns(header.ecu, header.columns))
    yield from (name for group in _GROUPS for name in mask_names(group, getattr(header.setup.signals, group)))
    yield from word_names([signal for signal in header.setup.signals.actuators if signal.is_whole])
    yield from (column.name for column in header.columns if column.role in ("reference", "setting", "fault"))
    for metric in header.brief.metrics:
        yield from (metric.column, metric.reference or metric.column)


def _slow_link_advice(header: Header, data: dict[str, Floats]) -> str:
    setup = header.setup
    lags_ms = (data["cmd_step"] * setup.step_ns - data["tick"] * setup.tick_ns) / 1e6
    slow = ~(lags_ms <= _SLOW_SHARE_OF_TICK * setup.tick_ns / 1e6)
    if setup.mode == "realtime":  # A tick that the plant itself sampled late is not the link's fault.
        slow &= ~(data["jitter_us"] > _SLOW_SHARE_OF_TICK * setup.tick_ns / 1e3)
    # An aborted run's last ticks may lack their commands only because the ECU had gone.
    answered = np.flatnonzero(np.isfinite(lags_ms))
    if not header.brief.slow_link_advice or header.ecu.name != setup.controller.kind or not len(answered):
        return ""
    if (share := slow[: answered[-1] + 1].mean()) < _SLOW_SHARE_OF_COMMANDS:
        return ""
    return (
        f"The link was slow: {share:.0%} of the commands were lost or took over {_SLOW_SHARE_OF_TICK:.0%} of a tick "
        f"(the median took {np.median(lags_ms[answered]):g} ms). {header.brief.slow_link_advice}"
    )


def _figure(metric: Metric, run: Run) -> float | None:
    data = run.data
    if metric.column not in data:
        return None
    times_s, values = data["time_s"], data[metric.column]
    if metric.kind == "final":
        # What the controller reports is blank where its answer was lost.
        is_reported = any(quantity.name == metric.column for quantity in run.header.ecu.diagnostics)
        found = (values[np.isfinite(data["cmd_step"])] if is_reported else values)[-1:]
    elif metric.kind == "first_time_at_least":
        found = times_s[(values >= (metric.threshold or 0.0)) & np.isfinite(values)][:1]
    else:
        with np.errstate(all="ignore"):
            found = errors.mean(keepdims=True) if len(errors := _errors(metric, run)) else errors
    return float(found[0]) if len(found) and math.isfinite(found[0]) else None


def _errors(metric: Metric, run: Run) -> Floats:
    with np.errstate(all="ignore"):
        errors = np.abs(run.data[metric.column] - run.data[metric.reference or ""])
    return errors[run.data["time_s"] >= run.header.brief.settle_s]


def _rms_and_peak(errors: Floats) -> tuple[float | None, float | None]:
    if not len(errors) or not math.isfinite(peak := float(errors.max())):
        return None, None
    return peak and peak * math.sqrt(np.square(errors / peak).mean()), peak  # No square can overflow.


def _saturation(header: Header, data: dict[str, Floats]) -> dict[str, int]:
    counts = {}
    for group in _GROUPS:
        signals = getattr(header.setup.signals, group)
        masks = [np.nan_to_num(data[name]).astype(np.int64) for name in mask_names(group, signals)]
        for index, signal in enumerate(signals):
            is_marked = (masks[index // MASK_BITS] >> index % MASK_BITS & 1) == 1
            if signal.is_whole and group == "actuators":  # An ECU that takes it for a real one cannot tell.
                is_marked |= data[word_names([signal])[0]] > signal.last
            counts[signal.name] = int(is_marked.sum())
    return counts
