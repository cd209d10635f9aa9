"""The plant's parameters that a script may set, and the columns that record them."""

import math
import sys
from collections.abc import Mapping, Sequence
from itertools import count

from loop_base.names import as_column
from plant_server.plant import Plant
from protocol.messages import Column, Tunable
from user_models.block import MAX_SCRIPTED_PARAMETERS


def scripted_parameters(plant: Plant, others: Mapping[str, Sequence[Column]]) -> dict[str, Tunable]:
    """Return them by the plant's own names. Each gets a column's name that none of the other blocks has."""
    taken, found = {column.name.lower() for block in others.values() for column in block}, dict[str, Tunable]()
    for given in plant.tunables:
        value, plain = float(plant.parameters[plant.parameter_indices[given.name]]), as_column(given.name)
        if not math.isfinite(value) or len(found) == MAX_SCRIPTED_PARAMETERS:
            continue
        names = (plain if n == 0 else f"plant_{plain}" + f"_{n}" * (n > 1) for n in count())
        taken.add((name := next(name for name in names if name.lower() not in taken)).lower())
        low, high = max(given.low, -sys.float_info.max), min(given.high, sys.float_info.max)
        found[given.name] = Tunable(
            name=name, label=given.name[-100:], value=value, low=low, high=high, integer=given.is_whole
        )
    return found
