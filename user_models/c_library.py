"""A user's controller as a C library with the two functions of ``coldloop.h``."""

import ctypes
from collections.abc import Sequence
from ctypes import POINTER, c_char_p, c_double, c_int32
from pathlib import Path
from typing import Any

from loop_base.errors import InputError
from loop_base.host import has_other_threads
from loop_base.jit import symbol
from protocol.messages import Setup
from protocol.spelling import for_any_ecu
from user_models.block import Variable, variables


class _Signal(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("low", c_double), ("high", c_double))


class _Setting(ctypes.Structure):
    _fields_ = (("name", c_char_p), ("value", c_double))


class _Setup(ctypes.Structure):
    _fields_ = (
        ("tick_s", c_double),
        *((f"{name}_count", c_int32) for name in ("sensor", "reference", "actuator", "setting")),
        *((name, POINTER(_Signal)) for name in ("sensors", "references", "actuators")),
        ("settings", POINTER(_Setting)),
    )


class CLibrary:
    """A `Block` whose inputs are the tick, the sensors and the references. The ECU calls ``step_address`` itself."""

    parameters: tuple[Variable, ...] = ()

    def __init__(self, path: Path, setup: Setup) -> None:
        try:
            library = ctypes.CDLL(str(path.resolve()))
            start, self._step = library.coldloop_start, library.coldloop_step
        except (OSError, AttributeError) as error:
            raise InputError(f"{error}. Build it for this host, with the two functions of coldloop.h.") from None
        self._handle = ctypes.c_void_p(library._handle)
        self.step_address = symbol(library, "coldloop_step")
        self.inputs = variables(("tick", *(quantity.name for quantity in (*setup.signals.sensors, *setup.references))))
        self.outputs = variables(signal.name for signal in setup.signals.actuators)
        self._commands = (c_double * len(self.outputs))()
        # The library may hold on to pointers into this.
        self._given = _setup_for_c(for_any_ecu(setup))
        if code := start(ctypes.byref(self._given)):
            raise InputError(
                f"{path}: coldloop_start refused this run, with the code {code}. Check its signals and settings."
            )

    def step(self, inputs: Sequence[float]) -> None:
        """Call ``coldloop_step``."""
        at = 1 + self._given.sensor_count
        sensors, references = ((c_double * len(part))(*part) for part in (inputs[1:at], inputs[at:]))
        if code := self._step(ctypes.c_int64(int(inputs[0])), sensors, references, self._commands):
            raise RuntimeError(f"coldloop_step returned the fault code {code}")

    def read(self) -> Sequence[float]:
        """Return the commands."""
        return self._commands[:]

    def set_parameter(self, index: int, _value: float) -> None:
        """``coldloop.h`` has no parameters that change during a run."""
        raise IndexError(index)

    def close(self) -> None:
        """Unload the library, which is what resets its statics; unless a thread that it started may still need it."""
        if not has_other_threads():
            ctypes.pythonapi.dlclose(self._handle)


def _setup_for_c(setup: Setup) -> _Setup:
    sensors = {signal.name: signal for signal in setup.signals.sensors}
    groups = (sensors.values(), [sensors[reference.sensor] for reference in setup.references], setup.signals.actuators)
    arrays: list[Any] = [(_Signal * len(g))(*(_Signal(s.name.encode(), s.low, s.high) for s in g)) for g in groups]
    numbers = [_Setting(k.encode(), v) for k, v in setup.controller.settings.items() if isinstance(v, int | float)]
    arrays.append((_Setting * len(numbers))(*numbers))
    return _Setup(setup.tick_ns / 1e9, *map(len, arrays), *arrays)
