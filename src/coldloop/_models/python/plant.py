"""A user's Python or Numba object as a plant. docs/own-code.md gives its form."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coldloop._base.errors import InputError
from coldloop._base.names import find_name, name_finder
from coldloop._models import block
from coldloop._models.exported.as_plant import ExportedPlant
from coldloop._models.exported.description import BindingError, as_number
from coldloop._models.exported.settings import PlantRequest, PlantSignal, SolverOptions
from coldloop._models.python.code import PythonCode, import_code
from coldloop._models.python.control_system import ControlSystem, is_system
from coldloop._models.python.paths import Steps, assign, attributes_of, find_path, follow


def python_plant(spec: str, request: PlantRequest, to_constructor: bool) -> block.PlantBlock:
    """Load the code, and make its object or take its python-control system."""
    code = import_code(spec)
    make: Any = code.find(spec, "Plant")
    with code.imports.turn():
        inputs = _inputs_of(make) if request.stimulated and not is_system(make) else []
        find = name_finder(inputs)
        spare = {name: request.parameters[name] for name in request.stimulated if find(name)}
        parameters = {name: value for name, value in request.parameters.items() if name not in spare}
        model, paths = (make, {}) if is_system(make) else _build(spec, make, parameters, to_constructor, inputs)
        if is_system(model):
            if fixed := [name for name in request.stepped if name in paths]:
                problem = f"{fixed[0]} goes into making the system, so it cannot change. Put it in an nlsys's params."
                raise BindingError("stimulus" if fixed[0] in request.stimulated else "faults", problem)
            system = ControlSystem(model, Path(spec).name, code.imports.in_turn)
            rest = {name: value for name, value in request.parameters.items() if name not in paths}
            return ExportedPlant(system, system.description, replace(request, parameters=rest))
        if code.uses_numba:
            # One step of an object that is then thrown away, so that no tick has to compile.
            _stepper(model, request, spare)([actuator.initial for actuator in request.actuators.values()])
            model, paths = _build(spec, make, parameters, to_constructor)
        return _PythonPlant(spec, code, model, paths, replace(request, parameters=parameters), spare)


def _inputs_of(make: Any) -> list[str]:
    """The arguments of the plant's ``step``, after its length."""
    jitted = getattr(make, "class_type", None)
    step: Any = jitted.methods.get("step") if jitted else getattr(make, "step", None)
    with suppress(Exception):  # If a function makes the plant, only one of its objects can tell.
        return list(inspect.signature(step).parameters)[2:] if step else [a.name for a in step_arguments(make())]
    return []


def step_arguments(model: Any) -> list[inspect.Parameter]:
    """The named arguments of a plant's ``step`` that follow the step's length."""
    jitted = getattr(getattr(model, "_numba_type_", None), "jit_methods", {}).get("step")
    try:
        arguments = list(inspect.signature(jitted.py_func if jitted else model.step).parameters.values())
    except (TypeError, ValueError):  # Compiled code may not say.
        return []
    return [a for a in arguments[2 if jitted else 1 :] if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)]


def _stepper(model: Any, request: PlantRequest, spare: Mapping[str, Any]) -> Callable[[Sequence[float]], None]:
    """Each actuator goes to the argument of its name, as does each ``spare`` input. The others go in order."""
    if spare:
        inputs = {name: PlantSignal(type="boolean" if isinstance(v, bool) else None) for name, v in spare.items()}
        step_all = _stepper(model, replace(request, actuators={**request.actuators, **inputs}), {})
        return lambda values: step_all([*values, *spare.values()])
    advance, arguments = partial(model.step, request.step_s), step_arguments(model)
    typed = block.as_typed([actuator.type for actuator in request.actuators.values()])
    wanted = [actuator.variable or name for name, actuator in request.actuators.items()]
    positions = block.positions_by_name([argument.name for argument in arguments], wanted)
    fed = set(positions)
    keywords = {i: a.name for i, a in enumerate(arguments) if i in fed and a.kind == a.KEYWORD_ONLY}
    if positions == list(range(len(wanted))) and not keywords:
        return (lambda values: advance(*typed(values))) if typed else lambda values: advance(*values)
    count = max((position + 1 for position in positions if position not in keywords), default=0)
    given: list[Any] = [argument.default for argument in arguments] + [None] * len(wanted)
    if unfed := [a.name for i, a in enumerate(arguments[:count]) if i not in fed and a.default is a.empty]:
        raise BindingError("plant.actuators", f"has no {unfed[0]}, which the plant's step takes. Add it.")

    def step(values: Sequence[float]) -> None:
        for position, value in zip(positions, typed(values) if typed else values, strict=True):
            given[position] = value
        advance(*given[:count], **{name: given[position] for position, name in keywords.items()})

    return step


class _PythonPlant:
    """A `PlantBlock`. ``step(step_s, *inputs)`` advances the object; outputs and parameters are its attributes."""

    ended_s = None

    def __init__(
        self,
        spec: str,
        code: PythonCode,
        model: Any,
        paths: dict[str, Steps],
        request: PlantRequest,
        spare: dict[str, Any],
    ) -> None:
        outputs = {**request.sensors, **request.outputs}
        for table in ("sensors", "actuators", "outputs"):
            for name, signal in getattr(request, table).items():
                if signal.scale is not None or signal.offset is not None:
                    raise BindingError(
                        f"plant.{table}.{name}", "scale and offset are for exported models. Convert it in your class."
                    )
        found = [find_path(spec, model, signal.variable or name) for name, signal in outputs.items()]
        idle = [f"plant.{key}" for key in (request.options or SolverOptions()).model_dump(exclude_none=True)]
        self.notes: Sequence[str] = [f"These keys do nothing for a class in Python: {', '.join(idle)}."] * bool(idle)
        self.inputs, self.outputs = block.variables(request.actuators), block.variables(outputs)
        values = {name: as_number(value) for name, value in request.parameters.items()}
        self._truths = {name for name, value in request.parameters.items() if isinstance(value, bool)}
        lost = {name for name, path in paths.items() if len(path) == 1 and not hasattr(model, str(path[0]))}
        self.parameters = tuple(
            replace(p, low=0, high=1, is_whole=True, is_fixed=p.name in lost)
            if p.name in self._truths
            else replace(p, is_fixed=p.name in lost)
            for p in block.parameters_of(values, [repr(path) for path in paths.values()])
        )
        self._model, self._paths, self._spare = model, paths, spare
        self.step, self._assign = code.imports.in_turn(_stepper(model, request, spare)), code.imports.in_turn(self._set)
        self._read = code.imports.in_turn(_reader(found))
        kept = [paths[parameter.name] for parameter in self.parameters]
        self._read_parameters = code.imports.in_turn(_reader(kept, may_lack=True))
        # Its constructor may have kept another number than it was given, as in another unit.
        first_values = map(block.as_float, _reader(kept, may_lack=True)(model))
        self.parameters = tuple(
            replace(parameter, value=value) if math.isfinite(value) else parameter
            for parameter, value in zip(self.parameters, first_values, strict=True)
        ) + tuple(block.Variable(name, float(value)) for name, value in spare.items())

    def read(self) -> Sequence[float]:
        """Return the outputs."""
        return self._read(self._model)

    def read_parameters(self) -> Sequence[Any]:
        """Return their attributes, and then the spare inputs."""
        return [*self._read_parameters(self._model), *self._spare.values()]

    def set_parameter(self, index: int, value: float) -> None:
        """Set its attribute, or its argument of ``step``."""
        if (name := self.parameters[index].name) in self._spare:
            self._spare[name] = value
        else:
            self._assign((self._paths[name], bool(value) if name in self._truths else value))

    def _set(self, change: tuple[Steps, Any]) -> None:
        path, value = change
        if len(path) == 1 and not hasattr(self._model, str(path[0])):
            raise AttributeError(f"a fault steps {path[0]}, which the plant must then keep as an attribute")
        assign(self._model, path, value)

    def close(self) -> None:
        """Let the object go."""
        del self._model, self.step, self._assign


def _reader(paths: Sequence[Steps], may_lack: bool = False) -> Callable[[Any], list[Any]]:
    """If the object ``may_lack`` one, that reads as None."""
    if len(names := [path[0] for path in paths if len(path) == 1 and isinstance(path[0], str)]) == len(paths):
        lacking = (None,) * may_lack  # The usual case, and twice as quick.
        return lambda model: [getattr(model, name, *lacking) for name in names]

    def value_at(model: Any, path: Steps) -> Any:
        with suppress(AttributeError, LookupError, TypeError):
            return follow(model, path)
        return None

    read = value_at if may_lack else follow
    return lambda model: [read(model, path) for path in paths]


def _as_kind_of(default: object, name: str, value: Any) -> Any:
    """Python declares no types, so the value that a parameter has by default shows what it takes."""
    if not isinstance(default, str):
        value = as_number(value)
    is_number = isinstance(default, int | float | np.number) and not isinstance(default, bool)
    if (
        is_number
        and isinstance(value, str | bool)
        and not (isinstance(value, bool) and default in (0, 1) and isinstance(default, int))
    ):
        raise BindingError(f"plant.parameters.{name}", f"should be a number, with a decimal point, not {value!r}.")
    if isinstance(default, bool) and isinstance(value, str):
        raise BindingError(f"plant.parameters.{name}", f"should be true or false, in lower case, not {value!r}.")
    if isinstance(value, list):
        return (
            np.array(value, float)
            if isinstance(default, np.ndarray) and default.dtype.kind in "iuf"
            else deepcopy(value)
        )
    return float(value) if type(value) is int else value


def _build(
    spec: str, make: Callable[..., Any], parameters: Mapping[str, Any], to_constructor: bool, inputs: Sequence[str] = ()
) -> tuple[Any, dict[str, Steps]]:
    """Return the object with its parameters set, and where each is. A system has only those that made it."""
    named, takes_any = arguments_of(make) if to_constructor else ({}, False)
    # Where the constructor has m and the scenario M, only the object can show whether it also has an M.
    doubtful = [name for name in parameters if name not in named and find_name(name, named)]
    passed = {name: found for name in parameters if (found := find_name(name, named))}

    def keywords(names: Mapping[str, str]) -> dict[str, Any]:
        return {own: _as_kind_of(named.get(own), name, parameters[name]) for name, own in names.items()}

    model = None
    if takes_any and (others := [name for name in parameters if name not in passed and not _is_path(name)]):
        _refuse_unknown(spec, partial(make, **keywords(passed)), others)
        with suppress(TypeError):  # It may hand them on to something that does not take them.
            model = make(**keywords({name: name for name in others} | passed))
    if model is None:
        model = make(**keywords(passed))
    if is_system(model):
        return model, {name: (own,) for name, own in passed.items()}
    if distinct := [name for name in doubtful if name in attributes_of(model)]:
        passed = {name: found for name, found in passed.items() if name not in distinct}
        model = make(**keywords(passed))

    known, paths = [name for name in attributes_of(model) if name != "step"], dict[str, Steps]()
    for name, value in parameters.items():
        if name in passed:
            paths[name] = (passed[name],)
            continue
        try:
            unpassed = [*known, *(other for other in (*named, *inputs) if other not in known)]
            paths[name] = (
                find_path(spec, model, name) if _is_path(name) else tuple(block.match_names(spec, [name], unpassed))
            )
        except InputError:
            if not takes_any or _is_path(name):
                raise
            paths[name] = (name,)
        else:
            default = follow(model, paths[name]) if _is_path(name) else getattr(model, str(paths[name][0]), None)
            assign(model, paths[name], _as_kind_of(default, name, value))
    return model, paths


def _is_path(name: str) -> bool:
    return "." in name or "[" in name


def _refuse_unknown(spec: str, make: Callable[[], Any], names: Sequence[str]) -> None:
    """``**kwargs`` would swallow a mistyped name. An object that is made without the names shows which it knows."""
    try:
        model = make()
    except Exception:  # It needs them.
        return
    tables = [value for value in getattr(model, "__dict__", {}).values() if isinstance(value, Mapping)]
    block.match_names(
        spec, [name for name in names if not any(name in table for table in tables)], attributes_of(model)
    )


def arguments_of(make: Callable[..., Any]) -> tuple[dict[str, Any], bool]:
    """The names that a constructor takes, each with its default or None; and whether it takes any other too."""
    jitted = getattr(make, "class_type", None)
    try:
        arguments = list(inspect.signature(jitted.methods["__init__"] if jitted else make).parameters.values())
    except (TypeError, ValueError):
        return {}, False
    named = [a for a in arguments[1 if jitted else 0 :] if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    defaults = {a.name: None if a.default is a.empty else a.default for a in named}
    return defaults, any(a.kind == a.VAR_KEYWORD for a in arguments)
