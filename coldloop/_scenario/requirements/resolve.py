"""Reads a ``[requirements]`` table, and adds a plant's defaults to it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

from coldloop._scenario.plant_kind import PlantKind
from coldloop._scenario.requirements.over_time import WINDOW_KEYS, Context, kind_of, over_time
from coldloop._scenario.schema import Scenario
from loop_base.errors import suggest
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


def resolve_requirements(
    scenario: Scenario, kind: PlantKind, setup: Setup, metrics: Sequence[Metric], columns: Sequence[str]
) -> tuple[Requirement, ...]:
    """Return the defaults, changed and added to by the scenario. A user's controller may add to ``columns``."""
    controller = setup.controller.kind
    context = Context(setup, columns, controller == "own", scenario.error)
    written, named = read_requirements(scenario.requirements, metrics, context, kind.requirements)
    if controller != "own" and (path := next((r.path for r in written if r.path in TARGET_FIGURES), None)):
        problem = f"{controller} is built in, and reports no {TARGET_FIGURES[path]}."
        advice = "Give a controller that does with --controller, or drop the limit."
        raise scenario.error(f"requirements.{path}", f"{problem} {advice}")
    has_settled = setup.last_tick_s >= scenario.run.settle_s
    loose = kind.loose_limits if has_settled and controller != "excite" else {}
    return (
        *written,
        *(Requirement(path=path, max=limit, implied=True) for path, limit in loose.items() if path not in named),
    )


def read_requirements(
    given: Mapping[str, Any], metrics: Sequence[Metric], context: Context, defaults: Mapping[str, float] | None = None
) -> tuple[list[Requirement], set[str]]:
    """Return a table's requirements, and the figures that it names, also those only to drop them."""
    figures = _figures(metrics, context.setup)
    tables = {name: value for name, value in given.items() if _is_over_time(name, value, figures)}
    on_figures = (*_flatten(defaults or {}), *_flatten({k: v for k, v in given.items() if k not in tables}))
    limits, named = _limits(on_figures, figures, context)
    requirements = [
        Requirement(path=path, min=limit.get("min"), max=limit.get("max")) for path, limit in limits.items()
    ]
    return requirements + [each for name, table in tables.items() for each in over_time(name, table, context)], named


def _is_over_time(name: str, value: object, figures: Mapping[str, object]) -> bool:
    """A plant's output may have the name of one of a step's keys, so a table of figures is known by its own name."""
    if not isinstance(value, Mapping) or not kind_of(value):
        return False
    is_of_figures = any(f".{name}.{key}.".lower() in f".{path}.".lower() for key in value for path in figures)
    return bool(WINDOW_KEYS & value.keys()) or not is_of_figures


def _figures(metrics: Sequence[Metric], setup: Setup) -> dict[str, str | None]:
    table = setup.signals
    # Each figure, and the bound that a bare number sets.
    figures: dict[str, str | None] = {metric.path: _BOUND[metric.better] for metric in metrics}
    figures |= dict.fromkeys(_HARNESS_FIGURES, "max")
    figures |= {f"saturation.{signal.name}": "max" for signal in (*table.sensors, *table.actuators)}
    figures |= dict.fromkeys((*(f"activity.{signal.name}" for signal in table.actuators), *TARGET_FIGURES), "max")
    figures["ticks.recorded"] = "min"
    return figures


def _limits(
    entries: Sequence[tuple[str, Any]], figures: Mapping[str, str | None], context: Context
) -> tuple[dict[str, dict[str, float]], set[str]]:
    limits: dict[str, dict[str, float]] = {}
    named, paths = set(), tuple(figures)
    for name, value in entries:
        key = f"requirements.{name}"
        parent, _, leaf = name.rpartition(".")
        if leaf in ("min", "max") and _matching(paths, parent) and not _matching(paths, name):
            name, bound = parent, leaf
        else:
            bound = None
        found = _matching(paths, name)
        if len(found) > 1:
            raise context.error(key, f"is ambiguous. Choose from: {', '.join(found)}.")
        if not found:
            short = [path.partition(".")[2] for path in figures if len(_matching(paths, path.partition(".")[2])) == 1]
            raise context.error(key, f"is not a figure of the summary. {suggest(name, [*figures, *short])}")
        named.add(found[0])
        if value is False:
            limits.pop(found[0], None)
            continue
        if isinstance(value, bool) or not isinstance(value, int | float) or not -1e300 < value < 1e300:
            raise context.error(key, f"should be a number, or false to drop it, not {repr(value)[:60]}.")
        if (bound := bound or figures[found[0]]) is None:
            raise context.error(key, "needs its side. Write { min = ..., max = ... }.")
        limit = limits.setdefault(found[0], {})
        limit[bound] = value
    for path, limit in limits.items():
        if limit.get("min", -math.inf) > limit.get("max", math.inf):
            problem = f"min ({limit['min']:g}) is over max ({limit['max']:g}), so no run could pass. Set both."
            raise context.error(f"requirements.{path}", problem)
    return limits, named


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


@lru_cache(256)  # A sweep asks the same of every case.
def _matching(figures: tuple[str, ...], name: str) -> Sequence[str]:
    """The figures whose path is, or ends in, a dotted name."""

    def ending_in(name: str, paths: Mapping[str, str]) -> list[str]:
        return [
            path
            for path, spelt in paths.items()
            if spelt == name or (spelt.endswith(f".{name}") and not spelt.startswith(_WHOLE_PATHS))
        ]

    return ending_in(name, {p: p for p in figures}) or ending_in(name.lower(), {p: p.lower() for p in figures})
