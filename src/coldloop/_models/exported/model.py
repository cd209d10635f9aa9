"""What the binding needs from a model that is loaded."""

import math
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

from coldloop._models.exported.description import BindingError, Description, Scalar, VariableReference
from coldloop._models.exported.settings import SolverOptions

#: How many of its own steps a model may take in one of ours.
MAX_REPEATS = 100_000
_PERIOD_KEYS = {"plant": "plant.step_s", "controller": "run.tick_s"}


@dataclass(frozen=True)
class Experiment:
    """How time passes for a model. In each period, which is a plant's step or a tick, it takes ``repeats`` steps."""

    side: str
    period_s: float
    repeats: int = 1
    start_s: float = 0.0
    stop_s: float | None = None
    tolerance: float | None = None
    #: Whether to do as a recording without ``options`` was made: no stop time, and parameters set at once.
    is_format_1: bool = False

    @property
    def step_s(self) -> float:
        """The length of one of its steps."""
        return self.period_s / self.repeats


@dataclass(frozen=True)
class Binding:
    """Which of a model's values are used, and how it begins."""

    #: With its arrays' sizes as the parameters set them.
    description: Description
    experiment: Experiment
    #: Set before it initialises, in this order. Each input is among them.
    given: Sequence[tuple[VariableReference, Scalar]]
    inputs: Sequence[VariableReference]
    outputs: Sequence[VariableReference]


class Model(Protocol):
    """Values have their variables' types, and go in the order of the `Binding`."""

    #: The model's own time at which it ended its simulation. After that it may only be read and closed.
    ended_s: float | None

    def start(self, binding: Binding, /) -> None:
        """Initialise it."""

    def step(self, inputs: Sequence[Scalar], /) -> None:
        """As a plant: hold the inputs for a period. The outputs are then those at its end."""

    def respond(self, inputs: Sequence[Scalar], /) -> None:
        """As a controller: take a tick's inputs. The outputs are then its answer to them."""

    def read(self) -> Sequence[float]:
        """Return the outputs."""

    def getter(self, refs: Sequence[VariableReference], /) -> Callable[[], Sequence[float]]:
        """Return a function that reads any numbers. One that has been set for the next step reads as that."""

    def set(self, ref: VariableReference, value: Scalar, /) -> None:
        """Change a tunable value."""

    def close(self) -> None:
        """Release what it holds, however far it got."""


def readable_of(model: Model, refs: Sequence[VariableReference]) -> dict[str, float]:
    """The values that a started model gives, by name. Some FMUs declare a parameter and refuse to give it."""
    values = {}
    for ref in refs:
        with suppress(RuntimeError):
            values[ref.name] = float(model.getter([ref])()[0])
    return values


def reader_of(
    model: Model, refs: Sequence[VariableReference], readable: Collection[str]
) -> Callable[[], Sequence[float]]:
    """Return a function that reads these values, with NaN for those that cannot be read."""
    get = model.getter([ref for ref in refs if ref.name in readable])
    if len(readable) == len(refs):
        return get

    def read() -> list[float]:
        values = iter(get())
        return [next(values) if ref.name in readable else math.nan for ref in refs]

    return read


def notes_on(description: Description, options: SolverOptions, side: str, period_s: float) -> list[str]:
    """Say if a model's sample time could not be checked, and if it has keys that do nothing for it."""
    notes, source = [], description.source
    if description.timing.needs_its_step and options.model_step_s is None:
        advice = f"To confirm or change that, set {side}.model_step_s."
        notes.append(f"{source} does not say its sample time, so it is stepped every {period_s:g} s. {advice}")
    idle = [f"{side}.{key}" for key in options.model_dump(exclude_none=True) if key != "model_step_s"]
    if idle and not description.has_solver_keys:
        notes.append(f"These keys do nothing for {source}, which is no FMU: {', '.join(idle)}.")
    return notes


def _repeats(source: str, fixed_s: float, side: str, period_s: float) -> int:
    repeats = round(period_s / fixed_s)
    if not repeats or not math.isclose(repeats * fixed_s, period_s, rel_tol=1e-6):
        tick = ", and run.tick_s to a multiple of that" * (side == "plant")
        raise BindingError(
            _PERIOD_KEYS[side],
            f"{source} has a fixed step of {fixed_s:g} s, and {period_s:g} s is not a whole number of those. "
            f"Set it to {max(repeats, 1) * fixed_s:.9g}{tick}.",
        )
    return repeats


def with_own_step(experiment: Experiment, own_s: float, source: str) -> Experiment:
    """Fit the periods to a step that shows only once the model has started. That outranks ``model_step_s``."""
    return replace(experiment, repeats=_repeats(source, own_s, experiment.side, experiment.period_s))


def experiment_for(
    description: Description, options: SolverOptions, side: str, period_s: float, count: int
) -> Experiment:
    """Fit ``count`` periods of the ``plant`` or the ``controller`` to what the model declares."""
    timing, repeats = description.timing, 1
    if fixed_s := options.model_step_s or timing.fixed_step_s:
        repeats = _repeats(description.source, fixed_s, side, period_s)
        repeats = repeats if options.model_step_s or timing.steps_singly else 1
        if repeats > MAX_REPEATS:
            raise BindingError(
                _PERIOD_KEYS[side],
                f"takes {repeats:,} steps of {description.source}, over {MAX_REPEATS:,}. Shorten it.",
            )

    start_s = (timing.start_s or 0.0) if options.start_s is None else options.start_s
    step_s = period_s / repeats
    # As the model will add it up, so that rounding never takes the last step past the stop.
    end_s = max(start_s + (count * repeats - 1) * step_s + step_s, start_s + count * repeats * step_s)
    if options.stop_s is not None and options.stop_s < end_s - step_s / 1e3:
        raise BindingError(f"{side}.stop_s", f"is before the run ends, at {end_s:g} s of the model's time. Raise it.")
    stop_s = max(end_s, (timing.stop_s or end_s) if options.stop_s is None else options.stop_s)
    return Experiment(side, period_s, repeats, start_s, stop_s, options.tolerance or timing.tolerance)
