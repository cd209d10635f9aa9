"""Prints each requirement of these files, pinned to its lower bound: ``lower_bounds.py pyproject.toml``.

Of a pyproject.toml it takes the dependencies and the extras that are for users.
"""

import sys
import tomllib
from pathlib import Path


def requirements_in(path: Path) -> list[str]:
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".toml":
        return [line for line in text.splitlines() if line and not line.startswith("#")]
    project = tomllib.loads(text)["project"]
    extras = [listed for name, listed in project["optional-dependencies"].items() if name not in ("all", "dev")]
    return [requirement for listed in (project["dependencies"], *extras) for requirement in listed]


def pinned(requirement: str) -> str:
    versions, separator, marker = requirement.partition(";")
    if ">=" not in versions:
        sys.exit(f"{requirement} has no lower bound")
    return versions.replace(">=", "==") + separator + marker


if __name__ == "__main__":
    print(*(pinned(requirement) for name in sys.argv[1:] for requirement in requirements_in(Path(name))), sep="\n")
