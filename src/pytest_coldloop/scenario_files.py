"""A scenario file as a test: it runs to its end, and must meet its requirements."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest


class ScenarioFile(pytest.File):
    """Has one test."""

    def collect(self) -> Iterator[pytest.Item]:
        """Nothing is read until the test runs."""

        def test(start_run: Callable[..., Any]) -> None:
            __tracebackhide__ = True
            summary = start_run(self.path).finish().summary
            if summary["status"] == "passed" and not any(verdict["met"] for verdict in summary["requirements"]):
                from coldloop._results.wording import caveat_of

                pytest.skip(f"{caveat_of(summary)} ({self.path.name})")

        yield _ScenarioTest.from_parent(self, name=self.path.stem, callobj=test)


class _ScenarioTest(pytest.Function):
    def reportinfo(self) -> tuple[Path, int, str]:
        return self.path, 0, self.name
