"""Lets a kernel call a block's Python code."""

import ctypes
from collections.abc import Callable
from typing import Any

from coldloop._models.block import describe_exception

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


class Callback:
    """Gives an address to a function of a list of inputs and an array of type ``outputs``.

    The function returns a fault code or None. An exception is fault 1.
    """

    def __init__(self, function: Callable[[list[float], Any], int | None], inputs: int, outputs: Any) -> None:
        self.failure = ""
        inputs_at, outputs_at = 0, 0
        given: Any = None
        wanted: Any = None

        def guarded(_memory: int, first_input: int, first_output: int) -> int:
            nonlocal inputs_at, outputs_at, given, wanted
            try:
                # Wrapping them is slow, and they seldom move.
                if first_input != inputs_at or first_output != outputs_at:
                    given = (ctypes.c_double * inputs).from_address(inputs_at := first_input)
                    wanted = outputs.from_address(outputs_at := first_output)
                return function(given[:], wanted) or 0
            except BaseException as error:  # Nothing may unwind through compiled code.
                self.failure = describe_exception(error)
                return 1

        self._entry = _ENTRY(guarded)
        self.address = ctypes.cast(self._entry, ctypes.c_void_p).value or 0
