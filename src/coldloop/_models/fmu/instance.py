"""An FMU's instance: its life from unpacking to freeing, its values and its messages."""

import filecmp
import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import chdir, contextmanager, redirect_stdout, suppress
from ctypes import byref
from functools import cache
from pathlib import Path
from typing import Any

from coldloop._base.errors import InputError
from coldloop._base.host import has_other_threads
from coldloop._models.exported.description import Declared, Scalar, VariableReference
from coldloop._models.exported.model import Binding
from coldloop._models.exported.native import load_failure
from coldloop._models.fmu.archive import build, unpack
from coldloop._models.fmu.bundled import bundled_with, preloaded
from coldloop._models.fmu.describe import FmuFile
from coldloop._process.model_logs import log_message
from coldloop._process.scratch import scratch_folder

_STATUSES = ("OK", "Warning", "Discard", "Error", "Fatal", "Pending")
DISCARD, _ERROR, _FATAL = 2, 3, 4
#: Other categories, such as a trace of every call, would slow each step.
_WORTH_LOGGING = re.compile("error|warning|fatal|discard|event", re.IGNORECASE)
#: By side. For FMI 2, FMPy sends the messages of all instances to one function.
_instances: dict[str, "Instance"] = {}


class FmuFailure(RuntimeError):
    """An FMU's function returned a status that ends the run."""


class Instance:
    """``fmu`` is FMPy's object. Its functions must be called within `checked`."""

    def __init__(self, file: FmuFile, side: str, log_all: bool) -> None:
        self.file, self._side, self._log_all = file, side, log_all
        self.fmu: Any = None
        self.time_s = 0.0
        self._folder, self._complaint = "", ""
        self._is_initialised, self._worst_status = False, 0
        #: The libraries beside its binary, if they had to be found for it.
        self._bundled: list[Path] = []
        #: FMI 3 sets an array only as a whole.
        self._arrays: dict[int, list[Scalar]] = {}

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Turn FMPy's exception into one with the FMU's own words."""
        try:
            yield
        except Exception as error:
            raise self.failure(error) from None

    def failure(self, error: Exception) -> Exception:
        """As `checked`, for code that runs at every step."""
        if (function := getattr(error, "function", None)) is None:
            return error
        status = int(getattr(error, "status", _ERROR))
        self._worst_status = max(self._worst_status, status)
        name = _STATUSES[status] if status < len(_STATUSES) else status
        return FmuFailure(f"{function} returned {name}{self._complaint and ': '}{self._complaint}")

    def initialise(self, binding: Binding) -> None:
        """Load it, and take it through the standard's states until it has left initialisation mode."""
        experiment, fmu = binding.experiment, self._load()
        self.time_s = experiment.start_s
        times = {"tolerance": experiment.tolerance, "startTime": experiment.start_s, "stopTime": experiment.stop_s}

        def put(wanted: Callable[[Any], bool]) -> None:
            self.put([pair for pair in binding.given if wanted(pair[0].variable.address.causality)])

        with self.checked():
            self._instantiate(fmu)
            if any(ref.variable.address.causality == "structuralParameter" for ref, _ in binding.given):
                fmu.fmi3EnterConfigurationMode(fmu.component)
                put(lambda causality: causality == "structuralParameter")
                fmu.fmi3ExitConfigurationMode(fmu.component)
            if self.file.version == 2:
                fmu.setupExperiment(**times)
            put(lambda causality: causality not in ("structuralParameter", "input"))
            if experiment.is_format_1:
                put(lambda causality: causality == "input")
            fmu.enterInitializationMode(**(times if self.file.version == 3 else {}))
            if not experiment.is_format_1:
                put(lambda causality: causality == "input")
            fmu.exitInitializationMode()
        self._is_initialised = True

    def _load(self) -> Any:
        file, identifier = self.file, self.file.chosen.modelIdentifier
        self._folder = str(folder := scratch_folder())
        unpack(file.path, folder, with_sources=bool(file.sources))
        if file.sources:
            build(file.path, folder, file.version, identifier, file.sources)
        self._refuse_clash(binary := folder / file.binary)
        # On a Raspberry Pi, FMPy prints that it has no formatter for FMI 2's messages.
        with redirect_stdout(None):
            from fmpy import fmi2, fmi3

        kinds = {2: (fmi2.FMU2Slave, fmi2.FMU2Model), 3: (fmi3.FMU3Slave, fmi3.FMU3Model)}[file.version]

        def load() -> Any:
            with chdir(os.curdir):  # FMPy leaves the working folder changed if loading fails.
                return kinds[file.interface == "model-exchange"](
                    guid=file.whole.guid,
                    modelIdentifier=identifier,
                    unzipDirectory=self._folder,
                    instanceName=self._side,
                )

        try:
            try:
                return load()
            except Exception:  # FMPy raises the bare class.
                if not (bundled := bundled_with(binary)):
                    raise
            self._bundled = bundled
            with preloaded(binary, bundled):
                return load()
        except Exception as error:
            raise load_failure(file.path, error) from None

    def _refuse_clash(self, binary: Path) -> None:
        """A process has one library of each name, so this FMU would run on the other's."""
        for other in _instances.values():
            for theirs in other._bundled:
                if (own := binary.with_name(theirs.name)).is_file() and not filecmp.cmp(own, theirs, shallow=False):
                    raise InputError(
                        f"{self.file.path}: has another {own.name} than {other.file.path.name} has, and one process "
                        "cannot load both. Use --mode lockstep, or export both with the same library."
                    )

    def _instantiate(self, fmu: Any) -> None:
        categories = [c.name for c in self.file.whole.logCategories if _WORTH_LOGGING.search(c.name)]
        _instances[self._side] = self
        try:
            if self.file.version == 2:
                fmu.instantiate(callbacks=_fmi2_callbacks(), loggingOn=self._log_all)
            else:
                fmu.instantiate(loggingOn=self._log_all, logMessage=lambda _, *message: self.log(*message))
        except Exception:
            fmu.freeLibrary()
            said = f": {self._complaint}" if self._complaint else ". It may need a licence, or its own tool"
            raise InputError(f"{self.file.path}: refused to be instantiated{said}.") from None
        self.fmu = fmu
        if categories and not self._log_all:
            fmu.setDebugLogging(True, categories)

    def log(self, status: int, category: bytes | None, message: bytes | None) -> None:
        """Keep a message for the run's log."""
        text = " ".join((message or b"").decode(errors="replace").split())[:2000]
        if status >= DISCARD or (status and not self._complaint):
            self._complaint = text[:500].rstrip(".")
        name = _STATUSES[status] if 0 <= status < len(_STATUSES) else status
        log_message(self._side, f"{self.time_s:.9g} s  {name}  [{(category or b'').decode(errors='replace')}]  {text}")

    def _type_of(self, variable: Declared) -> str:
        name = variable.address.type
        return str(name) if name != "Enumeration" else "Integer" if self.file.version == 2 else "Int64"

    def _groups(self, refs: Iterable[VariableReference]) -> dict[str, dict[int, Declared]]:
        """By type, and then by value reference: one call serves each type."""
        groups: dict[str, dict[int, Declared]] = {}
        for ref in refs:
            groups.setdefault(self._type_of(ref.variable), {})[ref.variable.address.valueReference] = ref.variable
        return groups

    def getter(self, refs: Sequence[VariableReference]) -> Callable[[], list[float]]:
        """Return a function that reads these values."""
        calls, starts, count = [], {}, 0
        for kind, group in self._groups(refs).items():
            size = sum(variable.size for variable in group.values())
            calls.append((getattr(self.fmu, f"get{kind}"), (list(group), size)[: self.file.version - 1]))
            for reference, variable in group.items():
                starts[kind, reference], count = count, count + variable.size
        order = [starts[self._type_of(v), v.address.valueReference] + element for v, element, _ in refs]
        booleans = [index for index, ref in enumerate(refs) if ref.variable.type == "boolean"]

        def get() -> list[float]:
            found = [value for call, arguments in calls for value in call(*arguments)]
            values = [found[index] for index in order]
            for index in booleans:
                values[index] = bool(values[index])
            return values

        return get

    def getter_with(
        self, refs: Sequence[VariableReference], waiting: list[tuple[VariableReference, Scalar]]
    ) -> Callable[[], list[float]]:
        """As `getter`, with any value that is then waiting to be written in place of the FMU's."""
        get = self.getter(refs)

        def read() -> list[float]:
            try:
                values = get()
            except Exception as error:
                raise self.failure(error) from None
            if not waiting:
                return values
            written = {ref.name: float(value) for ref, value in waiting}
            return [written.get(ref.name, value) for ref, value in zip(refs, values, strict=True)]

        return read

    def setter(self, refs: Sequence[VariableReference]) -> Callable[[Sequence[Scalar]], None]:
        """Return a function that writes these values. An array's other elements stay as they were."""
        groups = self._groups(refs)
        if len(groups) == 1 and len(refs) == len(*groups.values()) and not any(ref.variable.shape for ref in refs):
            ((kind, group),) = groups.items()
            call, references = getattr(self.fmu, f"set{kind}"), list(group)
            return lambda values: call(references, values)
        stores: dict[tuple[str, int], list[Scalar]] = {}
        for kind, group in groups.items():
            for reference, variable in group.items():
                stores[kind, reference] = self._array(variable, refs) if variable.shape else [0]
        cells = [(stores[self._type_of(v), v.address.valueReference], element) for v, element, _ in refs]

        def put(values: Sequence[Scalar]) -> None:
            for (store, element), value in zip(cells, values, strict=True):
                store[element] = value
            for kind, group in groups.items():
                getattr(self.fmu, f"set{kind}")(
                    list(group), [v for reference in group for v in stores[kind, reference]]
                )

        return put

    def _array(self, variable: Declared, written: Sequence[VariableReference]) -> list[Scalar]:
        if (reference := variable.address.valueReference) not in self._arrays:
            refs = [VariableReference(variable, element, "") for element in range(variable.size)]
            starts = [ref.start for ref in refs if ref.start is not None]
            if len({ref.element for ref in written if ref.variable is variable}) == variable.size:
                starts = [0] * variable.size
            elif len(starts) < variable.size or variable.type == "string":
                starts = list(self.getter(refs)())
            self._arrays[reference] = starts
        return self._arrays[reference]

    def put(self, pairs: Sequence[tuple[VariableReference, Scalar]]) -> None:
        """Write values once. Of two for one variable reference, the later counts."""
        if pairs:
            self.setter([ref for ref, _ in pairs])([value for _, value in pairs])

    def close(self) -> None:
        """As the standard has it: no Terminate before initialisation or after an error, and nothing after Fatal."""
        fmu, self.fmu = self.fmu, None
        if fmu is not None:
            if self._is_initialised and self._worst_status < _ERROR:
                with suppress(FmuFailure), self.checked():
                    fmu.terminate()
            if self._worst_status < _FATAL:
                getattr(fmu, f"fmi{self.file.version}FreeInstance")(fmu.component)
                if not has_other_threads():
                    fmu.freeLibrary()
        _instances.pop(self._side, None)
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)


def _log_for_fmi2(_environment: object, name: bytes | None, *message: Any) -> None:
    if instance := _instances.get((name or b"").decode(errors="replace")) or next(iter(_instances.values()), None):
        instance.log(*message)


@cache
def _fmi2_callbacks() -> Any:
    from fmpy import calloc, fmi2, free

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(_log_for_fmi2)
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    with suppress(OSError):  # Without this helper, a message keeps its % fields.
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(byref(callbacks))
    return callbacks
