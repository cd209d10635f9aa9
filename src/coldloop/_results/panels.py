"""Which plots a run has. They follow from its signal table, for the live page and the report alike."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from coldloop._base.arrays import Floats
from coldloop.adc.table import Signal
from coldloop.protocol.messages import CONTROLLER_ENDED, Column, Header, targets_of, word_names
from coldloop.protocol.read_back import internal_columns

Group = Literal["Tracking", "Stimuli", "Commands", "Controller", "Plant", "Timing and link"]
#: From so many bits on, a converter's steps are too small for a plot of its whole range.
_FINE_BITS = 12
#: With more panels than this, a page draws only those that are chosen.
MAX_DRAWN = 48
_FIRST_OF_A_GROUP, _MAX_FLAGS = 3, 36


class Curve(NamedTuple):
    """A column in a panel."""

    column: str
    label: str
    dash: str = "solid"
    #: Drawn faintly, behind the others: a noisy reading would hide the true value.
    is_behind: bool = False


class Limit(NamedTuple):
    """A level line."""

    label: str
    value: float
    start_s: float
    end_s: float


@dataclass
class Panel:
    """One plot against time."""

    group: Group
    title: str
    unit: str
    series: list[Curve] = field(default_factory=list)
    limits: list[Limit] = field(default_factory=list)
    minor: bool = False
    scale: Literal["linear", "log", "flag"] = "linear"


def panels_of(header: Header) -> list[Panel]:
    """Return the panels in the order in which to show them."""
    columns, setup = {column.name: column for column in header.columns}, header.setup
    panels = []
    for name, reference in targets_of(header.brief.metrics).items():
        series = [Curve(name, "Actual"), Curve(reference, "Reference", "dash")]
        panels.append(Panel("Tracking", _label(columns[name]), columns[name].unit, series))
    panels += (Panel("Stimuli", name, columns[name].unit, [Curve(name, name)]) for name in header.stimuli)
    for signal in setup.signals.actuators:
        series = [Curve(signal.name, "Command"), Curve(f"{signal.name}_actual", "At the plant", "dot")]
        panels.append(
            Panel("Commands", _label(columns[signal.name]), signal.unit, [s for s in series if s.column in columns])
        )

    shown = {series.column for panel in panels for series in panel.series}
    shown |= {CONTROLLER_ENDED, *internal_columns(header.ecu, header.columns)}
    tracking = {(panel.title, panel.unit): panel for panel in panels if panel.group == "Tracking"}
    shared: dict[tuple[str, str], Panel] = {}
    for column in header.columns:
        if column.role == "diagnostic" and (column.panel, column.unit) in tracking:
            tracking[column.panel, column.unit].series.append(Curve(column.name, _label(column), "dot"))
        elif column.role in ("output", "detail", "diagnostic") and column.name not in shown:
            title = column.panel or _label(column)
            panel = shared.setdefault((title, column.unit), Panel("Plant", title, column.unit, minor=column.minor))
            is_overlaid = column.role == "diagnostic" and any(
                columns[s.column].role != "diagnostic" for s in panel.series
            )
            panel.series.append(Curve(column.name, _label(column), "dash" if is_overlaid else "solid"))
            if column.role == "diagnostic":
                panel.group = "Controller"
    panels += sorted(shared.values(), key=lambda panel: (panel.group != "Controller", panel.minor))

    end_s = setup.ticks * setup.tick_ns / 1e9
    if setup.mode == "realtime":
        series = [Curve("loop_latency_us", "Loop latency"), Curve("jitter_us", "Jitter")]
        budget = Limit("Tick", setup.tick_ns / 1e3, 0, end_s)
        panels.append(Panel("Timing and link", "Latency and jitter", "µs", series, [budget], scale="log"))
    by_column = {series.column: panel for panel in reversed(panels) for series in panel.series}
    for name, curve in _what_was_seen(header):
        by_column[name].series.append(curve)
    for name, limit in _limits(header, end_s):
        if name in by_column:
            by_column[name].limits.append(limit)
    flags = [Curve("missed", "Missed"), *(Curve(c.name, c.name) for c in header.columns if c.role == "fault")]
    if len(flags) <= _MAX_FLAGS:
        return [*panels, Panel("Timing and link", "Missed ticks and faults", "", flags, scale="flag")]
    panels += (Panel("Timing and link", flag.label, "", [flag], scale="flag") for flag in flags)
    return panels


def first_shown(panels: Sequence[Panel]) -> set[int]:
    """Of a few panels, all. Of many, the user chooses, and the first few of each group stand for the rest."""
    if len(panels) <= MAX_DRAWN:
        return set(range(len(panels)))
    by_group = defaultdict[Group, list[int]](list)
    for index, panel in sorted(enumerate(panels), key=lambda item: not item[1].limits):
        by_group[panel.group].append(index)
    return {index for indices in by_group.values() for index in indices[:_FIRST_OF_A_GROUP]}


def sensors_by_word(header: Header) -> dict[str, Signal]:
    """By the column of its words."""
    return dict(zip(word_names(header.setup.signals.sensors), header.setup.signals.sensors, strict=True))


def plotted(sensor: Signal | None, values: Floats, sent: Floats) -> Floats:
    """A series' values. A sensor's words are shown as the ECU read them, and not at all where their frame was lost."""
    return values if sensor is None else np.where(sent > 0, sensor.values_of(values), np.nan)


def _what_was_seen(header: Header) -> Iterator[tuple[str, Curve]]:
    """For each sensor that has a fault, a period of its own, or steps that are large enough to show."""
    faulty = {fault["target"] for fault in header.plan.get("faults", ()) if fault["kind"] != "step"}
    for words, sensor in sensors_by_word(header).items():
        if sensor.name in faulty or sensor.period_ticks > 1 or (sensor.type == "real" and sensor.bits < _FINE_BITS):
            yield sensor.name, Curve(words, "ECU saw", is_behind=True)


def _label(column: Column) -> str:
    return column.label or column.name


def _limits(header: Header, end_s: float) -> Iterator[tuple[str, Limit]]:
    finals = {metric.path: metric.column for metric in header.brief.metrics if metric.kind == "final"}
    for requirement in header.brief.requirements:
        if requirement.step or requirement.reaction:
            continue
        label, column = "Limit at the end", finals.get(requirement.path)
        if requirement.signal:
            label, column = requirement.path, None if requirement.minus else requirement.signal
        elif requirement.path.startswith("timing."):
            _, column, statistic = requirement.path.split(".")
            label = f"Limit, {column.removesuffix('_us').replace('_', ' ')} {statistic}"
        until_s = end_s if requirement.end_s is None else requirement.end_s
        for value in (requirement.min, requirement.max):
            if column and value is not None:
                yield column, Limit(label, value, requirement.start_s or 0, until_s)
