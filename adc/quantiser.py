"""The saturating quantiser and its inverse. A word is held as a double, whatever its width on the wire."""

import math
from collections.abc import Sequence

import numpy as np

from coldloop._base.arrays import Floats, Masks, Record, doubles
from coldloop._base.jit import inner, kernel
from coldloop.adc.table import MASK_BITS, Signal

#: ``top`` is the largest word that the bits hold, and ``last`` the word for ``high``. No resolution is 0.
_SCALE = np.dtype(
    doubles("low", "high", "span", "top", "last", "resolution", "first_count")
    + [(name, "i8") for name in ("is_float", "is_whole", "period_ticks", "held_period")]
    + doubles("held")
)


def scales_of(signals: Sequence[Signal]) -> Record:
    """Return the signals' converters in the form that the kernels take."""
    ranges = ((s.low, s.high, s.span, s.top, s.last, s.resolution or 0, s.first_count) for s in signals)
    kinds = ((s.type == "float", s.is_whole, s.period_ticks, -1, 0) for s in signals)
    return np.array([numbers + kind for numbers, kind in zip(ranges, kinds, strict=True)], _SCALE)


@inner
def sample_and_hold(scales: Record, tick: int, values: Floats) -> None:
    """A signal with a period of its own keeps the first value that it had in that period."""
    for i in range(len(scales)):
        scale = scales[i]
        if scale.period_ticks > 1:
            if scale.held_period != tick // scale.period_ticks:
                scale.held_period, scale.held = tick // scale.period_ticks, values[i]
            values[i] = scale.held


@kernel
def quantise(scales: Record, values: Floats, words: Floats, saturated: Masks, counted: int) -> None:
    """Round each value to the nearest word; NaN reads low. Of the first ``counted``, mark those out of range."""
    for i in range(len(saturated)):
        saturated[i] = 0
    for i in range(len(scales)):
        scale, value = scales[i], values[i]
        if not scale.low <= value <= scale.high:
            value = scale.high if value > scale.high else scale.low
            if i < counted:
                saturated[i // MASK_BITS] |= 1 << i % MASK_BITS
        if scale.is_float:
            words[i] = value
        elif scale.resolution:
            words[i] = math.floor(value / scale.resolution - scale.first_count + 0.5)
        else:
            words[i] = math.floor((value - scale.low) / scale.span * scale.top + 0.5)


@kernel
def dequantise(scales: Record, words: Floats, values: Floats) -> bool:
    """Write the value that each word stands for. Return whether every word fits its signal."""
    valid = True
    for i in range(len(scales)):
        scale, word = scales[i], words[i]
        if scale.is_float:
            values[i], valid = word, valid and scale.low <= word <= scale.high
        elif scale.resolution:
            values[i] = min(max((scale.first_count + word) * scale.resolution, scale.low), scale.high)
            valid = valid and word <= scale.last
        else:
            values[i] = scale.low + min(word, scale.last) / scale.top * scale.span
            valid = valid and word <= scale.top
    return valid
