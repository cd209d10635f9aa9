"""Describes a Python plant by looking at an object of it, for ``coldloop init``."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from coldloop._base.errors import InputError
from coldloop._models.block import blamed_on
from coldloop._models.exported.description import Declared, Description
from coldloop._models.python.code import import_code
from coldloop._models.python.control_system import ControlSystem, declared_like, is_system
from coldloop._models.python.paths import attributes_of
from coldloop._models.python.plant import arguments_of, step_arguments


def describe_python(spec: str) -> tuple[Description, bool]:
    """Run the file and make its plant. Return what that shows, and whether the roles in it are only guesses."""
    with blamed_on(spec), (code := import_code(spec)).imports.turn():
        make = code.find(spec, "Plant")
        defaults = {} if is_system(make) else arguments_of(make)[0]
        try:
            model = make if is_system(make) else make()
        except TypeError as error:
            raise InputError(f"{spec}: cannot be made without arguments ({error}). Give each a default.") from None
        if is_system(model):
            return ControlSystem(model, Path(spec).name, code.imports.in_turn).description, False
        return Description(Path(spec).name, {v.name: v for v in _declared(model, defaults)}), True


def _declared(model: Any, defaults: dict[str, Any]) -> Iterator[Declared]:
    """Of two with one name, the later is kept."""
    for name in attributes_of(model):
        with suppress(Exception):  # A property may need a step first.
            yield declared_like(getattr(model, name), name, "output")
    yield from (declared_like(value, name, "parameter") for name, value in defaults.items())
    yield from (Declared(argument.name, "real", "input") for argument in step_arguments(model))
