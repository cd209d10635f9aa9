"""Finds values that a caller has changed in its own modules. A run loads its files afresh, and never sees those."""

import ast
import dis
import marshal
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, FrameType, ModuleType

import numpy as np

from coldloop._api.source_values import ANY_NAME, changed_by, imports_of, values_in
from coldloop._models.python.kind import PythonSpec
from coldloop._models.user_files import is_user_file
from coldloop._run.job import Job

_OURS = ("coldloop", "pytest_coldloop", "contextlib")
_PLAIN = (int, float, str, tuple, list, dict, np.number, np.ndarray, type(None))
_PYC_HEADER_BYTES = 16


def warn_of_changed_modules(job: Job) -> None:
    """Warn, at the caller's line, of each changed module that a model's file is or imports."""
    if any(spec.is_in_this_process for spec in job.user_models.values()):
        return
    frames = _callers(sys._getframe(1))  # With this frame among them, a cycle would keep them all, and a run's memory.
    level = next(i for i, frame in enumerate(frames) if frame.f_globals.get("__name__", "").split(".")[0] not in _OURS)
    for side, spec in job.user_models.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The run gives those of compiling the user's code.
            found = list(_changed_modules(spec, frames[level:])) if isinstance(spec, PythonSpec) else []
        for module, changes in found:
            table = "plant.parameters" if side == "plant" else "controller.settings"
            warnings.warn(
                f"The run loads the module {module} afresh from its file, so the {side} does not get what was changed "
                f"here: {'; '.join(changes)}. Pass such a value in overrides, as {table}.NAME. Or import the {side}'s "
                f"class and give that as {side}=, which takes your modules as they are.",
                stacklevel=level + 2,
            )


def _callers(frame: FrameType | None) -> list[FrameType]:
    frames = []
    while frame:
        frames.append(frame)
        frame = frame.f_back
    return frames


def _changed_modules(spec: PythonSpec, callers: list[FrameType]) -> Iterator[tuple[str, list[str]]]:
    files = ((module, getattr(module, "__dict__", {}).get("__file__")) for module in list(sys.modules.values()))
    loaded = {Path(file).resolve(): module for module, file in files if isinstance(file, str) and is_user_file(file)}
    trees = _sources_of(spec) if loaded else {}
    not_fixed = {name for tree in trees.values() for name in changed_by(tree)}
    for file, tree in trees.items():
        if (module := loaded.get(file)) is None or module.__name__ == "__main__":
            continue
        changes = {
            name: f"{module.__name__}.{name} is {repr(now)[:60]}, not {repr(value)[:60]}"
            for name, value in values_in(tree).items()
            if _differs(now := _value_of(module, name, value), value)
        }
        if not changes:
            continue
        # Where the file or the model's own code could explain a difference, the caller must be seen to set the value.
        unexplained = {name for code in _code_of(callers) for name in _assigned_by(code)}
        if ANY_NAME not in not_fixed and _is_as_imported(module, file):
            unexplained |= {name.rpartition(".")[2] for name in changes} - not_fixed
        if said := [change for name, change in changes.items() if name.rpartition(".")[2] in unexplained]:
            yield module.__name__, said


def _sources_of(spec: PythonSpec) -> dict[Path, ast.Module]:
    """The model's file, and the user's files that it imports, directly or not."""
    trees: dict[Path, ast.Module] = {}
    waiting = [Path(spec.source).resolve()] if spec.is_file else list(_files_of(spec.source, sys.path))
    folders = [str(folder) for file in waiting[-1:] for folder in _import_roots(file)] + sys.path
    while waiting:
        if (file := waiting.pop()) not in trees and file.suffix == ".py":
            with suppress(OSError, SyntaxError, ValueError, RecursionError):  # The run will say what is wrong.
                trees[file] = ast.parse(file.read_bytes())
                for dots, name in imports_of(trees[file]):
                    waiting += _files_of(name, [*map(str, file.parents[dots - 1 : dots])] if dots else folders)
    return trees


def _import_roots(file: Path) -> Iterator[Path]:
    yield file.parent
    yield from (folder.parent for folder in file.parents if (folder / "__init__.py").is_file())


def _files_of(name: str, folders: list[str]) -> Iterator[Path]:
    """The user's files that importing a dotted name would run. Nothing is imported."""
    for part in name.split("."):
        if (spec := PathFinder.find_spec(part, folders)) is None:
            # The model may itself add the folder to sys.path.
            spec = getattr(sys.modules.get(part), "__spec__", None) if name.startswith(part) else None
        if spec is None or (spec.origin and not (spec.has_location and is_user_file(spec.origin))):
            return
        if spec.origin:
            yield Path(spec.origin).resolve()
        folders = list(spec.submodule_search_locations or ())


def _value_of(module: ModuleType, name: str, default: object) -> object:
    """A class may have made something else of its attribute, such as a member of an enumeration."""
    found: object = module
    for part in name.split("."):
        found = getattr(found, "__dict__", {}).get(part, default)
    return found if isinstance(found, _PLAIN) else default


def _differs(now: object, written: object) -> bool:
    if isinstance(now, dict) and isinstance(written, dict):
        return now.keys() != written.keys() or any(_differs(now[key], written[key]) for key in now)
    if isinstance(now, list | tuple) and isinstance(written, list | tuple):
        return len(now) != len(written) or any(map(_differs, now, written))
    if not (isinstance(now, _PLAIN) and isinstance(written, _PLAIN)):
        return False
    with suppress(TypeError):
        return not np.array_equal(now, written, equal_nan=True)  # type: ignore[arg-type]
    return not np.array_equal(now, written)  # type: ignore[arg-type]


def _is_as_imported(module: ModuleType, file: Path) -> bool:
    """Python keeps no record of that. But the file may be older than this process, or agree with its bytecode."""
    with suppress(OSError, AttributeError):
        start_ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19]) + 1
        age_s = time.clock_gettime(time.CLOCK_BOOTTIME) - start_ticks / os.sysconf("SC_CLK_TCK")
        if file.stat().st_ctime < time.time() - age_s:
            return True
    with suppress(OSError, EOFError, KeyError, SyntaxError, TypeError, ValueError):
        cached = marshal.loads(Path(vars(module)["__cached__"]).read_bytes()[_PYC_HEADER_BYTES:])
        return bool(cached == compile(file.read_bytes(), file, "exec", dont_inherit=True))
    return False


def _code_of(callers: list[FrameType]) -> Iterator[CodeType]:
    """The user's code that is running, and a notebook's earlier cells."""
    for frame in callers:
        if is_user_file(frame.f_code.co_filename) or frame.f_globals.get("__name__") == "__main__":
            yield frame.f_code
    for cell in next((frame.f_globals["_ih"] for frame in callers if "_ih" in frame.f_globals), ()):
        with suppress(SyntaxError, ValueError):
            yield compile(cell, "<cell>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)


def _assigned_by(code: CodeType) -> Iterator[str]:
    """The attributes that it sets, or sets an item of; and its texts, which it may give to ``setattr``."""
    attribute = ""
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_ATTR", "STORE_ATTR"):
            attribute = instruction.argval
        if instruction.opname in ("STORE_ATTR", "STORE_SUBSCR"):
            yield attribute
    yield from (constant for constant in code.co_consts if isinstance(constant, str))
