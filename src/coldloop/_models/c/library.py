"""A user's controller as a C library with the two functions of ``coldloop.h``, and what that header gives and takes."""

import ctypes
import math
import sys
from collections.abc import Iterable, Sequence
from ctypes import POINTER, c_char_p, c_double, c_int32, c_void_p
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from coldloop._base.errors import InputError
from coldloop._base.host import has_other_threads
from coldloop._base.jit import symbol
from coldloop._models.block import Variable, variables
from coldloop._models.exported.native import foreign_processor, load_failure
from coldloop.adc.table import MAX_EXTRAS, UNLIMITED, Quantity, Signal
from coldloop.protocol.messages import Setup, Tunable
from coldloop.protocol.spelling import in_lower_case

_MAX_PREVIEW_TICKS = 100
_REBUILD = "Build it for this host, with the two functions of coldloop.h."
BAD_EXTRAS = (
    f"coldloop_start filled in setup->extras wrongly. It may ask for 0 to {_MAX_PREVIEW_TICKS} ticks of preview, and "
    f"for 0 to {MAX_EXTRAS} each of diagnostics and tunables, of which each must point to a variable."
)


class _Signal(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("low", c_double), ("high", c_double))


class _Setting(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("value", c_double))


class _Diagnostic(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("unit", c_char_p), ("value", c_void_p))


class _Tunable(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("value", c_void_p), ("low", c_double), ("high", c_double))


class _Extras(ctypes.Structure):
    _fields_ = (
        *((name, c_int32) for name in ("preview_ticks", "diagnostic_count", "tunable_count")),
        ("diagnostics", POINTER(_Diagnostic)),
        ("tunables", POINTER(_Tunable)),
    )


class _Setup(ctypes.Structure):
    _fields_ = (
        ("tick_s", c_double),
        *((f"{name}_count", c_int32) for name in ("sensor", "reference", "actuator", "setting")),
        *((name, POINTER(_Signal)) for name in ("sensors", "references", "actuators")),
        ("settings", POINTER(_Setting)),
        ("extras", POINTER(_Extras)),
    )


class CLibrary:
    """A `Block` whose inputs are the tick, the sensors, and the references of this tick and of each that it previews.

    Its outputs are the commands and its diagnostics. The ECU calls ``step_address`` itself.
    """

    def __init__(self, path: Path, setup: Setup) -> None:
        try:
            library = ctypes.CDLL(str(path.resolve()))
            start, self._step = library.coldloop_start, library.coldloop_step
        except OSError as error:
            raise load_failure(path, error) from None
        except AttributeError as error:
            raise InputError(f"{error}. {_REBUILD}") from None
        self._handle = ctypes.c_void_p(library._handle)
        self.step_address = symbol(library, "coldloop_step")
        self._commands = (c_double * len(setup.signals.actuators))()
        # The library may hold on to pointers into this.
        self._given = _setup_for_c(in_lower_case(setup))
        if code := start(ctypes.byref(self._given)):
            raise InputError(f"{path}: {refusal_of(code)}")
        self._read_extras(str(path), self._given.extras.contents)

        later = [f"{r.name}_{ahead}" for ahead in range(1, self.preview_ticks + 1) for r in setup.references]
        self.inputs = variables(("tick", *(q.name for q in (*setup.signals.sensors, *setup.references)), *later))
        self.outputs = variables(quantity.name for quantity in (*setup.signals.actuators, *self.diagnostics))
        self.parameters = tuple(Variable(t.name, t.value, t.low, t.high) for t in self.tunables)

    def _read_extras(self, source: str, extras: _Extras) -> None:
        tables = ((extras.diagnostics, extras.diagnostic_count), (extras.tunables, extras.tunable_count))
        if not 0 <= extras.preview_ticks <= _MAX_PREVIEW_TICKS or not all(
            0 <= count <= MAX_EXTRAS and all(table and table[i].value for i in range(count)) for table, count in tables
        ):
            raise InputError(f"{source}: {BAD_EXTRAS}")
        diagnostics, tunables = ([table[i] for i in range(count)] for table, count in tables)
        self.preview_ticks: int = extras.preview_ticks
        self.diagnostic_addresses: list[int] = [entry.value for entry in diagnostics]
        self.tunable_addresses: list[int] = [entry.value for entry in tunables]
        self.diagnostics = tuple(diagnostic_of(source, entry.name, entry.unit) for entry in diagnostics)
        self.tunables = tuple(
            tunable_of(source, t.name, c_double.from_address(t.value).value, t.low, t.high) for t in tunables
        )
        require_distinct(source, (*self.diagnostics, *self.tunables))

    def step(self, inputs: Sequence[float]) -> None:
        """Call ``coldloop_step``."""
        at = 1 + self._given.sensor_count
        sensors, references = ((c_double * len(part))(*part) for part in (inputs[1:at], inputs[at:]))
        if code := self._step(ctypes.c_int64(int(inputs[0])), sensors, references, self._commands):
            raise RuntimeError(f"coldloop_step returned the fault code {code}")

    def read(self) -> Sequence[float]:
        """Return the commands and the diagnostics."""
        return [*self._commands, *(c_double.from_address(address).value for address in self.diagnostic_addresses)]

    def read_parameters(self) -> Sequence[float]:
        """Return the tunables' variables."""
        return [c_double.from_address(address).value for address in self.tunable_addresses]

    def set_parameter(self, index: int, value: float) -> None:
        """Set a tunable's variable."""
        c_double.from_address(self.tunable_addresses[index]).value = value

    def close(self) -> None:
        """Unload the library, which is what resets its statics; unless a thread that it started may still need it."""
        if not has_other_threads():
            ctypes.pythonapi.dlclose(self._handle)


def check_loadable(path: Path) -> None:
    """Refuse a library that `CLibrary` could not load, without loading it."""
    if sys.platform != "linux":
        return
    from coldloop._models.exported.linking import check_links

    try:
        with path.open("rb") as file:
            header = file.read(20)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if header[:4] != b"\x7fELF":
        raise InputError(f"{path}: is not a Linux shared library. {_REBUILD}")
    if processor := foreign_processor(header):
        raise InputError(f"{path}: is built for {processor}. {_REBUILD}")
    defined = check_links(path, path.resolve())
    if absent := [name for name in ("coldloop_start", "coldloop_step") if defined and name not in defined]:
        raise InputError(f"{path}: has no function {absent[0]}. {_REBUILD}")


def refusal_of(code: int) -> str:
    """What to say of a code from ``coldloop_start``."""
    return f"coldloop_start refused this run, with the code {code}. Check its signals and settings."


def numeric_settings(setup: Setup) -> dict[str, float]:
    """The settings that C gets."""
    return {name: value for name, value in setup.controller.settings.items() if isinstance(value, int | float)}


def diagnostic_of(source: str, name: bytes | None, unit: bytes | None) -> Quantity:
    """Check a ``coldloop_diagnostic``."""
    try:
        return Quantity(name=text_of(name), unit=text_of(unit))
    except ValidationError:
        raise InputError(
            f"{source}: cannot record {text_of(name)[:100]!r}, in {text_of(unit)[:100]!r}. A name is a letter and up "
            "to 79 more letters, digits or underscores, and a unit has up to 32 characters."
        ) from None


def tunable_of(source: str, name: bytes | None, value: float, low: float, high: float) -> Tunable:
    """Check a ``coldloop_tunable``."""
    checked = diagnostic_of(source, name, None).name
    if not -math.inf < low <= value <= high < math.inf:
        raise InputError(
            f"{source}: the tunable {checked} starts at {value:g}, with limits of {low:g} and {high:g}. "
            "Give it finite limits, and a first value between them."
        )
    return Tunable(name=checked, value=value, low=low, high=high)


def require_distinct(source: str, quantities: Iterable[Quantity]) -> None:
    """Each is to be a column."""
    names = [quantity.name for quantity in quantities]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{source}: two of its diagnostics and tunables are called {repeated[0]!r}. Rename one.")


def text_of(data: bytes | None) -> str:
    """A C string, with nothing in it that a terminal would obey."""
    return "".join(c if c.isprintable() else "?" for c in (data or b"").decode(errors="replace"))


def _setup_for_c(setup: Setup) -> _Setup:
    sensors = {signal.name: signal for signal in setup.signals.sensors}
    references = [
        sensors.get(r.sensor) or Signal(name=r.name, low=-UNLIMITED, high=UNLIMITED) for r in setup.references
    ]
    groups = (sensors.values(), references, setup.signals.actuators)
    arrays: list[Any] = [(_Signal * len(g))(*(_Signal(s.name.encode(), s.low, s.high) for s in g)) for g in groups]
    numbers = [_Setting(name.encode(), value) for name, value in numeric_settings(setup).items()]
    arrays.append((_Setting * len(numbers))(*numbers))
    return _Setup(setup.tick_ns / 1e9, *map(len, arrays), *arrays, ctypes.pointer(_Extras()))
