"""The keys with which a reference names a log, and says how to read it."""

from typing import Literal

from coldloop._scenario.tables import Number, Table


class LogKeys(Table):
    file: str | None = None
    time: str | None = None
    column: str | None = None
    unit: str | None = None
    start_s: Number | None = None
    time_unit: str | None = None
    decimal: Literal[".", ","] | None = None
