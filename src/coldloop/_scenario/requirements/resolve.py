"""Reads a ``[requirements]`` table, and adds a plant's defaults to it."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from coldloop._base.errors import suggest
from coldloop._results.effort import TARGET_FIGURES
from coldloop._scenario.keys import KeyPath, leaves
from coldloop._scenario.plant_kind import PlantKind
from coldloop._scenario.problems import Origin
from coldloop._scenario.requirements.figures import Figures
from coldloop._scenario.requirements.over_time import WINDOW_KEYS, Context, kind_of, over_time
from coldloop._scenario.schema import Scenario
from coldloop.protocol.messages import Metric, Setup, targets_of
from coldloop.protocol.requirement import Requirement

#: Where a limit was given. A later one replaces an earlier one.
_DEFAULT, _SCENARIO, _OVERRIDE = range(3)
_ANSWERED_ONLY = "answered_only"


class _Entry(NamedTuple):
    """A limit as it was written."""

    source: int
    path: KeyPath
    value: Any


def resolve_requirements(
    scenario: Scenario, kind: PlantKind, setup: Setup, metrics: Sequence[Metric], columns: Collection[str]
) -> tuple[Requirement, ...]:
    """Return the defaults, changed and added to by the scenario. A user's controller may add to ``columns``."""
    controller = setup.controller.kind
    context = Context(setup, columns, targets_of(metrics), controller == "own", scenario.error)
    given = scenario.requirements
    written, named, replaced = read_requirements(given, metrics, context, kind.requirements, scenario.origin)
    if replaced:  # The recorded scenario holds only what is in force, so that it can be run again.
        scenario.requirements = _without(given, replaced)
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
    given: Mapping[str, Any], metrics: Sequence[Metric], context: Context, defaults: Mapping[str, float], origin: Origin
) -> tuple[list[Requirement], set[str], set[KeyPath]]:
    """Return a table's requirements, and the figures that it names, also those only to drop them.

    Also return the table's keys that an override has replaced under another spelling.
    """
    figures = Figures(metrics, context.setup)
    tables = {name: value for name, value in given.items() if _is_over_time(name, value, figures)}
    entries = [_Entry(_DEFAULT, *leaf) for leaf in leaves(defaults)]
    entries += (
        _Entry(_OVERRIDE if origin.is_from_override(("requirements", *path)) else _SCENARIO, path, value)
        for path, value in leaves(given)
        if path[0] not in tables
    )
    switches = [entry for entry in entries if ".".join(entry.path).endswith(f".{_ANSWERED_ONLY}")]
    limits, replaced = _limits([entry for entry in entries if entry not in switches], figures, context, list(tables))
    passing_over = dict(_answered_only(entry, limits, figures, context) for entry in switches)
    requirements = [
        Requirement(path=path, answered_only=passing_over.get(path), **{b: entry.value for b, entry in limit.items()})
        for path, limit in limits.items()
        if limit
    ]
    requirements += (each for name, table in tables.items() for each in over_time(name, table, context))
    return requirements, set(limits), replaced


def _answered_only(
    entry: _Entry, limits: Mapping[str, object], figures: Figures, context: Context
) -> tuple[str, bool | None]:
    """A figure, and whether its limit passes over the ticks whose answers were lost."""
    name, key = ".".join(entry.path), ".".join(("requirements", *entry.path))
    if not isinstance(entry.value, bool):
        raise context.error(key, f"should be true or false, not {repr(entry.value)[:60]}.")
    if (figure := _figure_and_bound(name.rpartition(".")[0], figures, context, ())[0]) not in limits:
        raise context.error(key, "has no limit beside it. Write { max = ..., answered_only = true }.")
    return figure, entry.value or None


def _is_over_time(name: str, value: object, figures: Figures) -> bool:
    """A plant's output may have the name of one of a step's keys, so a table of figures is known by its own name."""
    if not isinstance(value, Mapping) or not kind_of(value):
        return False
    if WINDOW_KEYS & value.keys() == {_ANSWERED_ONLY} and figures.matching(name):
        return False
    return bool(WINDOW_KEYS & value.keys()) or not any(figures.has_within(f"{name}.{key}") for key in value)


def _limits(
    entries: Sequence[_Entry], figures: Figures, context: Context, other_names: Sequence[str]
) -> tuple[dict[str, dict[str, _Entry]], set[KeyPath]]:
    """Return the bounds in force of each figure that is named, and the scenario's keys that were replaced."""
    found = [(entry, *_figure_and_bound(".".join(entry.path), figures, context, other_names)) for entry in entries]
    # In the table's order, which is that of a sweep's columns.
    limits, replaced = {figure: dict[str, _Entry]() for _, figure, _ in found}, set()
    for entry, figure, bound in sorted(found, key=lambda item: item[0].source):
        key, value, limit = f"requirements.{'.'.join(entry.path)}", entry.value, limits[figure]
        if value is not False:
            if isinstance(value, bool) or not isinstance(value, int | float) or not -1e300 < value < 1e300:
                raise context.error(key, f"should be a number, or false to drop it, not {repr(value)[:60]}.")
            if (bound := bound or figures[figure]) is None:
                raise context.error(key, "needs its side. Write { min = ..., max = ... }.")
        for side in [side for side in limit if bound in (None, side)]:
            earlier = limit.pop(side)
            if earlier.source == entry.source and (value is False or value != earlier.value):
                other = f"requirements.{'.'.join(earlier.path)}"
                raise context.error(key, f"is the same limit as {other}, which is {earlier.value:g}. Keep one.")
            if earlier.source == _SCENARIO != entry.source:
                replaced.add(earlier.path)
        if bound and value is not False:
            limit[bound] = entry
    for figure, limit in limits.items():
        if len(limit) == 2 and (low := limit["min"].value) > (high := limit["max"].value):
            problem = f"min ({low:g}) is over max ({high:g}), so no run could pass. Set both."
            raise context.error(f"requirements.{figure}", problem)
    return limits, replaced


def _figure_and_bound(
    name: str, figures: Figures, context: Context, other_names: Sequence[str]
) -> tuple[str, str | None]:
    """The figure that a key is about, and ``min`` or ``max`` if it ends in one."""
    key, bound = f"requirements.{name}", None
    parent, _, leaf = name.rpartition(".")
    if leaf in ("min", "max") and figures.matching(parent) and not figures.matching(name):
        name, bound = parent, leaf
    found = figures.matching(name)
    if len(found) > 1:
        raise context.error(key, f"is ambiguous. Choose from: {', '.join(found)}.")
    if not found:
        short = [path.partition(".")[2] for path in figures if len(figures.matching(path.partition(".")[2])) == 1]
        raise context.error(key, f"is not a figure of the summary. {suggest(name, [*other_names, *figures, *short])}")
    return found[0], bound


def _without(table: Mapping[str, Any], paths: Collection[KeyPath], parents: KeyPath = ()) -> dict[str, Any]:
    kept = {
        key: _without(value, paths, (*parents, key)) if isinstance(value, Mapping) else value
        for key, value in table.items()
        if (*parents, key) not in paths
    }
    return {key: value for key, value in kept.items() if value != {}}
