"""Makes a `Controller` of a C library with the functions of ``coldloop.h``. It is closed when its process ends."""

import atexit
import ctypes
from typing import Any

import numpy as np

from coldloop._base.arrays import record
from coldloop._base.jit import address_of, call, symbol, view
from coldloop._models.c.library import CLibrary
from coldloop.adc.table import MAX_EXTRAS
from coldloop.ecu_client.controller import SENSORS_AT, TICK, Controller
from coldloop.ecu_client.user_info import to_read_back, user_info
from coldloop.protocol.messages import Setup

_COUNTS = ("sensors", "references", "preview", "actuators", "diagnostics", "tunables")
_HEAD = np.dtype(
    [
        *((name, "i8") for name in ("step_address", "memcpy", *_COUNTS)),
        *((name, "i8", (MAX_EXTRAS,)) for name in ("diagnostic_addresses", "tunable_addresses")),
        ("last_given", "f8", (MAX_EXTRAS,)),
    ]
)
#: After the head, the memory has room for the references in the order of ``coldloop.h``.
_REFERENCES_AT = _HEAD.itemsize // 8


def library_controller(library: CLibrary, name: str, setup: Setup) -> Controller:
    """Have the ECU call a library that has been started."""
    atexit.register(library.close)
    tunables, read_back = library.tunables, to_read_back(library.diagnostics, library.tunables)
    info = user_info(name, (*library.diagnostics, *read_back.values()), tunables)
    head = record(
        _HEAD,
        step_address=library.step_address,
        memcpy=symbol(ctypes.CDLL(None), "memcpy"),
        sensors=len(setup.signals.sensors),
        references=len(setup.references),
        preview=(preview := 1 + library.preview_ticks),
        actuators=len(setup.signals.actuators),
        diagnostics=len(info.diagnostics),
        tunables=len(tunables),
    )
    addresses = [*library.diagnostic_addresses, *(library.tunable_addresses[index] for index in read_back)]
    head["diagnostic_addresses"][0, : len(addresses)] = addresses
    head["tunable_addresses"][0, : len(tunables)] = library.tunable_addresses
    memory = np.append(head.view(np.float64), np.zeros(len(setup.references) * preview))
    last_given = memory[:_REFERENCES_AT].view(_HEAD)["last_given"][0, : len(tunables)]
    last_given[:] = [tunable.value for tunable in tunables]
    return Controller(info, library_entry(), memory, preview, can_warm_up=False, last_given=last_given)


def library_entry() -> int:
    """The address of the kernel through which the ECU calls a C library."""
    return address_of(_step_library)


def _step_library(memory: Any, inputs: Any, outputs: Any) -> int:
    m = view(memory, 1, _HEAD)[0]
    tunables_at, count = SENSORS_AT + m.sensors, m.references * m.preview
    given = view(inputs, tunables_at + m.tunables + count, np.float64)
    results = view(outputs, m.actuators + m.diagnostics, np.float64)
    references = view(memory, _REFERENCES_AT + count, np.float64)[_REFERENCES_AT:]
    for i in range(m.tunables):
        if given[tunables_at + i] != m.last_given[i]:
            m.last_given[i] = given[tunables_at + i]
            call(m.memcpy, m.tunable_addresses[i], given[tunables_at + i :], 8, 0, 0, 0)
    for i in range(m.references):
        for ahead in range(m.preview):
            references[ahead * m.references + i] = given[tunables_at + m.tunables + i * m.preview + ahead]
    code = call(m.step_address, int(given[TICK]), given[SENSORS_AT:], references, results, 0, 0)
    for i in range(m.diagnostics):
        call(m.memcpy, results[m.actuators + i :], m.diagnostic_addresses[i], 8, 0, 0, 0)
    return code
