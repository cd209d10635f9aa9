"""What an ECU announces of a user's controller: its own diagnostics and tunables, and the internal ones after them."""

from collections.abc import Sequence

from coldloop.adc.table import MAX_EXTRAS, Quantity
from coldloop.protocol.messages import EcuInfo, Tunable
from coldloop.protocol.read_back import EXACT_BITS, SET_COUNTS, read_back_name

_LONGEST_NAME = 80


def to_read_back(diagnostics: Sequence[Quantity], tunables: Sequence[Tunable]) -> dict[int, Quantity]:
    """By a tunable's index, its diagnostic: for as many as there is room for, unless the controller has that."""
    taken = {quantity.name for quantity in diagnostics}
    names = ((index, read_back_name(tunable.name)) for index, tunable in enumerate(tunables))
    fitting = [
        (index, Quantity(name=name)) for index, name in names if name not in taken and len(name) <= _LONGEST_NAME
    ]
    return dict(fitting[: max(MAX_EXTRAS - len(diagnostics), 0)])


def user_info(name: str, diagnostics: Sequence[Quantity], tunables: Sequence[Tunable]) -> EcuInfo:
    """A controller may have moved its tunable, so it must be told when that is set to the last value again."""
    counts = Tunable(name=SET_COUNTS, value=0, low=0, high=2**EXACT_BITS - 1, integer=True)
    internal = [counts] * (0 < len(tunables) < MAX_EXTRAS)
    return EcuInfo(name=name[:200], diagnostics=tuple(diagnostics), tunables=(*tunables, *internal))
