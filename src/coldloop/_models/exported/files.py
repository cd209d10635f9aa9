"""From the name of an FMU or a library to its description, and to the model itself."""

import atexit
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

from coldloop._base.errors import InputError
from coldloop._models.exported.description import Description
from coldloop._models.exported.model import Model
from coldloop._models.exported.settings import Interface, SolverOptions
from coldloop._models.spec import is_fmu, is_library, split_name

if TYPE_CHECKING:
    from coldloop._models.fmu.describe import FmuFile
    from coldloop._models.generated.describe import GeneratedFile


def describes_itself(spec: str) -> bool:
    """Whether it names an FMU or generated C, as opposed to Python code or a library for ``coldloop.h``."""
    if not is_library(spec):
        return is_fmu(spec)
    source, name = split_name(spec)
    return bool(name) or _is_generated(source, _stamp(source))


def describe(spec: str, options: SolverOptions, *, must_link: bool = True) -> Description:
    """Read an FMU or a library without loading it. ``must_link`` refuses one that this host could not load."""
    description = _file_of(spec, options).description
    if must_link:
        _check_links(spec, options.interface, _stamp(split_name(spec)[0]))
    return description


def check_library(spec: str) -> None:
    """Refuse a library for ``coldloop.h`` that this host could not load. It is only read."""
    if is_library(spec) and not describes_itself(spec):
        _check_library(spec, _stamp(spec))


def load(spec: str, options: SolverOptions, side: str) -> tuple[Model, Description]:
    """Return the model, not yet started. It is closed when its process ends, even if it fails to start."""
    from coldloop._models.fmu import co_simulation, describe, instance, model_exchange
    from coldloop._models.generated.model import GeneratedModel

    file = _file_of(spec, options)
    model: Model
    if isinstance(file, describe.FmuFile):
        kind = co_simulation.CoSimulation if file.interface == "co-simulation" else model_exchange.ModelExchange
        model = kind(instance.Instance(file, side, bool(options.log_all)))
    else:
        model = GeneratedModel(file)
    atexit.register(model.close)
    return model, file.description


def _file_of(spec: str, options: SolverOptions) -> "FmuFile | GeneratedFile":
    return _read(spec, options.interface, _stamp(split_name(spec)[0]))


def _stamp(source: str) -> object:
    """Changes with the file. A sweep reads the same one for every case."""
    try:
        status = Path(source).stat()
    except OSError as error:
        raise InputError(f"{source}: cannot be read ({error.strerror}). Check the path.") from None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(8)
def _is_generated(source: str, _stamp: object) -> bool:
    from coldloop._models.generated.describe import is_generated

    return is_generated(Path(source))


@lru_cache(8)
def _check_library(source: str, _stamp: object) -> None:
    from coldloop._models.c.library import check_loadable

    check_loadable(Path(source))


@lru_cache(8)
def _check_links(spec: str, interface: Interface | None, stamp: object) -> None:
    _read(spec, interface, stamp).check_links()


@lru_cache(8)
def _read(spec: str, interface: Interface | None, _stamp: object) -> "FmuFile | GeneratedFile":
    source, name = split_name(spec)
    if is_fmu(spec):
        from coldloop._models.fmu.describe import describe_fmu

        return describe_fmu(Path(spec), interface)
    from coldloop._models.generated.describe import describe_generated

    return describe_generated(Path(source), name)
