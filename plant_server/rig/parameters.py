"""The plant's parameters that a run records and a script may set, and their columns."""

import math
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import count

from coldloop._base.names import as_column
from coldloop._models.block import MAX_RECORDED_PARAMETERS
from coldloop.plant_server.plant import Plant
from coldloop.protocol.messages import Column, Tunable

_as_column = lru_cache(1024)(as_column)  # A sweep asks the same for every case.


def parameter_columns(own_names: Collection[str], others: Iterable[str]) -> list[str]:
    """For each parameter, a name that no other column has."""
    taken, columns = {name.lower() for name in others} if own_names else set(), []
    for plain in map(_as_column, own_names):
        names = (plain if n == 0 else f"plant_{plain}" + f"_{n}" * (n > 1) for n in count())
        columns.append(next(name for name in names if name.lower() not in taken))
        taken.add(columns[-1].lower())
    return columns


def recorded_parameters(
    plant: Plant, others: Mapping[str, Sequence[Column]], stimulated: Collection[int]
) -> dict[str, Tunable]:
    """Return them by the plant's own names. One that a stimulus drives has that one's column instead."""
    values = {
        given.name: float(plant.first_parameters[plant.parameter_indices[given.name]]) for given in plant.tunables
    }
    free = (given for given in plant.tunables if plant.parameter_indices[given.name] not in stimulated)
    recorded = [given for given in free if math.isfinite(values[given.name])][:MAX_RECORDED_PARAMETERS]
    taken, found = (column.name for block in others.values() for column in block), dict[str, Tunable]()
    for given, name in zip(recorded, parameter_columns([given.name for given in recorded], taken), strict=True):
        low, high = max(given.low, -sys.float_info.max), min(given.high, sys.float_info.max)
        found[given.name] = Tunable(
            name=name, label=given.name[-100:], value=values[given.name], low=low, high=high, integer=given.is_whole
        )
    return found
