"""Turns a scenario's ``[requirements]`` into limits on the figures of the summary."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import ValidationError

from coldloop._scenario.plant_kind import PlantKind
from coldloop._scenario.problems import describe
from coldloop._scenario.schema import Scenario
from coldloop._scenario.tables import Instant, Number, Table
from loop_base.errors import suggest
from loop_base.names import find_name
from protocol.messages import Metric, Setup
from protocol.requirement import Requirement
from run_results.effort import TARGET_FIGURES

_HARNESS_FIGURES = (
    *("ticks.missed", "ticks.overrun"),
    *(f"timing.{name}.{at}" for name in ("jitter_us", "loop_latency_us") for at in ("p50", "p99", "max")),
)
#: These must be written whole. A bare signal's name would be taken for one of them, which is seldom what is meant.
_WHOLE_PATHS = ("saturation.", "activity.", "target.")
_BOUND = {"lower": "max", "higher": "min", None: None}
_WINDOW_KEYS = {"signal", "minus", "start_s", "end_s", "answered_only"}


class _Window(Table):
    signal: str
    minus: str | None = None
    min: Number | None = None
    max: Number | None = None
    start_s: Instant = 0.0
    end_s: Instant | None = None
    answered_only: bool | None = None


def resolve_requirements(
    scenario: Scenario, kind: PlantKind, setup: Setup, metrics: Sequence[Metric], columns: Sequence[str]
) -> tuple[Requirement, ...]:
    """Return the defaults, changed and added to by the scenario. A user's controller may add to ``columns``."""
    table, controller = setup.signals, setup.controller.kind
    given = scenario.requirements
    windows = {
        name: value for name, value in given.items() if isinstance(value, Mapping) and _WINDOW_KEYS & value.keys()
    }
    # Each figure, and the bound that a bare number sets.
    figures: dict[str, str | None] = {metric.path: _BOUND[metric.better] for metric in metrics}
    figures |= dict.fromkeys(_HARNESS_FIGURES, "max")
    figures |= {f"saturation.{signal.name}": "max" for signal in (*table.sensors, *table.actuators)}
    figures |= dict.fromkeys((*(f"activity.{signal.name}" for signal in table.actuators), *TARGET_FIGURES), "max")
    figures["ticks.recorded"] = "min"

    limits: dict[str, dict[str, float]] = {}
    named = set()
    for name, value in (*_flatten(kind.requirements), *_flatten({k: v for k, v in given.items() if k not in windows})):
        key = f"requirements.{name}"
        parent, _, leaf = name.rpartition(".")
        if leaf in ("min", "max") and _matching(figures, parent) and not _matching(figures, name):
            name, bound = parent, leaf
        else:
            bound = None
        found = _matching(figures, name)
        if len(found) > 1:
            raise scenario.error(key, f"is ambiguous. Choose from: {', '.join(found)}.")
        if not found:
            short = [path.partition(".")[2] for path in figures if len(_matching(figures, path.partition(".")[2])) == 1]
            raise scenario.error(key, f"is not a figure of the summary. {suggest(name, [*figures, *short])}")
        named.add(found[0])
        if value is False:
            limits.pop(found[0], None)
            continue
        if found[0] in TARGET_FIGURES and controller != "own":
            problem = f"{controller} is built in, and reports no {TARGET_FIGURES[found[0]]}."
            raise scenario.error(key, f"{problem} Give a controller that does with --controller, or drop the limit.")
        if isinstance(value, bool) or not isinstance(value, int | float) or not -1e300 < value < 1e300:
            raise scenario.error(key, f"should be a number, or false to drop it, not {repr(value)[:60]}.")
        if (bound := bound or figures[found[0]]) is None:
            raise scenario.error(key, "needs its side. Write { min = ..., max = ... }.")
        limit = limits.setdefault(found[0], {})
        limit[bound] = value
    for path, limit in limits.items():
        if limit.get("min", -math.inf) > limit.get("max", math.inf):
            problem = f"min ({limit['min']:g}) is over max ({limit['max']:g}), so no run could pass. Set both."
            raise scenario.error(f"requirements.{path}", problem)
    has_settled = setup.last_tick_s >= scenario.run.settle_s
    loose = kind.loose_limits if has_settled and controller != "excite" else {}
    return (
        *(Requirement(path=path, min=limit.get("min"), max=limit.get("max")) for path, limit in limits.items()),
        *(_window(scenario, name, value, columns, controller == "own") for name, value in windows.items()),
        *(Requirement(path=path, max=limit, implied=True) for path, limit in loose.items() if path not in named),
    )


def _window(
    scenario: Scenario, name: str, value: Mapping[str, Any], columns: Sequence[str], may_add: bool
) -> Requirement:
    key = f"requirements.{name}"
    try:
        window = _Window.model_validate(value)
    except ValidationError as error:
        inner, problem = describe(error.errors()[0], _Window)
        raise scenario.error(f"{key}.{inner}", problem) from None
    for word, column in (("signal", window.signal), ("minus", window.minus)):
        if column is not None and (found := find_name(column, columns)):
            setattr(window, word, found)
        elif column is not None and not (may_add and column):
            raise scenario.error(f"{key}.{word}", f"is not a recorded column. {suggest(column, columns)}")
    if (window.min, window.max) == (None, None) or (
        window.min is not None and window.max is not None and window.min > window.max
    ):
        raise scenario.error(key, "needs a min, a max, or a min under a max.")
    if window.end_s is not None and window.end_s < window.start_s:
        raise scenario.error(f"{key}.end_s", "is before start_s. Swap them.")
    return Requirement(path=name, **window.model_dump())


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _matching(figures: Mapping[str, object], name: str) -> list[str]:
    """The figures whose path is, or ends in, a dotted name."""

    def ending_in(name: str, paths: Mapping[str, str]) -> list[str]:
        return [
            path
            for path, spelt in paths.items()
            if spelt == name or (spelt.endswith(f".{name}") and not spelt.startswith(_WHOLE_PATHS))
        ]

    return ending_in(name, {p: p for p in figures}) or ending_in(name.lower(), {p: p.lower() for p in figures})
