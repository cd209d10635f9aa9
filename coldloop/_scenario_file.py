"""Reads a scenario from TOML and overrides, and says what is wrong with it in the user's terms."""

import tomllib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from coldloop._scenario import SCENARIO_FORMAT, EngineScenario, OwnScenario, Scenario
from coldloop._scenario_keys import normalised, override
from loop_base.errors import InputError, suggest
from loop_base.text import read_text

MAX_SCENARIO_MB = 16
_MAX_PROBLEMS = 10
_SET = "--set "


@dataclass(frozen=True)
class Source:
    """A valid scenario, and where its keys came from."""

    scenario: Scenario
    path: Path | None
    overridden: frozenset[str]
    #: What to put before an overridden key in a message.
    overrider: str

    @property
    def is_one_of_many(self) -> bool:
        """Whether it is a case of a sweep."""
        return self.overrider != _SET

    def error(self, key: str, problem: str) -> InputError:
        """Return an error that names the key and its origin."""
        return InputError(f"{_origin(self.path, self.overridden, self.overrider, key)}{key}: {problem}")

    def locate(self, key: str, file: str) -> Path:
        """A path is relative to the scenario file if it stands there, else to the working folder."""
        base = Path() if self.path is None or _is_overridden(self.overridden, key) else self.path.parent
        path = base / (Path.home() / file[2:] if file.startswith("~/") else file)
        return path if path.exists() else base / file.replace("\\", "/")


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


def load_scenario(path: Path | None, overrides: Mapping[str, object]) -> Source:
    """Return the scenario that a file, or the defaults, and the overrides make."""
    return scenario_of({} if path is None else read_toml(path), path, overrides, _SET)


def scenario_of(read: Mapping[str, Any], path: Path | None, overrides: Mapping[str, object], overrider: str) -> Source:
    """As `load_scenario`, for a file that has been read."""
    data = normalised(read, f"{path}: ")
    if isinstance(version := data.get("format"), int) and version > SCENARIO_FORMAT:
        raise InputError(f"{path}: has format {version}, which is newer than this coldloop. Upgrade it.")
    if path is not None and isinstance(data.setdefault("run", {}), dict):
        data["run"].setdefault("name", path.stem.encode(errors="replace").decode()[:200])
    for key, value in overrides.items():
        override(data, key, value, overrides, overrider)
    overridden = frozenset(key.lower() for key in overrides)
    is_own = isinstance(plant := data.get("plant"), dict) and bool(plant.keys() & {"model", "sensors", "actuators"})
    root = OwnScenario if is_own else EngineScenario
    if is_own and isinstance(data.setdefault("run", {}), dict):
        data["run"].setdefault("name", "run")
    try:
        return Source(root.model_validate(data), path, overridden, overrider)
    except ValidationError as error:
        problems = [describe(details, root) for details in error.errors()[:_MAX_PROBLEMS]]
        lines = (f"{_origin(path, overridden, overrider, key)}{key}{': ' * bool(key)}{text}" for key, text in problems)
        raise InputError("\n".join(lines)) from None


def _is_overridden(overridden: frozenset[str], key: str) -> bool:
    key = key.lower()
    return any(f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}.") for other in overridden)


def _origin(path: Path | None, overridden: frozenset[str], overrider: str, key: str) -> str:
    if _is_overridden(overridden, key):
        return overrider
    return "" if path is None else f"{path}: "


def describe(details: ErrorDetails, root: type[BaseModel]) -> tuple[str, str]:
    """Turn one of Pydantic's errors into a dotted key and a sentence."""
    location, kind = details["loc"], details["type"]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    if kind == "extra_forbidden":
        word = str(location[-1])
        elsewhere = [path for path in _all_keys(root) if path.endswith(f".{word}")]
        if len(elsewhere) == 1:
            return key, f"unknown key. Did you mean {elsewhere[0]!r}?"
        return key, f"unknown key. {suggest(word, _table_at(root, location[:-1]).model_fields)}"
    if kind == "value_error":
        return key, f"{details['ctx']['error']}."
    if kind == "model_type":
        keys = ", ".join(_table_at(root, location).model_fields)
        return key, f"is a table, not a value. Set one of its keys: {keys}."
    if "points" in location and kind in ("missing", "too_long", "too_short", "tuple_type", "list_type"):
        return key, "write points as [[time_s, value], ...], with decimal points."
    if location[-1:] == ("[key]",):
        return key.removesuffix(".[key]"), "name it with letters, digits and _. Give the model's own name as variable."
    if kind == "missing":
        return key, "is missing. Add it."
    return key, f"{details['msg'].removeprefix('Input ')}, not {repr(details['input'])[:60]}."


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)


def _table_at(model: type[BaseModel], location: Sequence[int | str]) -> type[BaseModel]:
    for part in location:
        if field := model.model_fields.get(str(part)):
            model = _model_in(field.annotation) or model
    return model


def _all_keys(model: type[BaseModel], prefix: str = "") -> Iterable[str]:
    for name, field in model.model_fields.items():
        yield prefix + name
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            yield from _all_keys(field.annotation, f"{prefix}{name}.")
