"""A scenario's ``[reference.NAME]`` table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from coldloop._scenario.references.log_keys import LogKeys
from coldloop._scenario.tables import Number


class Reference(LogKeys):
    points: Annotated[list[tuple[Number, Number]], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.file is not None:
            if self.points is not None:
                raise ValueError("has both points and a file; keep one")
            if self.column is None:
                raise ValueError('has a file but no column; add column = "NAME" and time = "NAME"')
        elif stray := sorted(self.model_dump(exclude_none=True).keys() - {"points", "unit"}):
            raise ValueError(f'has {stray[0]} but no file; add file = "PATH" or remove it')
        elif self.points is None and self.unit is not None:
            raise ValueError("has a unit but neither points nor a file; add one of them")
        return self
