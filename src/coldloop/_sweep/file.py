"""A sweep's file, and the cases that it stands for. Each case follows from its number alone."""

import hashlib
import json
import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError
from pydantic_core import to_json

from coldloop._base.errors import InputError
from coldloop._base.names import find_name
from coldloop._models.kinds import file_of
from coldloop._run.job import Job
from coldloop._scenario.file import read_toml, scenario_of
from coldloop._scenario.keys import normalised, spelt_path
from coldloop._scenario.paths import found_in
from coldloop._scenario.planning import plan_run
from coldloop._scenario.problems import describe
from coldloop._scenario.references.resolve import ReferenceCache
from coldloop._scenario.tables import Number, Table, Whole
from coldloop.ecu_client.choice import located_controller

SWEEP_FORMAT = 1
MAX_CASES = 10_000_000


class _File(Table):
    format: Annotated[Whole, Field(ge=1, le=SWEEP_FORMAT)] = SWEEP_FORMAT
    scenario: str | None = None
    controller: str | None = None
    samples: Annotated[Whole, Field(ge=1)] | None = None
    seed: Whole = 0
    timeout_s: Annotated[Number, Field(gt=0, le=1e7)] = 600.0
    set: dict[str, Any] = Field(default_factory=dict)
    grid: dict[str, Any] = Field(default_factory=dict)
    random: dict[str, Any] = Field(default_factory=dict)


class Draw(Table):
    """How a key is drawn. Exactly one is given."""

    uniform: tuple[Number, Number] | None = None
    normal: tuple[Number, Annotated[Number, Field(ge=0)]] | None = None
    integers: tuple[Whole, Whole] | None = None
    choice: Annotated[list[Any], Field(min_length=1)] | None = None

    def draw(self, dice: random.Random) -> object:
        """Only ``random()`` is used: Python promises to keep its sequence, and no other method's."""
        share = dice.random()
        if self.uniform:
            return self.uniform[0] + share * (self.uniform[1] - self.uniform[0])
        if self.normal:
            deviate = math.sqrt(-2 * math.log(1 - share)) * math.cos(2 * math.pi * dice.random())
            return self.normal[0] + self.normal[1] * deviate
        if self.integers:
            return min(self.integers) + int(share * (max(self.integers) - min(self.integers) + 1))
        return (self.choice or [])[int(share * len(self.choice or []))]


@dataclass(frozen=True)
class Sweep:
    """Every point of the grid is run ``samples`` times, each time with its own draws."""

    name: str
    scenario_path: Path | None
    scenario: dict[str, Any]
    controller: str | None
    fixed: dict[str, Any]
    grid: dict[str, list[Any]]
    draws: dict[str, Draw]
    samples: int
    seed: int
    #: The time limit of a case that has a user's model.
    timeout_s: float
    #: What the paths in its marker are relative to.
    folder: Path
    #: A sentence for each thing in its file that has no effect.
    unused: tuple[str, ...] = ()

    @property
    def count(self) -> int:
        """How many cases there are."""
        return self.samples * math.prod(map(len, self.grid.values()))

    @property
    def keys(self) -> list[str]:
        """The scenario keys that differ between cases."""
        return [*self.grid, *self.draws]

    def values(self, case: int) -> dict[str, Any]:
        """A case's value for each key."""
        point, values = case // self.samples, {}
        for key, options in reversed(self.grid.items()):
            point, index = divmod(point, len(options))
            values[key] = options[index]
        for key, draw in self.draws.items():
            stream = key.lower() if find_name(key.lower(), self.draws) == key else key
            values[key] = draw.draw(random.Random(f"{self.seed} {case} {stream}"))
        return {key: values[key] for key in self.keys}

    def job(self, case: int, mode: str = "offline", references: ReferenceCache | None = None) -> Job:
        """Plan a case. Raise `InputError` if its values make no valid scenario."""
        values = {key: found_in(self.folder, key, value) for key, value in (self.fixed | self.values(case)).items()}
        scenario = scenario_of(self.scenario, self.scenario_path, values, f"{self.name}: ")
        job = plan_run(scenario, mode, self.controller, references)
        job.require_controller()
        return job

    def fingerprint(self, first: Job) -> str:
        """Changes with the sweep, its scenario and its models. What those go on to read is noted as cases run."""
        digest = hashlib.sha256(
            repr((self.scenario, self.fixed, self.grid, self.draws, self.samples, self.seed)).encode()
        )
        if self.scenario.keys() & set(self.keys):
            digest.update(b"merged")  # There are stored rows for which such a table replaced the scenario's.
        # Format 1 has the controller's keys in the scenario's order.
        setup = first.plan.setup.model_dump(mode="json")
        setup["controller"] = first.plan.brief.scenario["controller"] | setup["controller"]
        digest.update(to_json(setup))
        for spec in (self.controller, first.user_plant):
            if spec and (path := Path(str(spec).split(":")[0])).is_file():
                digest.update(path.read_bytes())
        return digest.hexdigest()


def read_sweep(path: Path) -> Sweep:
    """Read a sweep. Paths in it are relative to it."""
    try:
        file = _File.model_validate(_lower_keys(read_toml(path), path))
    except ValidationError as error:
        raise InputError("{}: {}: {}".format(path, *describe(error.errors()[0], _File))) from None
    fixed, grid, draws = _by_key(path, "set", file.set), _by_key(path, "grid", file.grid), {}
    for key, options in grid.items():
        if not isinstance(options, list) or not options:
            raise InputError(f"{path}: grid.{key}: give a list of values, such as [8, 12, 16].")
    for key, given in _by_key(path, "random", file.random, Draw.model_fields).items():
        try:
            if not isinstance(given, dict) or len(given) != 1:
                raise ValueError
            draws[key] = Draw.model_validate(_lower_keys(given, path))
        except ValueError:
            forms = "uniform = [low, high], normal = [mean, sigma], integers = [low, high] or choice = [...]"
            raise InputError(f"{path}: random.{key}: give a table with one of {forms}.") from None
    if not grid and not draws:
        raise InputError(f"{path}: varies nothing. Add a [grid] or a [random] table.")
    if twice := grid.keys() & draws.keys():
        raise InputError(f"{path}: {twice.pop()} is under both grid and random. Keep one.")
    if bool(draws) != (file.samples is not None):
        raise InputError(f"{path}: samples and [random] go together: say how many draws to make of which keys.")

    unused = [f"set.{key} has no effect, since the sweep varies that key." for key in fixed if key in grid | draws]
    if file.seed and not draws:
        unused.append("seed has no effect without [random]. Faults have a seed of their own, run.seed.")

    folder = path.parent.resolve()
    scenario = None if file.scenario is None else folder / file.scenario
    controller = file.controller and located_controller(file.controller, folder)
    if controller and (source := file_of(controller)) and not Path(source).exists():
        controller = file.controller  # It may be in the working folder.
    sweep = Sweep(
        name=path.name,
        scenario_path=scenario,
        scenario={} if scenario is None else normalised(read_toml(scenario), f"{scenario}: "),
        controller=controller,
        fixed={key: _located(folder, key, value) for key, value in fixed.items()},
        grid={key: [_located(folder, key, value) for value in options] for key, options in grid.items()},
        draws=draws,
        samples=file.samples or 1,
        seed=file.seed,
        timeout_s=file.timeout_s,
        folder=folder,
        unused=tuple(unused),
    )
    if sweep.count > MAX_CASES:
        raise InputError(f"{path}: has {sweep.count:,} cases, over the limit of {MAX_CASES:,}. Use fewer.")
    return sweep


def cell_of(value: object) -> str:
    """A value as the table holds it. Text that a spreadsheet would take for a formula gets a quote before it."""
    if isinstance(value, str):
        text = " ".join(value.splitlines())
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if value is None else repr(value) if type(value) in (int, float) else json.dumps(value, default=str)


def _lower_keys(table: Mapping[str, Any], path: Path) -> dict[str, Any]:
    if len(lowered := {key.strip().lower(): value for key, value in table.items()}) < len(table):
        raise InputError(f"{path}: of {', '.join(table)}, one is given twice, in different case. Keep one.")
    return lowered


def _by_key(
    path: Path, name: str, table: Mapping[str, Any], ends: Mapping[str, object] | None = None
) -> dict[str, Any]:
    values = {}
    for key, value in _leaves(table, ends):
        if key in values:
            raise InputError(f"{path}: {name}.{key}: is given twice, in two spellings. Keep one.")
        values[key] = value
    return values


def _leaves(
    table: Mapping[str, Any], ends: Mapping[str, object] | None = None, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """Yield dotted keys. A table with one of the keys ``ends`` is a value."""
    for key, value in table.items():
        if isinstance(value, dict) and value and not set(map(str.lower, value)) & (ends or {}).keys():
            yield from _leaves(value, ends, f"{prefix}{key}.")
        else:
            yield ".".join(spelt_path(prefix + key)), value


def _located(folder: Path, key: str, value: Any) -> Any:
    """In the rows and the fingerprint of format 1, a file that a key of [set] or [grid] names has its whole path."""
    found = found_in(folder, key, value) if isinstance(value, str) else value
    return found if found != value and found == str(folder / value) else value
