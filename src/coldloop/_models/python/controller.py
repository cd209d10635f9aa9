"""A user's Python or Numba object as a controller. docs/own-code.md gives its form."""

import inspect
from collections import namedtuple
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from coldloop._base.errors import suggest
from coldloop._base.names import ByName, find_name, lower_case_aliases
from coldloop._models.block import Block, Variable, as_typed, match_names, positions_by_name, variables
from coldloop._models.exported.as_controller import ExportedController
from coldloop._models.python.code import PythonCode, import_code
from coldloop._models.python.control_system import ControlSystem, is_system
from coldloop._models.python.plant import arguments_of
from coldloop._models.python.watched_settings import WatchedSettings
from coldloop.adc.table import MAX_EXTRAS, Signal
from coldloop.protocol.messages import Setup
from coldloop.protocol.read_back import UNREAD_SETTINGS, watched_keys


@dataclass(frozen=True)
class ControllerSetup:
    """What a user's controller is built from. Signals are by name, in order, each with ``low`` and ``high``."""

    tick_s: float
    sensors: Mapping[str, Signal]
    actuators: Mapping[str, Signal]
    #: The names of the sensors that have a reference, and then those of the stimuli.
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


def _gains_of(make: Any, settings: Mapping[str, Any]) -> dict[str, Any] | None:
    """For a function or a class that takes no setup, such as ``pi(kp=4, ki=3)``: the settings as its arguments."""
    if not (inspect.isfunction(make) or inspect.isclass(make)):
        return None
    defaults = arguments_of(make)[0]
    if not isinstance(next(iter(defaults.values()), None), int | float) and _takes_an_argument(make):
        return None
    return dict(zip(match_names(make.__name__, settings, list(defaults)), settings.values(), strict=True))


def _takes_an_argument(make: Any) -> bool:
    try:
        inspect.signature(make).bind_partial(None)
    except TypeError:
        return False
    except ValueError:  # Compiled code may not say.
        pass
    return True


def python_controller(spec: str, setup: Setup) -> Block:
    """Load the code, and make its object or take its python-control system."""
    code = import_code(spec)
    make, sensors = code.find(spec, "Controller"), setup.signals.sensors
    given = ControllerSetup(
        tick_s=setup.tick_ns / 1e9,
        sensors=ByName({signal.name: signal for signal in sensors}),
        actuators=ByName({signal.name: signal for signal in setup.signals.actuators}),
        references=_Names(reference.key for reference in setup.references),
        settings=WatchedSettings(deepcopy(setup.controller.settings)),
    )
    with code.imports.turn():
        gains = _gains_of(make, given.settings)
        if is_system(law := make if is_system(make) else _build(make, given) if gains is None else make(**gains)):
            system = ControlSystem(law, Path(spec).name, code.imports.in_turn)
            if law is not make:  # The function that made it has had the settings.
                rest = {name: value for name, value in given.settings.items() if name in system.description.variables}
                setup = setup.model_copy(update={"controller": setup.controller.model_copy(update={"settings": rest})})
            return ExportedController(system, system.description, setup, may_end=False)
        if code.uses_numba:
            # One step of an object that is then thrown away, so that no tick has to compile.
            middles = [min(max(0.0, s.low), s.high) if s.type == "float" else (s.low + s.high) / 2 for s in sensors]
            with suppress(Exception):
                _PythonController(law, code, given, setup).call_step(
                    [0.0, *middles, *(r.values[0] for r in setup.references)]
                )
            law = _build(make, given) if gains is None else make(**gains)
        return _PythonController(law, code, given, setup)


class _PythonController:
    """A `Block` whose inputs are the time, the sensors and the references; its outputs, commands and diagnostics."""

    def __init__(self, law: Any, code: PythonCode, given: ControllerSetup, setup: Setup) -> None:
        self._sensors_type = values_type("Sensors", tuple(given.sensors))
        self._references_type = values_type("References", tuple(given.references))
        self._typed = as_typed([signal.type for signal in setup.signals.sensors])
        self._law, self._advance, self._diagnostics = law, law.step, tuple(getattr(law, "diagnostics", ()))
        tunables = getattr(law, "tunables", {}).items()
        self.parameters = tuple(Variable(name, getattr(law, name), low, high) for name, (low, high) in tunables)
        self._actuators, self._references_at = list(given.actuators), 1 + len(given.sensors)
        self.inputs = variables(("time_s", *given.sensors, *(reference.name for reference in setup.references)))
        # What its constructor has not read, it may yet read in a step.
        self._settings = cast(WatchedSettings, given.settings)
        self._watched = (1 << len(watched_keys(setup.controller))) - 1
        self._tells_unread = bool(self._watched & ~self._settings.read) and len(self._diagnostics) < MAX_EXTRAS
        self.outputs = variables((*self._actuators, *self._diagnostics, *[UNREAD_SETTINGS] * self._tells_unread))
        self._read_parameters = code.imports.in_turn(lambda law: [getattr(law, p.name, None) for p in self.parameters])
        self._values: Sequence[float] = ()
        self.step, self._imports = code.imports.in_turn(self._step), code.imports

    def call_step(self, inputs: Sequence[float]) -> Any:
        """Return what its step returns."""
        at, new = self._references_at, tuple.__new__
        sensors = self._typed(inputs[1:at]) if self._typed else inputs[1:at]
        return self._advance(inputs[0], new(self._sensors_type, sensors), new(self._references_type, inputs[at:]))

    def _step(self, inputs: Sequence[float]) -> None:
        commands = self.call_step(inputs)
        commands = (commands,) if type(commands) is float else commands
        if type(commands) not in (tuple, list) or len(commands) != len(self._actuators):
            commands = _in_order(commands, self._actuators)
        if self._diagnostics:
            commands = [*commands, *[getattr(self._law, name) for name in self._diagnostics]]
        if self._tells_unread:
            commands = [*commands, self._watched & ~self._settings.read]
        self._values = commands

    def read(self) -> Sequence[float]:
        """Return what the last step gave."""
        return self._values

    def read_parameters(self) -> Sequence[Any]:
        """Return the tunables' attributes."""
        return self._read_parameters(self._law)

    def set_parameter(self, index: int, value: float) -> None:
        """Set a tunable's attribute."""
        with self._imports.turn():
            setattr(self._law, self.parameters[index].name, value)

    def close(self) -> None:
        """Let the object go."""
        del self._law, self._advance


def _in_order(commands: Any, actuators: Sequence[str]) -> Sequence[Any]:
    """What a step returned, as one item for each actuator: by name where it has names, and else in order."""
    if isinstance(commands, Mapping):
        known = dict.fromkeys(actuators)
        found = {find_name(str(key), known) or key: value for key, value in commands.items()}
        if stray := [key for key in found if key not in known]:
            raise ValueError(
                f"step returned {stray[0]!r}, which is no actuator. {suggest(str(stray[0]), actuators)[:-1]}"
            )
        if absent := [name for name in actuators if name not in found]:
            raise ValueError(f"step returned no value for {absent[0]}")
        return [found[name] for name in actuators]
    items = [] if commands is None else list(np.asarray(commands, object).ravel())
    if len(items) != len(actuators):
        wanted = (
            f"a number for each of {', '.join(actuators)}" if actuators else "nothing, as the plant has no actuator"
        )
        raise ValueError(f"step must return {wanted}, but returned {len(items) or 'none'}")
    if len(names := _names_in(commands)) == len(items):
        return [items[position] for position in _positions(names, tuple(actuators))]
    return items


def _names_in(commands: Any) -> tuple[str, ...]:
    """Those of a named tuple, or of a series of pandas."""
    return tuple(map(str, commands.keys() if hasattr(commands, "keys") else getattr(commands, "_fields", ())))


_positions = cache(positions_by_name)
