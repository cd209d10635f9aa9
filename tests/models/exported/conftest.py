import tempfile

import pytest

from coldloop._run.offline import run_in_memory
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run
from tests.user_models import write


@pytest.fixture
def simulate(tmp_path, monkeypatch):
    """Runs a scenario's text offline, with no recording. Paths are relative to the test's folder."""
    monkeypatch.chdir(tmp_path)

    def run(text, controller=None, **overrides):
        scenario = load_scenario(write(tmp_path / "scenario.toml", text), overrides)
        return run_in_memory(plan_run(scenario, "offline", controller))

    return run


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The temporary folder of this test's runs."""
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture
def trace(tmp_path, monkeypatch):
    monkeypatch.setenv("TANK_TRACE", str(tmp_path / "trace.txt"))
    return tmp_path / "trace.txt"
