"""One test's runs. They end with the test, which is held to their verdicts, and a failure names their reports."""

import fcntl
import inspect
import re
import time
import zlib
from collections.abc import Generator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple, Self
from unittest import SkipTest

import pytest

import coldloop
from coldloop._results.folder import REPORT
from pytest_coldloop.choices import arguments_for, has_one_ecu
from pytest_coldloop.expectation import Expectation

if "wrapper" not in inspect.signature(pytest.hookimpl).parameters:
    pytest.exit("coldloop's plugin needs pluggy 1.2 or later: pip install --upgrade pluggy", returncode=4)

_SKIPS = (pytest.skip.Exception, pytest.xfail.Exception, SkipTest)


class _Unjudged(NamedTuple):
    run: coldloop.ScriptedRun
    expectation: Expectation
    #: On the clock of pytest's reports.
    started_s: float

    @property
    def has_own_verdict(self) -> bool:
        """Whether it has ended, and not because its test raised something."""
        with suppress(coldloop.InputError):
            return "the script raised" not in self.run.recording.summary["reason"]
        return False


class Runs:
    """It is a plugin for as long as its test lasts."""

    def __init__(self, item: pytest.Item, folders: pytest.TempPathFactory) -> None:
        self._item, self._folders, self._cleanup, self._has_turn = item, folders, ExitStack(), False
        self._runs: list[coldloop.ScriptedRun] = []
        self._unjudged: list[_Unjudged] = []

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
        self._unjudged.append(_Unjudged(run, expectation, time.time()))
        self._item.user_properties.append(("coldloop_report", str(run.folder / REPORT)))
        return run

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self) -> Generator[None, None, None]:
        """A verdict belongs to the test itself. In a fixture's teardown it would come after the test had passed."""
        __tracebackhide__ = True
        try:
            with ExitStack() as ending:
                try:
                    yield
                except BaseException as error:
                    self._excuse(isinstance(error, _SKIPS), since_s=0)
                    raise
                finally:
                    for run in self._runs:
                        ending.push(run)
        except _SKIPS:
            self._judge()
            raise
        self._judge()

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_makereport(
        self, call: pytest.CallInfo[None]
    ) -> Generator[None, pytest.TestReport, pytest.TestReport]:
        """Put each report's path under a failure. A subtest has a report too, which speaks only for its own runs."""
        report = yield
        if not report.passed:
            self._excuse(report.skipped, since_s=call.start)
        if report.failed and self._runs and hasattr(report.longrepr, "addsection"):
            paths = "\n".join(str(run.folder / REPORT) for run in self._runs)
            report.longrepr.addsection("coldloop report", paths)  # type: ignore[union-attr]
        return report

    def _excuse(self, is_skip: bool, since_s: float) -> None:
        """A failure excuses the runs that were started on the way to it. A skip excuses those that it cut short."""
        self._unjudged = [
            each for each in self._unjudged if each.started_s < since_s or (is_skip and each.has_own_verdict)
        ]

    def _judge(self) -> None:
        __tracebackhide__ = True
        runs, self._unjudged = self._unjudged, []
        if problems := [
            problem for run, expectation, _ in runs if (problem := expectation.problem_with(run.recording))
        ]:
            raise pytest.fail.Exception("\n".join(problems), pytrace=False) from None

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
