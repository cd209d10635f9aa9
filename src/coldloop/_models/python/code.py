"""Imports a user's Python code for a run."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from coldloop._base.errors import InputError, suggest
from coldloop._models.block import blamed_on
from coldloop._models.python.control_system import is_system
from coldloop._models.python.imports import UserImports
from coldloop._models.python.kind import SAVED_SUFFIX
from coldloop._models.python.numba_cache import guard_numba_cache
from coldloop._models.python.saved import load_saved
from coldloop._models.spec import split_name


class PythonCode(NamedTuple):
    """A model's module, with all the modules of its own that it imports."""

    module: ModuleType
    imports: UserImports

    @property
    def uses_numba(self) -> bool:
        """Whether its first step may have to compile."""
        return any(type(value).__module__.startswith("numba") for value in vars(self.module).values())

    def find(self, spec: str, usual_name: str) -> Callable[..., Any]:
        """Return the class or function that makes the model, or the python-control system that it is."""
        source, name = split_name(spec)
        if not name and not hasattr(self.module, usual_name):
            systems = [key for key, value in vars(self.module).items() if is_system(value) and not key.startswith("_")]
            systems = [key for key in systems if key not in ("s", "z")] or systems  # Those only build the others.
            if len(systems) == 1:
                name = systems[0]
            elif systems:
                raise InputError(
                    f"{source}: say which system to use, as {Path(source).name}:NAME. It has: {', '.join(systems)}."
                )
        if not callable(found := getattr(self.module, name or usual_name, None)):
            own = [key for key, value in vars(self.module).items() if callable(value) and not key.startswith("_")]
            advice = suggest(name, own) if own else ""
            raise InputError(f"{source}: has no {name or usual_name}. Name a class as FILE.py:NAME. {advice}")
        return found  # type: ignore[no-any-return]


def import_code(spec: str) -> PythonCode:
    """Return a model's code, as it is right after its import."""
    guard_numba_cache()
    imports = UserImports(source := split_name(spec)[0])
    with blamed_on(source):
        if source.lower().endswith(SAVED_SUFFIX):
            with imports.turn():
                return PythonCode(load_saved(source), imports)
        return PythonCode(imports.load(), imports)
