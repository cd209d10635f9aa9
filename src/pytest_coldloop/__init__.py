"""coldloop's plugin for pytest. Every suite on this Python loads this module, so it imports nothing of coldloop."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pytest

#: Other tools' suites may have a test_*.toml too. A line with one of these makes it ours, also if it is no valid TOML.
_SCENARIO_LINE = re.compile(
    rb"(?im)^[^\w\n#]*?(\[[ \t\"']*(requirements|plant|reference|stimulus|faults)[ \t\"']*([.\]\r]|$)"
    rb"|(requirements|faults)\.|(run\.)?(duration|tick|settle)_s\b)"
)
#: So does one of those tables that is written with braces or dots, above the first heading.
_TOP_LEVEL_KEY = re.compile(
    rb"(?im)^[^\w\n#]*?((requirements|plant|reference|stimulus|faults)[ \t\"']*(\.|=[ \t]*\{)"
    rb"|extends[ \t\"']*=.*\.toml|run[ \t\"']*=[ \t]*\{.*\b(duration|tick|settle)_s\b)"
)
_HEADING = re.compile(rb"(?im)^[^\w\n#]*?\[[ \t\"']*[a-z_]")


def pytest_addoption(parser: pytest.Parser) -> None:
    """Let the command line pick the mode and the ECU."""
    add = parser.getgroup("coldloop").addoption
    add(
        "--coldloop-mode",
        choices=("offline", "lockstep", "realtime"),
        help="Without it: realtime for a board or a remote ECU, and else offline.",
    )
    add("--coldloop-controller", metavar="SPEC", help="Test this controller, or serial:PORT, in place of the tests'.")
    add("--coldloop-baud", type=int, help="The rate of a board's serial line.")
    add("--coldloop-bind", metavar="tcp://HOST:PORT", help="Test the remote ECU that connects to this address.")
    add("--coldloop-key", metavar="FILE", help="With --coldloop-bind, the plant's key.")
    add("--coldloop-insecure", action="store_true", help="With --coldloop-bind, use no keys.")
    add("--coldloop-out", metavar="DIR", help="Keep the run folders here, not in pytest's temporary folder.")
    parser.addini("coldloop_controller", "The controller for tests and scenario files that name none.")
    parser.addini("coldloop_scenarios", "Patterns of the scenario files that are tests.", type="args")


def pytest_report_header(config: pytest.Config) -> list[str]:
    """Say when the tests' own controllers are not the ones that are tested."""
    if bind := config.option.coldloop_bind:
        return [f"coldloop: each run waits for a remote ECU on {bind}"]
    spec = config.option.coldloop_controller
    return [f"coldloop: {spec} is the controller of every run"] if spec else []


def pytest_collect_file(file_path: Path, parent: pytest.Collector) -> pytest.Collector | None:
    """Make a test of each scenario file that is named as one."""
    if file_path.suffix != ".toml" or not _is_scenario_test(file_path, parent):
        return None
    from pytest_coldloop.scenario_files import ScenarioFile

    return ScenarioFile.from_parent(parent, path=file_path)


# A pytest before 7 would refuse that hook's arguments, and then run no suite at all.
if not hasattr(pytest, "version_tuple"):
    del pytest_collect_file


def _is_scenario_test(path: Path, parent: pytest.Collector) -> bool:
    if patterns := parent.config.getini("coldloop_scenarios"):
        return any(map(path.match, patterns)) or parent.session.isinitpath(path)
    if not (path.match("test_*.toml") or parent.session.isinitpath(path)):
        return False
    text = path.read_bytes().replace(b"\0", b"")
    return bool(_SCENARIO_LINE.search(text) or _TOP_LEVEL_KEY.search(_HEADING.split(text, maxsplit=1)[0]))


@pytest.fixture
def start_run(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Callable[..., Any]]:
    """``start_run(scenario, ...)`` is `coldloop.start`, with the mode and the ECU of the command line.

    Files are looked for beside the test. When the test returns, its runs are ended, and it fails unless each has
    passed. For a run that is meant to go wrong, add ``expect="failed"`` or ``"aborted"``, and ``match``, a pattern for
    the reason. ``expect=None`` accepts any verdict.
    """
    from pytest_coldloop.runs import Runs

    with Runs(request.node, tmp_path_factory) as runs:
        yield runs.start
