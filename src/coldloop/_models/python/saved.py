"""A class, an object or a python-control system that a caller handed over, saved so that any process can load it."""

import io
import pickle
import sys
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from coldloop._base.errors import InputError
from coldloop._base.files import replacing
from coldloop._models.python.control_system import is_system
from coldloop._models.python.kind import SAVED_SUFFIX
from coldloop._models.python.paths import find_path, follow
from coldloop._models.user_files import is_user_file

#: Pickling an object leaves this on its class, which Numba then refuses to compile.
_MARK = "__slotnames__"
_MOVED = {"loop_base": "_base", "run_results": "_results", "protocol": "protocol", "adc": "adc"}


class Saved(NamedTuple):
    """The ``plant`` or the ``controller``, as it was when it was handed over."""

    side: str
    name: str
    data: bytes

    def write(self, folder: Path) -> str:
        """Return how to name it as a model."""
        with replacing(path := folder / f"{self.side}{SAVED_SUFFIX}") as partial:
            partial.write_bytes(self.data)
        return f"{path}:{self.name}"


def saved(side: str, thing: object) -> Saved:
    """Copy it, with all of the user's own code and values that it uses, as they now are in this process."""
    import cloudpickle

    if not (callable(thing) or hasattr(thing, "step")) or isinstance(thing, ModuleType):
        raise InputError(
            f"{side}: give a file's name, a class, an object of one or a python-control system, not {repr(thing)[:60]}."
        )
    name = getattr(thing, "__name__", "")
    name = name if name.isidentifier() else type(thing).__name__
    registered = cloudpickle.list_registry_pickle_by_value()
    with suppress(Exception), ExitStack() as undo:
        for key, module in list(sys.modules.items()):
            file = getattr(module, "__dict__", {}).get("__file__")
            if str(file).endswith(".py") and is_user_file(file) and module.__name__ == key and key not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return Saved(side, name, _pickled(thing))
    try:  # What cannot be copied may still be imported.
        return Saved(side, name, _pickled(thing))
    except Exception as error:
        raise InputError(
            f"{side}: {name} cannot be copied to the run's process ({type(error).__name__}: {error}). "
            f"Give a class whose constructor makes what cannot be copied, or name a file as FILE.py:{name}."
        ) from None


def _pickled(thing: object) -> bytes:
    import cloudpickle
    from numba.experimental.jitclass.base import JitClassType
    from numba.experimental.jitclass.decorators import jitclass

    unmarked: set[type] = set()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, JitClassType):  # It is compiled again, from the plain class that it was made of.
                return jitclass, (item.__bases__[0], list(item.class_type.struct.items()))  # type: ignore[attr-defined]
            if _MARK not in vars(type(item)):
                unmarked.add(type(item))
            return super().reducer_override(item)

    try:
        Pickler(data := io.BytesIO()).dump(thing)
    finally:
        for kind in unmarked:
            with suppress(AttributeError, TypeError):
                delattr(kind, _MARK)
    return data.getvalue()


def _is_made(thing: object) -> bool:
    return hasattr(thing, "step") and not (isinstance(thing, type) or is_system(thing))


def require_agreement(thing: object, table: str, values: Mapping[str, Any]) -> None:
    """An object's constructor has run, so a scenario's values cannot reach what it worked out from its own."""
    for name, value in values.items() if _is_made(thing) else ():
        kind = type(thing).__name__
        try:
            own = follow(thing, find_path(kind, thing, name))
        except InputError:
            found = f"has no {name}"
        else:
            if np.array_equal(own, value):
                continue
            found = f"has {repr(own)[:60]}"
        raise InputError(
            f"{table}.{name} is {repr(value)[:60]}, but the {kind} object that you gave {found}. Give the class {kind} "
            "itself, so that it is made with the scenario's values; or make the two agree."
        )


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """A model may hold an error's class or a recording, under the names that those had before 0.2.0."""
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            if (package := module.partition(".")[0]) not in _MOVED:
                raise
            moved = f"coldloop.{_MOVED[package]}{module.removeprefix(package)}"
            return super().find_class(moved, "EvaluationSpec" if name == "Brief" else name)


def load_saved(source: str) -> ModuleType:
    """Return a module in which any name stands for the saved model."""
    data, module = Path(source).read_bytes(), ModuleType(Path(source).stem)
    thing = _Unpickler(io.BytesIO(data)).load()
    model = (lambda *_setup: _Unpickler(io.BytesIO(data)).load()) if _is_made(thing) else thing
    # What its step refers to shows whether it uses Numba.
    used = getattr(getattr(thing, "step", thing), "__globals__", {})
    vars(module).update({f"_{name}": value for name, value in used.items()}, _saved=thing, __getattr__=lambda _: model)
    return module
