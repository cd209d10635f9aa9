"""The tables that are about signals over time: a window, a step and a reaction."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar, get_args

from pydantic import BeforeValidator, Field, ValidationError

from coldloop._base.errors import InputError, suggest
from coldloop._base.names import find_name
from coldloop._scenario.problems import describe
from coldloop._scenario.tables import ANY_CASE, Instant, Number, Table
from coldloop.protocol.messages import Setup
from coldloop.protocol.requirement import Condition, Reaction, Requirement, Step, StepFigure

WINDOW_KEYS = {"signal", "minus", "start_s", "end_s", "answered_only"}
_FIGURES = get_args(StepFigure)
_STEP_KEYS, _REACTION_KEYS = {*_FIGURES, "band", "band_percent", "relative_to", "target"}, {"whenever", "then"}
_Table = TypeVar("_Table", bound=Table)
#: ``false`` drops it, which is how an override takes one figure out of a step.
_Most = Annotated[Annotated[Number, Field(ge=0)] | None, BeforeValidator(lambda v: None if v is False else v)]


@dataclass(frozen=True)
class Context:
    """What a table is read against."""

    setup: Setup
    columns: Collection[str]
    #: By column, that of its reference.
    targets: Mapping[str, str]
    #: Whether a controller that has not been seen yet may add columns.
    may_add: bool
    #: Makes the error for a key and its problem.
    error: Callable[[str, str], InputError]

    def column(self, key: str, name: str) -> str:
        """Spell a column as the run does."""
        if (found := find_name(name, self.columns)) is None and not (self.may_add and name):
            raise self.error(key, f"is not a recorded column. {suggest(name, self.columns)}")
        return found or name


class _Bounded(Table):
    signal: str
    minus: str | None = None
    min: Number | None = None
    max: Number | None = None


class _Window(_Bounded):
    start_s: Instant = 0.0
    end_s: Instant | None = None
    answered_only: bool | None = None


class _Response(Table):
    signal: str
    start_s: Instant
    end_s: Instant | None = None
    target: Any = None
    relative_to: Annotated[Literal["target", "final"], ANY_CASE] | None = None
    band: Annotated[Number, Field(gt=0)] | None = None
    band_percent: Annotated[Number, Field(gt=0, lt=100)] | None = None
    must_fire: bool | None = None
    answered_only: bool | None = None


class _Step(_Response):
    overshoot_percent: _Most = None
    rise_time_s: _Most = None
    settling_time_s: _Most = None
    steady_error: _Most = None
    peak_error: _Most = None


class _Condition(_Bounded):
    equals: float | None = None
    outside: bool | None = None


class _Reaction(Table):
    whenever: _Condition
    then: _Condition
    within_s: Instant
    for_s: Instant = 0.0
    start_s: Instant = 0.0
    end_s: Instant | None = None
    edge: bool = False
    must_fire: bool = True
    answered_only: bool | None = None


def kind_of(table: Mapping[str, Any]) -> str:
    """Tell ``reaction``, ``step`` or ``window`` from a table's keys; or nothing."""
    keys = {key.lower() for key in table}
    if keys & {*_REACTION_KEYS, "within_s"}:
        return "reaction"
    # A figure's name without its unit is a step with a mistake, which is then named.
    if keys & _STEP_KEYS or any(key.startswith(("overshoot", "rise", "settl", "steady")) for key in keys):
        return "step"
    return "window" if keys & WINDOW_KEYS else ""


def over_time(name: str, table: Mapping[str, Any], context: Context) -> list[Requirement]:
    """Return a window or a reaction, or a requirement for each figure of a step."""
    key, kind = f"requirements.{name}", kind_of(table)
    if kind == "window":
        window = _read(_Window, key, table, context)
        return [Requirement(path=name, **window.model_dump() | _bounds(key, window, context))]
    if name == "timing":  # A monitor of an earlier release would take its paths for the loop's timing.
        raise context.error(key, "is the name of the loop's own figures. Choose another.")
    return [_reaction(name, table, context)] if kind == "reaction" else _step_limits(name, table, context)


def read_step(table: Mapping[str, Any], context: Context) -> Step:
    """Return the step that a table without limits describes."""
    return _step("", _read(_Response, "", table, context), context)


def _within(key: str, inner: str) -> str:
    return f"{key}.{inner}".strip(".")


def _folded(key: str, table: Mapping[str, Any], context: Context) -> dict[str, Any]:
    folded = {
        word.lower(): _folded(_within(key, word), item, context) if isinstance(item, Mapping) else item
        for word, item in table.items()
    }
    if len(folded) < len(table):
        raise context.error(key, "has a key twice, in different case. Keep one.")
    return folded


def _read(model: type[_Table], key: str, table: Mapping[str, Any], context: Context) -> _Table:
    try:
        read = model.model_validate(folded := _folded(key, table, context))
    except ValidationError as error:
        # A mistyped key is also a missing one, and only the first of the two has a remedy.
        inner, problem = describe(min(error.errors(), key=lambda found: found["type"] != "extra_forbidden"), model)
        raise context.error(_within(key, inner), problem) from None
    times = read.model_dump(include=folded.keys() & {"start_s", "end_s"}, exclude_none=True)
    if times.get("end_s", float("inf")) < times.get("start_s", 0):
        raise context.error(_within(key, "end_s"), "is before start_s. Swap them.")
    # Ticks fall on whole nanoseconds, and a time that a script has added up may be a rounding error off one.
    return read.model_copy(update={word: round(time_s, 9) for word, time_s in times.items()})


def _bounds(key: str, given: _Bounded, context: Context) -> dict[str, Any]:
    signal = context.column(f"{key}.signal", given.signal)
    minus = None if given.minus is None else context.column(f"{key}.minus", given.minus)
    low, high = given.min, given.max
    if (low, high) == (None, None) or (low is not None and high is not None and low > high):
        raise context.error(key, "needs a min, a max, or a min under a max.")
    return {"signal": signal, "minus": minus, "min": low, "max": high}


def _reaction(name: str, table: Mapping[str, Any], context: Context) -> Requirement:
    given, conditions = _read(_Reaction, key := f"requirements.{name}", table, context), {}
    for word, condition in (("whenever", given.whenever), ("then", given.then)):
        if condition.equals is not None:
            if (condition.min, condition.max) != (None, None):
                raise context.error(f"{key}.{word}", "has both equals and a min or max. Keep one.")
            condition.min = condition.max = condition.equals
        conditions[word] = Condition(**_bounds(f"{key}.{word}", condition, context), outside=condition.outside or None)
    if conditions["whenever"] == conditions["then"] and not given.for_s:
        raise context.error(f"{key}.then", "is the same as whenever, so it could never fail. Change one of them.")
    reaction = Reaction.model_validate(given.model_dump() | conditions)
    return Requirement(path=f"{name}.within_s", max=given.within_s, reaction=reaction)


def _step_limits(name: str, table: Mapping[str, Any], context: Context) -> list[Requirement]:
    given = _read(_Step, key := f"requirements.{name}", table, context)
    step = _step(key, given, context)
    if not (limits := {figure: most for figure in _FIGURES if (most := getattr(given, figure)) is not None}):
        raise context.error(key, f"limits nothing. Add one of {', '.join(_FIGURES)}.")
    if step.target is None and (errors := [figure for figure in limits if figure.endswith("_error")]):
        raise context.error(f"{key}.{errors[0]}", f"needs a target, as {step.signal} has no reference. Add target.")
    return [Requirement(path=f"{name}.{figure}", max=most, step=step) for figure, most in limits.items()]


def _step(key: str, given: _Response, context: Context) -> Step:
    signal, target = context.column(_within(key, "signal"), given.signal), given.target
    if target is None:
        target = context.targets.get(signal)
    elif isinstance(target, str):
        if (target := context.column(_within(key, "target"), target)) == signal:
            raise context.error(_within(key, "target"), "is the signal itself. Give a number or another column.")
    elif isinstance(target, bool) or not isinstance(target, int | float) or not -1e300 < target < 1e300:
        raise context.error(_within(key, "target"), f"should be a number or a column, not {repr(target)[:60]}.")
    if given.band and given.band_percent:
        raise context.error(_within(key, "band"), "is given together with band_percent. Keep one.")
    if target is None and given.relative_to == "target":
        raise context.error(_within(key, "relative_to"), f"needs a target, as {signal} has no reference. Add target.")
    relative_to = given.relative_to or ("final" if target is None else "target")
    return Step.model_validate(
        given.model_dump(exclude_none=True) | {"signal": signal, "target": target, "relative_to": relative_to}
    )
