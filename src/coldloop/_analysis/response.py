"""The fit's kernel. It stands apart because an edit of anything that its module imports recompiles every kernel."""

import math

from coldloop._base.arrays import Floats
from coldloop._base.jit import kernel


@kernel
def respond(input_times_s: Floats, inputs: Floats, times_s: Floats, time_constant_s: float, out: Floats) -> None:
    """The exact response of ``1 / (τ s + 1)`` to the changes of a held input, at rising times."""
    state, k = 0.0, 0
    for i in range(len(times_s)):
        while k + 1 < len(inputs) and input_times_s[k + 1] <= times_s[i]:
            level = inputs[k] - inputs[0]
            state = level + (state - level) * math.exp((input_times_s[k] - input_times_s[k + 1]) / time_constant_s)
            k += 1
        level = inputs[k] - inputs[0]
        out[i] = level + (state - level) * math.exp(min(input_times_s[k] - times_s[i], 0.0) / time_constant_s)
