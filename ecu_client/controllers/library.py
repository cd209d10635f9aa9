"""Makes a `Controller` of a C library with the functions of ``coldloop.h``. It is closed when its process ends."""

import atexit
from pathlib import Path
from typing import Any

import numpy as np

from ecu_client.controller import SENSORS_AT, TICK, Controller
from loop_base.arrays import record
from loop_base.jit import address_of, call, view
from protocol.messages import EcuInfo, Setup
from user_models.block import blamed_on
from user_models.c_library import CLibrary

_LIBRARY_MEMORY = np.dtype([("step_address", "i8"), ("sensors", "i8")])


def library_controller(spec: str, setup: Setup) -> Controller:
    """Load the library, and start it for a run."""
    with blamed_on(spec):
        library = CLibrary(Path(spec), setup)
    atexit.register(library.close)
    memory = record(_LIBRARY_MEMORY, step_address=library.step_address, sensors=len(setup.signals.sensors))
    return Controller(EcuInfo(name=Path(spec).name), library_entry(), memory, 1, can_rehearse=False)


def library_entry() -> int:
    """The address of the kernel through which the ECU calls a C library."""
    return address_of(_step_library)


def _step_library(memory: Any, inputs: Any, outputs: Any) -> int:
    m = view(memory, 1, _LIBRARY_MEMORY)[0]
    given = view(inputs, SENSORS_AT + m.sensors + 1, np.float64)
    sensors, references = given[SENSORS_AT:], given[SENSORS_AT + m.sensors :]
    return call(m.step_address, int(given[TICK]), sensors, references, view(outputs, 1, np.float64), 0, 0)
