"""A scenario's ``[reference.NAME]`` and ``[stimulus.NAME]`` tables."""

from collections.abc import Collection
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from coldloop._scenario.tables import ANY_CASE, Instant, Level, Number, Table, Whole

#: The keys that each give a whole reference, to which a wave may be added.
SOURCES = ("points", "steps", "file")
_Frequency = Annotated[Number, Field(ge=1e-12, le=1e12)]


class _Wave(Table):
    amplitude: Annotated[Number, Field(ge=0, le=1e300)]
    mean: Number | None = None
    phase_deg: Annotated[Number, Field(ge=-360, le=360)] = 0.0
    start_s: Instant = 0.0
    end_s: Instant | None = None

    @model_validator(mode="after")
    def _has_a_length(self) -> Self:
        if self.end_s is not None and self.end_s <= self.start_s:
            raise ValueError("its end_s must be after its start_s")
        return self


class Sine(_Wave):
    frequency_hz: _Frequency


class Chirp(_Wave):
    from_hz: Annotated[Number, Field(ge=0, le=1e12)]
    to_hz: _Frequency
    sweep: Annotated[Literal["linear", "log"], ANY_CASE] = "linear"

    @model_validator(mode="after")
    def _can_be_swept(self) -> Self:
        if self.sweep == "log" and self.from_hz < 1e-12:
            raise ValueError("a logarithmic sweep cannot begin at 0 Hz; raise from_hz")
        return self


class LogKeys(Table):
    """The keys with which a reference names a log, and says how to read it."""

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


class ReferenceTable(LogKeys):
    points: Annotated[list[tuple[Number, Number]], Field(min_length=1)] | None = None
    steps: Annotated[list[tuple[Instant, Number]], Field(min_length=1)] | None = None
    sine: Sine | None = None
    chirp: Chirp | None = None

    @property
    def waves(self) -> dict[str, Sine | Chirp]:
        """The waves that it has, by their keys."""
        return {key: wave for key, wave in (("sine", self.sine), ("chirp", self.chirp)) if wave}

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        sources = ["a file" if key == "file" else key for key in SOURCES if getattr(self, key) is not None]
        sources += [f"{key}.mean" for key, wave in self.waves.items() if wave.mean is not None]
        if len(sources) > 1:
            raise ValueError(f"has both {sources[0]} and {sources[1]}; keep one")
        if self.file is not None:
            if self.column is None:
                raise ValueError('has a file but no column; add column = "NAME" and time = "NAME"')
        elif stray := [key for key in sorted(LogKeys.model_fields) if key != "unit" and getattr(self, key) is not None]:
            raise ValueError(f'has {stray[0]} but no file; add file = "PATH" or remove it')
        elif self.unit is not None and not (sources or self.waves):
            raise ValueError("has a unit but neither points nor a file; add one of them")
        return self


class StimulusTable(ReferenceTable):
    points: Annotated[list[tuple[Number, Level]], Field(min_length=1)] | None = None
    steps: Annotated[list[tuple[Instant, Level]], Field(min_length=1)] | None = None
    to: Annotated[Literal["plant", "ecu"], ANY_CASE] = "plant"
    hold: bool | None = None


def keys_of_source(table: Collection[str], new: str) -> list[str]:
    """The keys that a new source replaces: the old one, and its waves. A log has its own unit, so none is handed on."""
    kept = () if "file" in (new, *table) else ("unit",)
    return [key for key in table if key in ReferenceTable.model_fields and key not in kept and new not in table]
