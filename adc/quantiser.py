"""The saturating quantiser and its inverse."""

import math
from collections.abc import Sequence

import numpy as np

from coldloop._base.arrays import Floats, Record, Words, doubles
from coldloop._base.jit import kernel
from coldloop.adc.table import Signal

#: ``top`` is the largest word that the bits hold, and ``last`` the word for ``high``.
_SCALE = np.dtype(doubles("low", "high", "span", "top", "last", "is_whole"))


def scales_of(signals: Sequence[Signal]) -> Record:
    """Return the signals' ranges in the form that the kernels take."""
    rows = [(s.low, s.high, s.span, s.top, *((s.top, 0) if s.type == "real" else (s.high - s.low, 1))) for s in signals]
    return np.array(rows, _SCALE)


@kernel
def quantise(scales: Record, values: Floats, words: Words) -> int:
    """Round each value to the nearest word. Return a bit for each that was out of range; NaN reads low."""
    saturated = 0
    for i in range(len(scales)):
        scale, value = scales[i], values[i]
        if scale.low <= value <= scale.high:
            words[i] = math.floor((value - scale.low) / scale.span * scale.top + 0.5)
        else:
            words[i] = scale.last if value > scale.high else 0
            saturated |= 1 << min(i, 62)
    return saturated


@kernel
def dequantise(scales: Record, words: Words | Floats, values: Floats) -> bool:
    """Write the value that each word stands for. Return whether every word fits its signal's bits."""
    valid = True
    for i in range(len(scales)):
        scale = scales[i]
        values[i] = scale.low + min(float(words[i]), scale.last) / scale.top * scale.span
        valid = valid and words[i] <= scale.top
    return valid
