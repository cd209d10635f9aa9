"""A class, an object or a python-control system that a caller handed over, saved so that any process can load it."""

import pickle
import sys
from contextlib import ExitStack, suppress
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from loop_base.errors import InputError
from loop_base.files import replacing
from user_models.exported.control_system import is_system
from user_models.own_files import is_own
from user_models.spec import SAVED_SUFFIX


class Saved(NamedTuple):
    """The ``plant`` or the ``controller``, as it was when it was handed over."""

    side: str
    name: str
    data: bytes

    def write(self, folder: Path) -> str:
        """Return how to name it as a model."""
        with replacing(path := folder.absolute() / f"{self.side}{SAVED_SUFFIX}") as partial:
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
            if str(file).endswith(".py") and is_own(file) and module.__name__ == key and key not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        return Saved(side, name, cloudpickle.dumps(thing))
    try:  # What cannot be copied may still be imported.
        return Saved(side, name, cloudpickle.dumps(thing))
    except Exception as error:
        raise InputError(
            f"{side}: {name} cannot be copied to the run's process ({type(error).__name__}: {error}). "
            f"Make what it holds in its constructor, or put it in a file and give that as FILE.py:{name}."
        ) from None


def load_saved(source: str) -> ModuleType:
    """Return a module in which any name stands for the saved model."""
    data, module = Path(source).read_bytes(), ModuleType(Path(source).stem)
    thing = pickle.loads(data)
    is_made = hasattr(thing, "step") and not (isinstance(thing, type) or is_system(thing))
    model = (lambda *_setup: pickle.loads(data)) if is_made else thing
    # What its step refers to shows whether it uses Numba.
    used = getattr(getattr(thing, "step", thing), "__globals__", {})
    vars(module).update({f"_{name}": value for name, value in used.items()}, _saved=thing, __getattr__=lambda _: model)
    return module
