"""Random numbers with no state: each is a function of a seed, a purpose and a count."""

import numpy as np

from coldloop._base.jit import inner


@inner
def _mix(x: np.uint64) -> np.uint64:
    """One round of SplitMix64."""
    x += np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@inner
def uniform(seed: int, count: int, purpose: int) -> float:
    """A number from 0 up to 1."""
    bits = _mix(_mix(_mix(np.uint64(seed)) + np.uint64(purpose)) + np.uint64(count))
    return float(bits >> np.uint64(11)) / 9007199254740992.0
