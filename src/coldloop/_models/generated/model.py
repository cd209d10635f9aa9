"""A generated model, loaded."""

import ctypes
import os
import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from coldloop._base.host import has_other_threads
from coldloop._models.exported.description import Scalar, VariableReference
from coldloop._models.exported.model import Binding, with_own_step
from coldloop._models.exported.native import load_failure
from coldloop._models.generated.describe import Call, Cell, GeneratedFile
from coldloop._process.scratch import scratch_folder

_CTYPES: dict[str, Any] = {
    **{"?": ctypes.c_bool, "f": ctypes.c_float, "d": ctypes.c_double, "P": ctypes.c_void_p},
    **{code: getattr(ctypes, f"c_int{8 * 2**i}") for i, code in enumerate("bhiq")},
    **{code: getattr(ctypes, f"c_uint{8 * 2**i}") for i, code in enumerate("BHIQ")},
}
#: What the code sets as its error when it reaches its stop time.
_FINISHED = b"Simulation finished"


class GeneratedModel:
    """A `Model`."""

    def __init__(self, file: GeneratedFile) -> None:
        self._file, self._steps = file, 0
        self._library: ctypes.CDLL | None = None
        self._terminate: list[Callable[[], object]] = []
        self.ended_s: float | None = None

    def start(self, binding: Binding) -> None:
        """Load it, and call its initialiser."""
        file, self._experiment = self._file, binding.experiment
        self._library = library = _fresh_load(file.path)
        base = (ctypes.cast(library[file.anchor[0]], ctypes.c_void_p).value or 0) - file.anchor[1]
        self._buffers = [
            (ctypes.c_longdouble * (area.size // 8 + 1))() if area.address is None else None for area in file.areas
        ]
        self._addresses = [
            base + (area.address or 0) if buffer is None else ctypes.addressof(buffer)
            for area, buffer in zip(file.areas, self._buffers, strict=True)
        ]
        for cell, area in file.links:
            self._at(cell).value = self._addresses[area]
        self._inputs, self._outputs = ([self._cell(ref) for ref in refs] for refs in (binding.inputs, binding.outputs))
        self._error, self._stop = (cell and self._at(cell) for cell in (file.error_status, file.stop_flag))
        self._step = [self._bound(library, call) for call in file.calls["step"]]
        # Before, because first states follow from parameters; and after, because it clears the inputs.
        for calls in (file.calls["initialise"], []):
            for ref, value in binding.given:
                self.set(ref, value)
            for call in calls:
                self._bound(library, call)()
        self._terminate = [self._bound(library, call) for call in file.calls["terminate"]]
        self._check()
        if file.step_size and (own_s := self._at(file.step_size).value) > 0:
            self._experiment = with_own_step(binding.experiment, own_s, file.path.name)

    def _at(self, cell: Cell, element: int = 0) -> Any:
        kind = _CTYPES[cell.code]
        return kind.from_address(self._addresses[cell.area] + cell.offset + element * ctypes.sizeof(kind))

    def _cell(self, ref: VariableReference) -> Any:
        return self._at(ref.variable.address, ref.element)

    def _bound(self, library: ctypes.CDLL, call: Call) -> Callable[[], object]:
        function = library[call.name]
        function.restype = None
        return partial(function, *map(self._argument, call.arguments))

    def _argument(self, given: int | Cell | None) -> Any:
        if given is None:
            return 1
        return self._at(given) if isinstance(given, Cell) else ctypes.c_void_p(self._addresses[given])

    def _check(self) -> None:
        error = ctypes.string_at(self._error.value) if self._error is not None and self._error.value else None
        if error == _FINISHED or (self._stop is not None and self._stop.value):
            self.ended_s = self._experiment.start_s + self._steps * self._experiment.step_s
        elif error is not None:
            raise RuntimeError(f"the model set its error status: {error.decode(errors='replace')[:500]}")

    def step(self, inputs: Sequence[Scalar]) -> None:
        """Call the step function for each of its sample times in a period."""
        for cell, value in zip(self._inputs, inputs, strict=True):
            cell.value = value
        for _ in range(self._experiment.repeats):
            for function in self._step:
                function()
            self._steps += 1
            self._check()
            if self.ended_s is not None:
                return

    respond = step

    def read(self) -> Sequence[float]:
        """Return the outputs."""
        return [cell.value for cell in self._outputs]

    def getter(self, refs: Sequence[VariableReference]) -> Callable[[], Sequence[float]]:
        """Return a function that reads any numbers."""
        cells = [self._cell(ref) for ref in refs]
        return lambda: [cell.value for cell in cells]

    def set(self, ref: VariableReference, value: Scalar) -> None:
        """Write a parameter or an input."""
        self._cell(ref).value = value

    def close(self) -> None:
        """Terminate it, and unload it unless a thread that it started may still need it."""
        while self._terminate:
            self._terminate.pop()()
        library, self._library = self._library, None
        if library is not None and not has_other_threads():
            ctypes.pythonapi.dlclose(ctypes.c_void_p(library._handle))


def _is_loaded(library: str) -> bool:
    try:
        handle = ctypes.CDLL(library, os.RTLD_NOLOAD)._handle
    except OSError:
        return False
    ctypes.pythonapi.dlclose(ctypes.c_void_p(handle))
    return True


def _fresh_load(path: Path) -> ctypes.CDLL:
    """The code relies on its statics being zero. So if this process has the library already, load a copy."""
    fresh = shutil.copyfile(path, scratch_folder() / path.name) if _is_loaded(str(path.resolve())) else path.resolve()
    try:
        return ctypes.CDLL(str(fresh))
    except OSError as error:
        raise load_failure(path, error) from None
