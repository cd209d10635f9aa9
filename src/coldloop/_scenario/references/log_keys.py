"""The keys with which a reference names a log, and says how to read it."""

from typing import Annotated, Literal

from pydantic import Field

from coldloop._scenario.tables import Number, Table, Whole


class LogKeys(Table):
    file: str | None = None
    time: str | None = None
    column: str | None = None
    unit: str | None = None
    start_s: Number | None = None
    time_unit: str | None = None
    decimal: Literal[".", ","] | None = None
    period_s: Annotated[Number, Field(gt=0)] | None = None
    lap: Annotated[Whole, Field(ge=1)] | None = None
    sheet: str | None = None
    name_column: str | None = None
