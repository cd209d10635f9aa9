"""What the kinds of model that describe themselves have in common."""

import atexit
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from coldloop._base.errors import InputError
from coldloop._models.exported.as_controller import ExportedController
from coldloop._models.exported.as_plant import ExportedPlant
from coldloop._models.exported.description import Description
from coldloop._models.exported.model import Model
from coldloop._models.exported.settings import Interface, PlantRequest, SolverOptions, WiredSettings
from coldloop._models.spec import ModelSpec
from coldloop.protocol.messages import Setup

_Found = TypeVar("_Found")


class ExportedSpec(ModelSpec):
    """A file whose variables can be read without loading it."""

    takes_connections = True

    def read(self, interface: Interface | None) -> Any:
        """Return something with a ``description``, and a method ``check_links``."""
        raise NotImplementedError

    def model_of(self, file: Any, options: SolverOptions, side: str) -> Model:
        """Load what `read` has returned."""
        raise NotImplementedError

    def describe(self, options: SolverOptions, must_link: bool = True) -> Description:
        if must_link:
            once_per_file(ExportedSpec._check_links, self, options.interface)
        description: Description = once_per_file(type(self).read, self, options.interface).description
        return description

    def load_plant(self, request: PlantRequest, to_constructor: bool) -> ExportedPlant:
        return ExportedPlant(*self._load(request.options or SolverOptions(), "plant"), request)

    def load_controller(self, setup: Setup) -> ExportedController:
        options = setup.controller.read_as(WiredSettings).options
        return ExportedController(*self._load(options, "controller"), setup, may_end=True)

    def _check_links(self, interface: Interface | None) -> None:
        once_per_file(type(self).read, self, interface).check_links()

    def _load(self, options: SolverOptions, side: str) -> tuple[Model, Description]:
        """It is closed when its process ends, even if it fails to start."""
        file = once_per_file(type(self).read, self, options.interface)
        atexit.register((model := self.model_of(file, options, side)).close)
        return model, file.description


def once_per_file(function: Callable[..., _Found], spec: ModelSpec, *more: object) -> _Found:
    """Call it, unless it has been called for the file as that is now. A sweep reads the same one for every case."""
    try:
        status = Path(spec.source).stat()
    except OSError as error:
        raise InputError(f"{spec.source}: cannot be read ({error.strerror}). Check the path.") from None
    found: _Found = _cached(function, (status.st_ino, status.st_size, status.st_ctime_ns), spec, *more)
    return found


@lru_cache(32)
def _cached(function: Callable[..., Any], _version: object, *arguments: object) -> Any:
    return function(*arguments)
