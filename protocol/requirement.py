"""A requirement, as the plant passes it to the monitor and a recording holds it."""

from adc.table import Data


class Requirement(Data):
    """Limits, both inclusive, on the figure at a dotted path of the summary; or, under any name, on a signal."""

    path: str
    min: float | None = None
    max: float | None = None
    #: A column, less another if one is named, at every tick from the start to the end.
    signal: str | None = None
    minus: str | None = None
    start_s: float | None = None
    end_s: float | None = None
    #: Whether to pass over the ticks whose answer never came. Without it, a blank breaks the limit.
    answered_only: bool | None = None
    #: Whether the user never wrote it. It then applies only to a run that lasts until its figures begin to count.
    implied: bool | None = None
