"""An FMU that has only equations. Here they are integrated, and its events are found and handled."""

import math
from collections.abc import Callable, Sequence
from ctypes import c_double
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._models.exported.description import Scalar, VariableReference
from coldloop._models.exported.integrator import Integrator
from coldloop._models.exported.model import Binding
from coldloop._models.fmu.instance import DISCARD, Instance

_MAX_ITERATIONS, _MAX_EVENTS = 1000, 10_000


class _Vector:
    """Numbers that an FMU's function reads or writes."""

    def __init__(self, size: int) -> None:
        self._numbers, self._size = (c_double * size)(), size
        self._array = np.ctypeslib.as_array(self._numbers) if size else np.zeros(0)

    def read(self, function: Callable[[Any, int], object]) -> Floats:
        if self._size:
            function(self._numbers, self._size)
        return self._array.copy()

    def write(self, function: Callable[[Any, int], object], values: Floats) -> None:
        if self._size:
            self._array[:] = values
            function(self._numbers, self._size)


class ModelExchange:
    """A `Model`. A new input or parameter is an event, since it may make anything in the model jump."""

    def __init__(self, instance: Instance) -> None:
        self._instance, self.close = instance, instance.close
        self.ended_s: float | None = None
        self._periods, self._next_event_s = 0, math.inf
        self._waiting: list[tuple[VariableReference, Scalar]] = []

    def start(self, binding: Binding) -> None:
        """Initialise it, which ends with its first event."""
        instance, whole, self._experiment = self._instance, self._instance.file.whole, binding.experiment
        self._integrator = Integrator(self._slope, binding.experiment.tolerance, str(instance.file.path))
        instance.initialise(binding)
        given = {ref.name: value for ref, value in binding.given}
        self._held = [given[ref.name] for ref in binding.inputs]
        with instance.checked():
            self._fmu = fmu = instance.fmu
            if instance.file.version == 2:
                sizes = whole.numberOfContinuousStates, whole.numberOfEventIndicators
                self._update, self._get_slopes = fmu.newDiscreteStates, fmu.getDerivatives
            else:
                sizes = _sizes_of(whole, binding)
                self._update, self._get_slopes = fmu.updateDiscreteStates, fmu.getContinuousStateDerivatives
            self._states, self._indicators = map(_Vector, sizes)
            self._put, self._get = instance.setter(binding.inputs), instance.getter(binding.outputs)
            self._settle()

    def _move(self, time_s: float, states: Floats) -> None:
        self._instance.time_s = time_s
        self._fmu.setTime(time_s)
        self._states.write(self._fmu.setContinuousStates, states)

    def _slope(self, time_s: float, states: Floats) -> Floats:
        try:
            self._move(time_s, states)
            return self._states.read(self._get_slopes)
        except Exception as error:
            if getattr(error, "status", None) != DISCARD:
                raise
            return np.full(len(states), np.nan)  # The solver then tries a shorter step, as the standard asks.

    def _domains(self) -> list[bool]:
        return list((self._indicators.read(self._fmu.getEventIndicators) > 0).tolist())

    def _settle(self) -> None:
        """In event mode: let the discrete states settle, and go on in continuous time."""
        time_s = self._instance.time_s
        for _ in range(_MAX_ITERATIONS):
            is_unsettled, has_ended, _, _, has_next, next_s = self._update()
            if has_ended:
                self.ended_s = time_s
                return
            if not is_unsettled:
                break
        else:
            raise RuntimeError(f"an event at {time_s:g} s did not settle in {_MAX_ITERATIONS:,} iterations")
        self._next_event_s = next_s if has_next else math.inf
        self._fmu.enterContinuousTimeMode()
        nominals = np.abs(self._states.read(self._fmu.getNominalsOfContinuousStates))
        self._integrator.restart(
            time_s, self._states.read(self._fmu.getContinuousStates), np.where(nominals > 0, nominals, 1.0)
        )
        self._sides = self._domains()

    def _event(self, inputs: Sequence[Scalar] | None) -> None:
        self._fmu.enterEventMode()
        if inputs is not None:
            self._instance.put(self._waiting)
            self._waiting.clear()
            self._put(inputs)
            self._held = list(inputs)
        self._settle()

    def _has_news(self, inputs: Sequence[Scalar]) -> bool:
        return bool(self._waiting) or list(inputs) != self._held

    def _integrate(self, inputs_at_end: Sequence[Scalar] | None) -> None:
        """Go to the end of the present period. Inputs that come then are there for an event that comes then."""
        integrator, instance, experiment = self._integrator, self._instance, self._experiment
        end_s, events = experiment.start_s + self._periods * experiment.period_s, 0
        # The model adds its times up in its own way, so times this close are one.
        slack_s = max(1e-9 * experiment.period_s, 1e-12 * abs(end_s))
        while self.ended_s is None and (instance.time_s < end_s - slack_s or self._next_event_s <= end_s + slack_s):
            began_s, until_s = instance.time_s, self._next_event_s if self._next_event_s <= end_s + slack_s else end_s
            is_due = self._next_event_s <= began_s
            if not is_due:
                integrator.step(until_s)
                try:
                    self._move(integrator.time_s, integrator.states)
                    if is_due := self._domains() != self._sides:
                        self._find_crossing(began_s)
                except Exception as error:
                    if getattr(error, "status", None) != DISCARD or not integrator.retreat():
                        raise
                    instance.time_s = began_s
                    continue
                if instance.file.chosen.needsCompletedIntegratorStep:
                    is_asked_for, has_ended = self._fmu.completedIntegratorStep()
                    is_due, self.ended_s = is_due or is_asked_for, instance.time_s if has_ended else None
            if self.ended_s is None and (is_due or self._next_event_s <= instance.time_s):
                self._event(inputs_at_end if instance.time_s >= end_s - slack_s else None)
                if (events := events + 1) > _MAX_EVENTS:
                    raise RuntimeError(f"the model chatters: it had {_MAX_EVENTS:,} events near {began_s:g} s")

    def _find_crossing(self, before_s: float) -> None:
        """Move to just after the first change of an event indicator's sign within the last step."""
        states_at, after_s = self._integrator.last_step(), self._integrator.time_s
        near_s = 1e-10 * (after_s - before_s)
        while after_s - before_s > near_s and before_s < (middle_s := (before_s + after_s) / 2) < after_s:
            self._move(middle_s, states_at(middle_s))
            before_s, after_s = (middle_s, after_s) if self._domains() == self._sides else (before_s, middle_s)
        self._move(after_s, states_at(after_s))

    def step(self, inputs: Sequence[Scalar]) -> None:
        """Hold the inputs for a period."""
        with self._instance.checked():
            if self._has_news(inputs):
                self._event(inputs)
            self._periods += 1
            self._integrate(None)

    def respond(self, inputs: Sequence[Scalar]) -> None:
        """Catch up with the present under the last inputs, and take the new ones there."""
        with self._instance.checked():
            self._integrate(inputs)
            if self.ended_s is None and self._has_news(inputs):
                self._event(inputs)
            self._periods += 1

    def read(self) -> Sequence[float]:
        """Return the outputs."""
        with self._instance.checked():
            return self._get()

    def getter(self, refs: Sequence[VariableReference]) -> Callable[[], Sequence[float]]:
        """Return a function that reads any numbers."""
        return self._instance.getter_with(refs, self._waiting)

    def set(self, ref: VariableReference, value: Scalar) -> None:
        """Change a tunable value, with the next inputs."""
        self._waiting.append((ref, value))


def _sizes_of(whole: Any, binding: Binding) -> tuple[int, int]:
    """How many states and event indicators an FMI 3 model has. Each may be an array, sized by a parameter."""
    variables = binding.description.variables
    states, indicators = (
        sum(variables[u.variable.name].size for u in group) for group in (whole.derivatives, whole.eventIndicators)
    )
    return states, indicators
