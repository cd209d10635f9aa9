import shutil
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


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    """One for all of a module's tests, since each change of the environment takes new fork servers."""
    with pytest.MonkeyPatch.context() as patch:
        (folder := tmp_path_factory.mktemp("places")).joinpath("scratch").mkdir()
        patch.setenv("TMPDIR", str(folder / "scratch"))
        patch.setattr(tempfile, "tempdir", str(folder / "scratch"))
        patch.setenv("TANK_TRACE", str(folder / "traces/trace.txt"))
        yield folder


@pytest.fixture
def scratch(places):
    """The temporary folder of this test's runs."""
    shutil.rmtree(folder := places / "scratch")
    folder.mkdir()
    return folder


@pytest.fixture
def trace(places):
    """Without its folder, a model writes none."""
    (places / "traces").mkdir()
    yield places / "traces/trace.txt"
    shutil.rmtree(places / "traces")
