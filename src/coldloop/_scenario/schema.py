"""What any scenario may hold, with its defaults and limits. docs/scenarios.md explains each key."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from coldloop._base.errors import InputError
from coldloop._base.names import name_finder
from coldloop._models.exported.description import BindingError
from coldloop._scenario import tables
from coldloop._scenario.problems import Origin
from coldloop._scenario.references.table import ReferenceTable, StimulusTable
from coldloop._scenario.user_tables import UserController, UserPlant
from coldloop.adc.table import MIN_BITS, USUAL_BITS, Sparse
from coldloop.plant_server.plan import FaultKind, LatePolicy
from coldloop.protocol.messages import Transport

SCENARIO_FORMAT = 1
MAX_TICKS, MAX_FAULTS, MAX_STIMULI = 5_000_000, 1024, 1024


def path_in(folder: Path, file: str) -> Path:
    """A scenario's path, which may be from the home folder, or be written as on Windows."""
    path = folder / (Path.home() / file[2:] if file.startswith("~/") else file)
    return path if os.path.exists(path) else folder / file.replace("\\", "/")  # noqa: PTH110


class RunTable(tables.Table):
    name: Annotated[str, Field(max_length=200)] = "cold start"
    duration_s: Annotated[tables.Number, Field(gt=0, le=tables.MAX_DURATION_S)] = 40.0
    tick_s: Annotated[tables.Number, Field(ge=tables.MIN_TICK_S, le=tables.MAX_TICK_S)] = 0.02
    seed: Annotated[tables.Whole, Field(ge=0, lt=2**63)] = 0
    settle_s: Annotated[tables.Number, Field(ge=0)] = 5.0
    command_delay_steps: Annotated[tables.Whole, Field(ge=0, le=1000)] = 1


class Adc(tables.Table):
    bits: Annotated[tables.Whole, Field(ge=MIN_BITS, le=USUAL_BITS)] = USUAL_BITS


class Network(tables.Table):
    delay_s: tables.Delay = 0.0
    jitter_s: tables.Delay = 0.0
    loss: tables.Share = 0.0


class Link(tables.Table, Sparse):
    optional_keys = ("transport",)

    transport: Annotated[Transport, tables.ANY_CASE] = "zeromq"
    timeout_s: Annotated[tables.Number, Field(ge=0.5, le=3600)] = 5.0
    max_command_age_s: Annotated[tables.Number, Field(gt=0, le=1)] = 0.25
    late: Annotated[LatePolicy, tables.ANY_CASE] = "hold"
    late_limit_ticks: Annotated[tables.Whole, Field(ge=1, le=MAX_TICKS)] = 5
    safe: dict[str, tables.Level] = Field(default_factory=dict)


class FaultTable(tables.Table):
    kind: Annotated[FaultKind, tables.ANY_CASE]
    start_s: tables.Instant = 0.0
    end_s: tables.Instant | None = None
    enabled: bool = True
    direction: Annotated[Literal["both", "sensors", "commands"], tables.ANY_CASE] | None = None
    delay_s: tables.Instant | None = None
    jitter_s: tables.Delay | None = None
    time_constant_s: Annotated[tables.Number, Field(gt=0, le=1e6)] | None = None
    probability: tables.Share | None = None
    length_ticks: Annotated[tables.Whole, Field(ge=1, le=1000)] | None = None
    signal: str | None = None
    parameter: str | None = None
    sigma: Annotated[tables.Number, Field(ge=0)] | None = None
    value: tables.Number | None = None


class Scenario(tables.Table, Sparse):
    """What the user asks for: a file, its bases and its overrides, with every default filled in."""

    optional_keys = ("stimulus",)

    format: Annotated[tables.Whole, Field(ge=1)] = SCENARIO_FORMAT
    run: RunTable = Field(default_factory=RunTable)
    adc: Adc = Field(default_factory=Adc)
    plant: tables.PlantTable
    controller: UserController
    network: Network = Field(default_factory=Network)
    link: Link = Field(default_factory=Link)
    faults: Annotated[dict[str, FaultTable], tables.at_most(MAX_FAULTS, "faults")] = Field(default_factory=dict)
    reference: dict[str, ReferenceTable] = Field(default_factory=dict)
    stimulus: Annotated[dict[str, StimulusTable], tables.at_most(MAX_STIMULI, "stimuli")] = Field(default_factory=dict)
    requirements: dict[str, Any] = Field(default_factory=dict)

    _origin: Origin = Origin()

    def coming_from(self, origin: Origin) -> Self:
        """Note where its keys came from, for `error` and `locate`."""
        self._origin = origin
        return self

    @property
    def origin(self) -> Origin:
        """Where its keys came from."""
        return self._origin

    def error(self, key: str, problem: str) -> InputError:
        """Return an error that names the key and its origin."""
        return InputError(self._origin.sentence(key, problem))

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the origin of a key that turns out not to fit a model."""
        try:
            yield
        except BindingError as error:
            raise self.error(error.key, error.problem) from None

    def locate(self, key: str, file: str) -> Path:
        """A path is relative to the file in which it stands, if any, and else to the working folder."""
        source = None if self._origin.is_overridden(key) else self._origin.file_of(key)
        return path_in(source.parent if source else Path(), file)

    @property
    def ticks(self) -> int:
        """How many ticks cover the duration."""
        return max(-(-tables.nanoseconds(self.run.duration_s) // tables.nanoseconds(self.run.tick_s)), 1)

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if "step_s" not in self.plant.model_fields_set and self.run.tick_s <= self.plant.step_s:
            # A command waits for the next step, which would make it a whole tick late.
            self.plant.step_s = self.run.tick_s / 10
        tick_s, step_s = self.run.tick_s, self.plant.step_s
        steps, rest = divmod(tables.nanoseconds(tick_s), tables.nanoseconds(step_s))
        if rest or not 1 <= steps <= tables.MAX_STEPS_PER_TICK:
            raise ValueError(
                f"run.tick_s ({tick_s:g}) must be a whole number, from 1 to {tables.MAX_STEPS_PER_TICK}, of "
                f"plant.step_s ({step_s:g}). Try plant.step_s = {tick_s / 20:g}"
            )
        if self.ticks > MAX_TICKS:
            raise ValueError(f"the run has {self.ticks:,} ticks, over {MAX_TICKS:,}. Shorten run.duration_s")
        return self

    def _spell_as(self, references: Collection[str], actuators: Collection[str]) -> None:
        """Spell the keys that stand for the plant's signals as the plant does."""
        for table, known in (
            (self.reference, references),
            (self.controller.excite, actuators),
            (self.link.safe, actuators),
        ):
            _respell(table, known)


def _respell(table: dict[str, Any], known: Collection[str]) -> None:
    find = name_finder(known if table else ())
    for name in list(table):
        if (found := find(name) or name) != name and found in table:
            raise ValueError(f"{name} and {found} are one signal. Keep one")
        table[found] = table.pop(name)


class UserScenario(Scenario):
    plant: UserPlant
    controller: UserController = Field(default_factory=UserController)

    @model_validator(mode="before")
    @classmethod
    def _with_user_defaults(cls, data: Any) -> Any:
        """A boolean may be stepped or stuck at true; and a long tick gets a longer step."""
        faults, plant, run = (data.get(key) for key in ("faults", "plant", "run"))
        for fault in faults.values() if isinstance(faults, dict) else ():
            if (
                isinstance(fault, dict)
                and isinstance(fault.get("value"), bool)
                and fault.get("kind") in ("step", "stuck")
            ):
                fault["value"] = float(fault["value"])
        tick_s = run.get("tick_s") if isinstance(run, dict) else None
        if (
            isinstance(plant, dict)
            and isinstance(tick_s, int | float)
            and tables.MAX_REALTIME_TICK_S < tick_s <= tables.MAX_TICK_S
        ):
            plant.setdefault("step_s", tick_s / 100)
        return data

    @model_validator(mode="after")
    def _names_its_signals(self) -> Self:
        self._spell_as([*self.plant.sensors, *self.plant.outputs], self.plant.actuators)
        return self
