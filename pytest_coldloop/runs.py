"""One test's runs. They end with the test, which is held to their verdicts, and a failure names their reports."""

import fcntl
import re
import zlib
from collections.abc import Generator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

import pytest

import coldloop
from pytest_coldloop.choices import arguments_for, has_one_ecu
from pytest_coldloop.expectation import Expectation
from run_results.folder import REPORT


class Runs:
    """It is a plugin for as long as its test lasts."""

    def __init__(self, item: pytest.Item, folders: pytest.TempPathFactory) -> None:
        self._item, self._folders, self._cleanup, self._has_turn = item, folders, ExitStack(), False
        self._runs: list[coldloop.ScriptedRun] = []
        self._unjudged: list[tuple[coldloop.ScriptedRun, Expectation]] = []

    def __enter__(self) -> Self:
        self._item.config.pluginmanager.register(self)
        self._cleanup.callback(self._item.config.pluginmanager.unregister, self)
        return self

    def __exit__(self, *_: object) -> None:
        __tracebackhide__ = True
        self._cleanup.close()
        self._judge()  # Those that a fixture started after the test.

    def start(
        self, scenario: object = None, *, expect: str | None = "passed", match: str = "", **given: Any
    ) -> coldloop.ScriptedRun:
        """See the fixture."""
        __tracebackhide__ = True
        expectation = Expectation(expect, match)
        arguments = arguments_for(self._item, {"scenario": scenario, **given})
        if arguments["mode"] == "offline" and "mode" in given and self._item.config.option.coldloop_bind:
            pytest.skip("this test runs only offline, where there is no remote ECU")
        if arguments["mode"] == "realtime" or has_one_ecu(arguments):
            self._await_turn()
        if arguments.get("out") is None:
            arguments |= {"out": self._folder(), "overwrite": True}
        try:
            run = self._cleanup.enter_context(coldloop.start(**arguments))
        except (coldloop.InputError, coldloop.RunAborted) as error:
            if isinstance(error, coldloop.RunAborted) and arguments.get("bind"):  # Each test would wait as long.
                self._item.session.shouldfail = f"No run could be started with the remote ECU: {error}"
            raise error.with_traceback(None) from None  # It says all, and coldloop's own frames would bury it.
        self._runs.append(run)
        self._unjudged.append((run, expectation))
        self._item.user_properties.append(("coldloop_report", str(run.folder / REPORT)))
        return run

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self) -> Generator[None, None, None]:
        """A verdict belongs to the test itself. In a fixture's teardown it would come after the test had passed."""
        __tracebackhide__ = True
        with ExitStack() as ending:
            try:
                yield
            finally:
                for run in self._runs:
                    ending.push(run)
        self._judge()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(self) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        """Put each report's path under a failure."""
        report = yield
        if not report.passed:
            self._unjudged.clear()
        if report.failed and self._runs and hasattr(report.longrepr, "addsection"):
            paths = "\n".join(str(run.folder / REPORT) for run in self._runs)
            report.longrepr.addsection("coldloop report", paths)  # type: ignore[union-attr]
        return report

    def _judge(self) -> None:
        __tracebackhide__ = True
        runs, self._unjudged = self._unjudged, []
        if problems := [problem for run, expectation in runs if (problem := expectation.problem_with(run.recording))]:
            pytest.fail("\n".join(problems), pytrace=False)

    def _await_turn(self) -> None:
        """Under xdist, tests that need the one ECU, or the real-time core, take turns."""
        if hasattr(self._item.config, "workerinput") and not self._has_turn:
            lock = self._cleanup.enter_context((self._folders.getbasetemp().parent / "coldloop.lock").open("a"))
            fcntl.flock(lock, fcntl.LOCK_EX)
            self._cleanup.callback(fcntl.flock, lock, fcntl.LOCK_UN)
            self._has_turn = True

    def _folder(self) -> Path:
        config, test = self._item.config, self._item.nodeid
        name = f"{re.sub(r'[^A-Za-z0-9_]+', '-', self._item.name)[:60].strip('-')}-{zlib.crc32(test.encode()):08x}"
        name += f"-{len(self._runs) + 1}" * bool(self._runs)
        if (out := config.option.coldloop_out) is None:
            return self._folders.mktemp(f"{name}-")
        return Path(config.invocation_params.dir, out, name)
