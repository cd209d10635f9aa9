"""Python code as a kind of model: a file, a module, or the pickle in which a run keeps an object that it was given."""

import sys
from importlib.util import find_spec

from coldloop._models.block import Block, PlantBlock
from coldloop._models.exported.description import Description
from coldloop._models.exported.settings import PlantRequest
from coldloop._models.spec import ModelSpec
from coldloop.protocol.messages import Setup

SAVED_SUFFIX = ".pickle"


class PythonSpec(ModelSpec):
    """A class, a function that makes an object, or a python-control system."""

    forms, suffixes = ("FILE.py", "FILE.py:NAME", "MODULE:NAME"), (".py", SAVED_SUFFIX)
    takes_connections = may_compile = True

    @property
    def is_in_this_process(self) -> bool:
        module = sys.modules.get(self.source)
        return self.source == "__main__" or (module is not None and not getattr(module, "__file__", None))

    def is_of_this_kind(self) -> bool:
        is_module = bool(self.name) and all(map(str.isidentifier, parts := self.source.split(".")))
        return self.is_file or (is_module and (parts[0] in sys.modules or find_spec(parts[0]) is not None))

    def inspect(self) -> tuple[Description, bool]:
        from coldloop._models.python.description import describe_python

        return describe_python(str(self))

    def load_plant(self, request: PlantRequest, to_constructor: bool) -> PlantBlock:
        from coldloop._models.python.plant import python_plant

        return python_plant(str(self), request, to_constructor)

    def load_controller(self, setup: Setup) -> Block:
        from coldloop._models.python.controller import python_controller

        return python_controller(str(self), setup)
