"""What every table of a scenario or a sweep is made of: its kinds of value, and their limits."""

from typing import Annotated

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

MAX_STEPS_PER_TICK = 2000
MIN_TICK_S, MIN_REALTIME_TICK_S = 1e-5, 2e-4
MAX_TICK_S, MAX_REALTIME_TICK_S, MAX_DURATION_S = 3600, 1, 1e9


def _no_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("should be a number, not true or false")
    return value


Number = Annotated[float, BeforeValidator(_no_truth_value)]
Whole = Annotated[int, BeforeValidator(_no_truth_value)]
#: Annotates a choice among words, so that its letter case does not matter.
ANY_CASE = BeforeValidator(lambda value: value.strip().lower() if isinstance(value, str) else value)
Step = Annotated[Number, Field(ge=1e-6, le=1)]
Delay = Annotated[Number, Field(ge=0, le=2)]
Share = Annotated[Number, Field(ge=0, le=1)]
Instant = Annotated[Number, Field(ge=0, le=MAX_DURATION_S)]
#: A level of a user's signal, which may be a boolean.
Level = Annotated[float, BeforeValidator(lambda value: float(value) if isinstance(value, bool) else value)]


def at_most(limit: int, what: str) -> BeforeValidator:
    """Annotates a table of named entries. One with too many is refused before any of them is read."""

    def check(table: object) -> object:
        if isinstance(table, dict) and len(table) > limit:
            raise ValueError(f"has {len(table):,} {what}, over the limit of {limit:,}, so remove some")
        return table

    return BeforeValidator(check)


def suits_real_time(tick_s: float) -> bool:
    """Whether a real-time run may have this tick."""
    return MIN_REALTIME_TICK_S <= tick_s <= MAX_REALTIME_TICK_S


def nanoseconds(seconds: float) -> int:
    """All timing is done in whole nanoseconds, so that no rounding builds up."""
    return round(seconds * 1e9)


class Table(BaseModel):
    """A TOML table in which an unknown key is an error."""

    model_config = ConfigDict(
        extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True, defer_build=True, protected_namespaces=()
    )


class PlantTable(Table):
    step_s: Step = 0.001
