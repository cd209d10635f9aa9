"""Reads a scenario from TOML and overrides."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from coldloop._base.errors import InputError
from coldloop._base.text import read_text
from coldloop._scenario.engine import EngineScenario
from coldloop._scenario.extends import with_bases
from coldloop._scenario.keys import check_depth, normalised
from coldloop._scenario.overrides import apply_overrides
from coldloop._scenario.problems import Origin, describe
from coldloop._scenario.schema import SCENARIO_FORMAT, Scenario, UserScenario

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
        try:
            (value,) = tomllib.loads(f"value = {text}").values()
        except (ValueError, RecursionError):
            value = text.strip()
        check_depth(value, _SET, (key := key.strip(),))
        overrides.pop(key, None)
        overrides[key] = value
    return overrides


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in any usual encoding."""
    text = read_text(path, MAX_SCENARIO_MB, every_word_counts=True)
    try:
        tables = tomllib.loads(text.replace("\u00a0", " "))
    except RecursionError:
        raise InputError(f"{path}: is nested too deep to be read. Check its dots and brackets.") from None
    except ValueError as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}. Write numbers with a decimal point, text in straight "
            "quotes, Windows paths in 'single quotes', and true or false in lower case."
        ) from None
    check_depth(tables, f"{path}: ")
    return tables


def load_scenario(path: Path | None, overrides: Mapping[str, object]) -> Scenario:
    """Return the scenario that a file, or the defaults, and the overrides make."""
    return scenario_of({} if path is None else read_toml(path), path, overrides, _SET)


def scenario_of(
    read: Mapping[str, Any], path: Path | None, overrides: Mapping[str, object], overrider: str
) -> Scenario:
    """As `load_scenario`, for a file that has been read."""
    data, files = with_bases(normalised(read, "" if path is None else f"{path}: "), path, read_toml)
    origin = Origin(path, *apply_overrides(data, overrides, overrider), overrider, files)
    if isinstance(version := data.get("format"), int) and version > SCENARIO_FORMAT:
        raise InputError(origin.sentence("format", f"is {version}, which is newer than this coldloop. Upgrade it."))
    if path is not None and isinstance(data.setdefault("run", {}), dict):
        data["run"].setdefault("name", path.stem.encode(errors="replace").decode()[:200])
    is_users = isinstance(plant := data.get("plant"), dict) and bool(plant.keys() & {"model", "sensors", "actuators"})
    root: type[Scenario] = UserScenario if is_users else EngineScenario
    if is_users and isinstance(data.setdefault("run", {}), dict):
        data["run"].setdefault("name", "run")
    try:
        return root.model_validate(data).coming_from(origin)
    except ValidationError as error:
        problems = (origin.sentence(*describe(details, root)) for details in error.errors()[:_MAX_PROBLEMS])
        raise InputError("\n".join(problems)) from None
