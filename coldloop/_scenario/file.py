"""Reads a scenario from TOML and overrides."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from coldloop._scenario.engine import EngineScenario
from coldloop._scenario.keys import normalised, override
from coldloop._scenario.problems import Origin, describe
from coldloop._scenario.schema import SCENARIO_FORMAT, OwnScenario, Scenario
from loop_base.errors import InputError
from loop_base.text import read_text

MAX_SCENARIO_MB = 16
_MAX_PROBLEMS = 10
_SET = "--set "


def parse_assignments(assignments: Iterable[str]) -> dict[str, object]:
    """Read ``KEY=VALUE`` texts, where a value is TOML or else a bare string."""
    overrides: dict[str, object] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not all(key.strip().split(".")):
            raise InputError(f"--set {assignment!r}: write KEY=VALUE, such as run.duration_s=10.")
        overrides.pop(key.strip(), None)
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key.strip()] = text.strip()
    return overrides


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in any usual encoding."""
    text = read_text(path, MAX_SCENARIO_MB, every_word_counts=True)
    try:
        return tomllib.loads(text.replace("\u00a0", " "))
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}. Write numbers with a decimal point, text in straight "
            "quotes, Windows paths in 'single quotes', and true or false in lower case."
        ) from None


def load_scenario(path: Path | None, overrides: Mapping[str, object]) -> Scenario:
    """Return the scenario that a file, or the defaults, and the overrides make."""
    return scenario_of({} if path is None else read_toml(path), path, overrides, _SET)


def scenario_of(
    read: Mapping[str, Any], path: Path | None, overrides: Mapping[str, object], overrider: str
) -> Scenario:
    """As `load_scenario`, for a file that has been read."""
    data = normalised(read, f"{path}: ")
    if isinstance(version := data.get("format"), int) and version > SCENARIO_FORMAT:
        raise InputError(f"{path}: has format {version}, which is newer than this coldloop. Upgrade it.")
    if path is not None and isinstance(data.setdefault("run", {}), dict):
        data["run"].setdefault("name", path.stem.encode(errors="replace").decode()[:200])
    for key, value in overrides.items():
        override(data, key, value, overrides, overrider)
    is_own = isinstance(plant := data.get("plant"), dict) and bool(plant.keys() & {"model", "sensors", "actuators"})
    root: type[Scenario] = OwnScenario if is_own else EngineScenario
    if is_own and isinstance(data.setdefault("run", {}), dict):
        data["run"].setdefault("name", "run")
    origin = Origin(path, frozenset(key.lower() for key in overrides), overrider)
    try:
        return root.model_validate(data).coming_from(origin)
    except ValidationError as error:
        problems = (origin.sentence(*describe(details, root)) for details in error.errors()[:_MAX_PROBLEMS])
        raise InputError("\n".join(problems)) from None
