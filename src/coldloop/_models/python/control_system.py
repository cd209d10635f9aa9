"""A python-control system: a transfer function, or a state-space or nonlinear system; continuous or discrete."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._models.exported import description
from coldloop._models.exported.integrator import Integrator
from coldloop._models.exported.model import Binding

#: The parameter that gives the first state.
FIRST_STATE = "x0"


def is_system(thing: object) -> bool:
    """Whether it is one. Whoever made it has imported python-control, so coldloop need not."""
    kind = getattr(sys.modules.get("control"), "InputOutputSystem", None)
    return isinstance(kind, type) and isinstance(thing, kind)


def declared_like(value: object, name: str, role: description.Role) -> description.Declared:
    """A variable of a Python value's kind. A value that happens to be whole does not make it an integer."""
    kinds: dict[str, description.VariableType] = {"i": "real", "u": "real", "f": "real", "b": "boolean", "U": "string"}
    with suppress(ValueError, TypeError):
        if isinstance(value, int | float | str | list | tuple | np.ndarray | np.generic):
            array = np.asarray(value)
            if kind := kinds.get(array.dtype.kind):
                low, high = (0, 1) if kind == "boolean" else (-np.inf, np.inf)
                return description.Declared(
                    name, kind, role, None, array.shape, (), tuple(array.ravel().tolist()), low, high
                )
    return description.Declared(name, "other", role)


class ControlSystem:
    """A `Model`. ``in_turn`` wraps each call that may reach the user's own functions."""

    ended_s: float | None = None

    def __init__(self, system: Any, source: str, in_turn: Callable[[Any], Any]) -> None:
        control = sys.modules["control"]
        self._source, self._labelled = source, system
        if isinstance(system, control.TransferFunction):
            system = _realised(control, system, source)
        if not isinstance(system, control.NonlinearIOSystem):
            raise InputError(
                f"{source}: is a {type(system).__name__}, which has no equations in time. Fit a model to it."
            )
        if None in (system.nstates, system.ninputs, system.noutputs):
            raise InputError(f"{source}: does not say how many inputs, outputs and states it has. Give it all three.")
        self._system, self._is_linear = system, isinstance(system, control.StateSpace)
        self._parameters: dict[str, Any] = {} if self._is_linear else dict(system.params)
        self._inputs, self._states = np.zeros(system.ninputs), np.zeros(system.nstates)
        self._steps, self._is_discrete = 0, system.isdtime(strict=True)
        sample_s = float(system.dt) if self._is_discrete and system.dt is not True else None
        roles: tuple[tuple[description.Role, str], ...] = (("input", "u"), ("output", "y"))
        self.description = description.Description(
            source,
            {variable.name: variable for variable in self._declared()},
            description.Timing(fixed_step_s=sample_s, steps_singly=True),
            has_types=False,
            has_unnamed=tuple(
                role
                for role, letter in roles
                if all(label == f"{letter}[{i}]" for i, label in enumerate(getattr(self._labelled, f"{role}_labels")))
            ),
        )
        self._advance, self._output = in_turn(self._advance_now), in_turn(self._output_now)

    def _declared(self) -> Iterator[description.Declared]:
        """Of two with one name, the later is kept."""
        states = len(self._states)
        yield description.Declared(
            FIRST_STATE, "real", "parameter", ("x", None), (states,), start=(0.0,) * states, is_settable=True
        )
        for name, value in self._parameters.items():
            yield replace(
                declared_like(value, name, "parameter"), address=("p", name), is_settable=True, is_tunable=True
            )
        for index, name in enumerate(self._system.state_labels):
            yield description.Declared(
                name, "real", "local", ("x", index), start=(0.0,), is_settable=True, is_state=True
            )
        for index, name in enumerate(self._labelled.output_labels):
            yield description.Declared(name, "real", "output", ("y", index))
        for index, name in enumerate(self._labelled.input_labels):
            yield description.Declared(
                name, "real", "input", ("u", index), start=(0.0,), is_settable=True, is_tunable=True
            )

    def start(self, binding: Binding) -> None:
        """Put it in its first state."""
        self._experiment, self._refs = binding.experiment, binding.outputs
        self._driven = [ref.variable.address[1] for ref in binding.inputs]
        self._integrator: Integrator | None = None
        for ref, value in binding.given:
            self.set(ref, value)
        if self._is_linear:
            system = self._system
            # With the inputs held, this is exact.
            sampled = system if self._is_discrete or not system.nstates else system.sample(self._experiment.step_s)
            self._matrices = tuple(np.array(matrix, float) for matrix in (sampled.A, sampled.B, system.C, system.D))
        elif not self._is_discrete:
            self._integrator = Integrator(self._next, self._experiment.tolerance, self._source)
            self._integrator.restart(self._time_s(), self._states)
        self._values: Sequence[float] | None = None

    def _time_s(self) -> float:
        return self._experiment.start_s + self._steps * self._experiment.step_s

    def _next(self, time_s: float, states: Floats) -> Floats:
        """The slope of a continuous system, or the next state of a discrete one."""
        if self._is_linear:
            return self._matrices[0] @ states + self._matrices[1] @ self._inputs  # type: ignore[no-any-return]
        found = self._system.dynamics(time_s, states.copy(), self._inputs.copy(), self._parameters)
        return _sized(found, self._system.state_labels, "update")

    def _advance_now(self, steps: int) -> None:
        for _ in range(steps):
            time_s = self._time_s()
            self._steps += 1
            if integrator := self._integrator:
                while integrator.time_s < self._time_s():
                    integrator.step(self._time_s())
                self._states = integrator.states
            elif len(self._states):
                self._states = self._next(time_s, self._states)

    def _output_now(self, refs: Sequence[description.VariableReference]) -> list[float]:
        if not any(ref.variable.role == "output" for ref in refs):
            outputs = np.zeros(0)
        elif self._is_linear:
            outputs = self._matrices[2] @ self._states + self._matrices[3] @ self._inputs
        else:
            found = self._system.output(self._time_s(), self._states.copy(), self._inputs.copy(), self._parameters)
            outputs = _sized(found, self._system.output_labels, "output")
        values, arrays = [], {"x": self._states, "u": self._inputs, "y": outputs}
        for variable, element, _ in refs:
            kind, at = variable.address
            array = np.ravel(self._parameters[at]) if kind == "p" else arrays[kind]
            values.append(float(array[at if isinstance(at, int) else element]))
        return values

    def _hold(self, inputs: Sequence[description.Scalar]) -> None:
        if self._inputs[self._driven].tolist() != list(inputs):
            self._inputs[self._driven] = inputs
            self._restart()

    def _restart(self) -> None:
        if self._integrator:
            self._integrator.restart(self._time_s(), self._states)

    def step(self, inputs: Sequence[description.Scalar]) -> None:
        """Hold the inputs for a period."""
        self._hold(inputs)
        self._advance(self._experiment.repeats)

    def respond(self, inputs: Sequence[description.Scalar]) -> None:
        """The output comes first, and then the update of the states, as in python-control."""
        self._hold(inputs)
        self._advance(self._experiment.repeats - 1)
        self._values = self._output(self._refs)
        self._advance(1)

    def read(self) -> Sequence[float]:
        """Return the outputs."""
        return self._output(self._refs) if self._values is None else self._values

    def getter(self, refs: Sequence[description.VariableReference]) -> Callable[[], Sequence[float]]:
        """Return a function that reads any numbers."""
        return partial(self._output, refs)

    def set(self, ref: description.VariableReference, value: description.Scalar) -> None:
        """Change a parameter or an input; or before the start, a state."""
        kind, at = ref.variable.address
        if kind != "p":
            (self._states if kind == "x" else self._inputs)[ref.element if at is None else at] = value
        elif ref.variable.shape:
            self._parameters[at] = array = np.array(
                self._parameters[at], float if ref.variable.type == "real" else object
            )
            array.flat[ref.element] = value
        else:
            was_whole = type(self._parameters[at]) is int and isinstance(value, float) and value.is_integer()
            self._parameters[at] = int(value) if was_whole else value
        self._restart()

    def close(self) -> None:
        """It holds nothing."""


def _sized(found: object, labels: Sequence[str], function: str) -> Floats:
    if len(values := np.asarray(found, float).ravel()) != len(labels):
        raise ValueError(f"its {function} function gave {len(values)} values, for {', '.join(labels)}")
    return values


def _realised(control: Any, system: Any, source: str) -> Any:
    """python-control needs Slycot for several inputs or outputs. Without that, each entry gets its own states."""
    entries = [(row, column) for row in range(system.noutputs) for column in range(system.ninputs)]
    if any(len(np.trim_zeros(system.num[i][j], "f")) > len(np.trim_zeros(system.den[i][j], "f")) for i, j in entries):
        raise InputError(
            f"{source}: has more zeros than poles, so it would need future inputs. Give its derivative a filter, "
            "such as s / (0.01 * s + 1)."
        )
    if len(entries) == 1 or control.slycot_check():
        return control.ss(system)
    parts = control.append(*(control.ss(system[entry]) for entry in entries))
    spread = np.array([np.eye(system.ninputs)[column] for _, column in entries])
    gather = np.array([np.eye(system.noutputs)[row] for row, _ in entries]).T
    return control.ss(parts.A, parts.B @ spread, gather @ parts.C, gather @ parts.D @ spread, system.dt)
