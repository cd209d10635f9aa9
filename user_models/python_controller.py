"""A user's Python or Numba object as a controller. docs/own-code.md gives its form."""

from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, cast

from adc.table import Signal
from loop_base.names import ByName, lower_case_aliases
from protocol.messages import Setup
from user_models.block import Variable, variables
from user_models.python_code import import_code


@dataclass(frozen=True)
class ControllerSetup:
    """What a user's controller is built from. Signals are by name, in order, each with ``low`` and ``high``."""

    tick_s: float
    sensors: Mapping[str, Signal]
    actuators: Mapping[str, Signal]
    #: The names of the sensors that have a reference.
    references: Sequence[str]
    settings: Mapping[str, Any]


class _Names(tuple[str, ...]):
    def __contains__(self, name: object) -> bool:
        return name in (*self, *lower_case_aliases(list(self)))


@cache
def values_type(title: str, names: tuple[str, ...]) -> Any:
    """A named tuple whose fields also answer to their lower-case names."""
    kind = cast(Any, namedtuple)(title, names, rename=True)
    for alias, name in lower_case_aliases(names).items():
        setattr(kind, alias, getattr(kind, name))
    kind._asdict = lambda values: ByName(zip(values._fields, values, strict=True))
    return kind


def _build(make: Callable[[ControllerSetup], Any], given: ControllerSetup) -> Any:
    """Code that was written for lower-case settings may copy them with ``**``, which leaves the aliases behind."""
    try:
        return make(given)
    except (AttributeError, KeyError, TypeError):
        if lower := {name: alias for alias, name in lower_case_aliases(list(given.settings)).items()}:
            with suppress(Exception):
                return make(replace(given, settings={lower.get(k, k): v for k, v in given.settings.items()}))
        raise


class PythonController:
    """A `Block` whose inputs are the time, the sensors and the references; its outputs, commands and diagnostics."""

    def __init__(self, spec: str, setup: Setup) -> None:
        code = import_code("controller", spec)
        make, sensors, actuators = code.find(spec, "Controller"), setup.signals.sensors, setup.signals.actuators
        given = ControllerSetup(
            tick_s=setup.tick_ns / 1e9,
            sensors=ByName({signal.name: signal for signal in sensors}),
            actuators=ByName({signal.name: signal for signal in actuators}),
            references=_Names(reference.sensor for reference in setup.references),
            settings=ByName(setup.controller.settings),
        )
        self._sensors_type = values_type("Sensors", tuple(given.sensors))
        self._references_type = values_type("References", tuple(given.references))
        with code.imports.turn():
            if code.uses_numba:
                # One step of an object that is then thrown away, so that no tick has to compile.
                middles = self._sensors_type(*((signal.low + signal.high) / 2 for signal in sensors))
                spare = _build(make, given)
                with suppress(Exception):
                    spare.step(0.0, middles, self._references_type(*(ref.values[0] for ref in setup.references)))
            self._law = law = _build(make, given)
            self._advance, self._diagnostics = law.step, tuple(getattr(law, "diagnostics", ()))
            tunables = getattr(law, "tunables", {}).items()
            self.parameters = tuple(Variable(name, getattr(law, name), low, high) for name, (low, high) in tunables)
        self._actuators, self._references_at = list(given.actuators), 1 + len(sensors)
        self.inputs = variables(("time_s", *given.sensors, *(reference.name for reference in setup.references)))
        self.outputs = variables((*self._actuators, *self._diagnostics))
        self._values: Sequence[float] = ()
        self.step, self._imports = code.imports.in_turn(self._step), code.imports

    def _step(self, inputs: Sequence[float]) -> None:
        at, new = self._references_at, tuple.__new__
        commands = self._advance(
            inputs[0], new(self._sensors_type, inputs[1:at]), new(self._references_type, inputs[at:])
        )
        commands = commands if hasattr(commands, "__len__") else (commands,)
        if len(commands) != len(self._actuators) or commands[0] is None:
            raise ValueError(f"step must return a number for each of {', '.join(self._actuators)}")
        if self._diagnostics:
            commands = [*commands, *[getattr(self._law, name) for name in self._diagnostics]]
        self._values = commands

    def read(self) -> Sequence[float]:
        """Return what the last step gave."""
        return self._values

    def set_parameter(self, index: int, value: float) -> None:
        """Set a tunable's attribute."""
        with self._imports.turn():
            setattr(self._law, self.parameters[index].name, value)

    def close(self) -> None:
        """Let the object go."""
        del self._law, self._advance
