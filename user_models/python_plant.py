"""A user's Python or Numba object as a plant. docs/own-code.md gives its form."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from loop_base.errors import InputError
from loop_base.names import find_name
from user_models.block import match_names, parameters_of, variables
from user_models.python_code import import_code


class PythonPlant:
    """A `Block`. ``step(step_s, *inputs)`` advances the object; outputs and parameters are its attributes."""

    def __init__(
        self,
        spec: str,
        inputs: Mapping[str, float],
        outputs: Sequence[str],
        parameters: Mapping[str, float],
        step_s: float,
        to_constructor: bool,
    ) -> None:
        code = import_code("plant", spec)
        make = code.find(spec, "Plant")
        with code.imports.turn():
            if code.uses_numba:
                # One step of an object that is then thrown away, so that no tick has to compile.
                _build(spec, make, parameters, to_constructor)[0].step(step_s, *inputs.values())
            self._model, self._attributes = _build(spec, make, parameters, to_constructor)
            self._outputs = match_names(spec, outputs, _attributes_of(self._model))
        self.inputs, self.outputs = variables(inputs), variables(outputs)
        self.parameters = parameters_of(parameters, self._attributes)
        self._imports, advance, model = code.imports, partial(self._model.step, step_s), self._model
        self.step: Callable[[Sequence[float]], None] = code.imports.in_turn(lambda values: advance(*values))
        self._read: Callable[[list[str]], list[float]] = code.imports.in_turn(
            lambda names: [getattr(model, name) for name in names]
        )

    def read(self) -> Sequence[float]:
        """Return the outputs."""
        return self._read(self._outputs)

    def set_parameter(self, index: int, value: float) -> None:
        """Set its attribute."""
        with self._imports.turn():
            if not hasattr(self._model, name := self._attributes[index]):
                raise AttributeError(f"a fault steps {name}, which the plant must then keep as an attribute")
            setattr(self._model, name, value)

    def close(self) -> None:
        """Let the object go."""
        del self._model, self.step, self._read


def _attributes_of(model: object) -> list[str]:
    return [name for name in dir(model) if not name.startswith("_")]


def _build(
    spec: str, make: Callable[..., Any], parameters: Mapping[str, float], to_constructor: bool
) -> tuple[Any, list[str]]:
    """Return the object with its parameters set, and its own name for each of them."""
    named, takes_any = _arguments_of(make) if to_constructor else ([], False)
    # Where the constructor has m and the scenario M, only the object can show whether it also has an M.
    doubtful = [name for name in parameters if name not in named and find_name(name, named)]
    passed = {name: found for name in parameters if (found := find_name(name, named))}
    model = None
    if takes_any and (others := [name for name in parameters if name not in passed]):
        _refuse_unknown(spec, partial(make, **{found: parameters[name] for name, found in passed.items()}), others)
        with suppress(TypeError):  # It may hand them on to something that does not take them.
            model = make(**{passed.get(name, name): value for name, value in parameters.items()})
    if model is None:
        model = make(**{found: parameters[name] for name, found in passed.items()})
    if distinct := [name for name in doubtful if name in _attributes_of(model)]:
        passed = {name: found for name, found in passed.items() if name not in distinct}
        model = make(**{found: parameters[name] for name, found in passed.items()})

    known, own_names = _attributes_of(model), []
    for name, value in parameters.items():
        if name in passed:
            own_names.append(passed[name])
            continue
        try:
            own_names += match_names(spec, [name], [*known, *(other for other in named if other not in known)])
        except InputError:
            if not takes_any:
                raise
            own_names.append(name)
        else:
            setattr(model, own_names[-1], value)
    return model, own_names


def _refuse_unknown(spec: str, make: Callable[[], Any], names: Sequence[str]) -> None:
    """``**kwargs`` would swallow a mistyped name. An object that is made without the names shows which it knows."""
    try:
        model = make()
    except Exception:  # It needs them.
        return
    tables = [value for value in getattr(model, "__dict__", {}).values() if isinstance(value, Mapping)]
    match_names(spec, [name for name in names if not any(name in table for table in tables)], _attributes_of(model))


def _arguments_of(make: Callable[..., Any]) -> tuple[list[str], bool]:
    """The names that a constructor takes, and whether it takes any other too."""
    if jitted := getattr(make, "class_type", None):
        return list(inspect.signature(jitted.methods["__init__"]).parameters)[1:], False
    try:
        arguments = inspect.signature(make).parameters.values()
    except (TypeError, ValueError):
        return [], False
    named = [a.name for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    return named, any(a.kind == a.VAR_KEYWORD for a in arguments)
