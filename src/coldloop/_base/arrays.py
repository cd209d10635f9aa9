"""Names for the array types that the kernels share."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Bytes: TypeAlias = NDArray[np.uint8]
#: A bit for each signal.
Masks: TypeAlias = NDArray[np.uint32]
#: A structured array, or one element of it, whose fields a kernel reads by name.
Record: TypeAlias = Any
#: A tick, step or time that never comes. It leaves room in 64 bits to add to it.
NEVER = 2**62


def doubles(*names: str) -> list[tuple[str, str]]:
    """Fields for a dtype, each one double."""
    return [(name, "f8") for name in names]


def record(dtype: np.dtype[np.void], **fields: object) -> Record:
    """Return a structured array of one element, zero but for the given fields."""
    array = np.zeros(1, dtype)
    for name, value in fields.items():
        array[name] = value
    return array
