"""Imports a user's Python code for a run; and for a sweep, once ahead of the processes that its cases fork."""

import builtins
import io
import pickle
import random
import re
import sys
import threading
import time
from collections import UserDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from coldloop._base.errors import InputError, suggest
from coldloop._models.block import blamed_on
from coldloop._models.python.control_system import is_system
from coldloop._models.python.imports import UserImports
from coldloop._models.python.saved import load_saved
from coldloop._models.spec import SAVED_SUFFIX, split_name

#: What two cases must not both begin with, because each would get its own from an import.
_UNSHAREABLE = (np.random.Generator, np.random.RandomState, random.Random, io.IOBase)
#: About what a fork costs a case, with the copying of pages that follows it.
_FORK_S = 0.03
#: What libraries call their tables of global settings.
_SETTINGS = re.compile(r"config|defaults|options|rcparams|settings", re.IGNORECASE)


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

    def values(self) -> Iterator[tuple[ModuleType, str, Any]]:
        """Each global of its own modules."""
        return ((module, *item) for module in self.imports.modules.values() for item in list(vars(module).items()))


#: By side and source: code that has been imported and never run, and code whose Numba functions are compiled.
_UNUSED: dict[tuple[str, str], PythonCode] = {}
_COMPILED: dict[tuple[str, str], PythonCode] = {}


def import_code(side: str, spec: str) -> PythonCode:
    """Return the code of the ``plant`` or the ``controller``, as it is right after its import."""
    source = split_name(spec)[0]
    if code := _UNUSED.pop((side, source), None):
        return code
    imports = UserImports(source)
    with blamed_on(source):
        if source.lower().endswith(SAVED_SUFFIX):
            with imports.turn():
                return PythonCode(load_saved(source), imports)
        code = PythonCode(imports.load(), imports)
    if compiled := _COMPILED.get((side, source)):
        _reuse_compiled(compiled, code)
    return code


class Imported(NamedTuple):
    """What `import_ahead` found."""

    #: The libraries' modules and classes that the code names, and those libraries' tables of settings.
    shared: list[Any]
    #: Whether a fork can run the code only once, because it would not import it again.
    serves_once: bool


def import_ahead(specs: Mapping[str, str], run_a_little: Callable[[], None]) -> Imported:
    """Spare this process's forks what is slow about these sides' code: its libraries, its import, its compiling."""
    keys = [(side, split_name(spec)[0]) for side, spec in specs.items()]
    _UNUSED.clear()
    first = {key: import_code(*key) for key in keys}
    values = [value for code in first.values() for _, _, value in code.values()]
    if any(map(_is_compiled, values)):
        _UNUSED.update(first)
        with suppress(InputError):
            run_a_little()
        _UNUSED.clear()
        _COMPILED.update(first)
    for key in keys:
        _keep_if_slow(key)
    shared: dict[int, object] = {id(v): v for v in values if isinstance(v, ModuleType | type) and not _is_own(v)}
    is_installed = any(code.module not in code.imports.modules.values() for code in first.values())
    shared |= {id(table): table for table in _settings_behind(values)}
    return Imported([builtins, *shared.values()], is_installed or any(key in _UNUSED for key in keys))


def _settings_behind(values: Iterable[object]) -> Iterator[dict[Any, Any]]:
    """The tables of settings in the installed packages that these values come from."""
    homes = (value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "") for value in values)
    packages = {str(home).partition(".")[0] for home in homes} - sys.stdlib_module_names
    for name, module in list(sys.modules.items()):
        for key, value in list(getattr(module, "__dict__", {}).items()) if name.partition(".")[0] in packages else ():
            if issubclass(type(value), dict | UserDict) and _SETTINGS.search(key):
                yield value.data if isinstance(value, UserDict) else value


def _is_own(thing: ModuleType | type) -> bool:
    """No model's own module is in ``sys.modules`` outside its turn."""
    return (thing.__name__ if isinstance(thing, ModuleType) else thing.__module__) not in sys.modules


def _keep_if_slow(key: tuple[str, str]) -> None:
    """Import the code again, and keep it for the forks if that is slow and would give the same every time."""

    def surroundings() -> object:
        return random.getstate(), pickle.dumps(np.random.get_state()), threading.active_count(), Path.cwd()

    before, began_s, code = surroundings(), time.perf_counter(), import_code(*key)
    is_slow, values = time.perf_counter() - began_s > _FORK_S, [value for _, _, value in code.values()]
    values += [item for value in values if isinstance(value, type) for item in vars(value).values()]
    if is_slow and surroundings() == before and not any(isinstance(value, _UNSHAREABLE) for value in values):
        _UNUSED[key] = code


def _is_compiled(value: object) -> bool:
    return any(kind.__name__ in ("Dispatcher", "JitClassType", "DUFunc") for kind in type(value).__mro__)


def _reuse_compiled(used: PythonCode, fresh: PythonCode) -> None:
    """Numba's code has no state but the globals that it froze, so it serves wherever those cannot differ."""
    twins = [(fresh.imports.modules.get(module.__name__), name, value) for module, name, value in used.values()]
    for twin, name, value in twins:
        if twin is None or not hasattr(twin, name):
            continue
        if name == "__file__" and value and re.search(rb"(?m)^\s*global\s", Path(value).read_bytes()):
            return
        if isinstance(value, int | float | np.ndarray) and not np.array_equal(value, getattr(twin, name)):
            return
    for twin, name, value in twins:
        if twin is not None and _is_compiled(value):
            setattr(twin, name, value)
