import fcntl
import gc
import multiprocessing.util
from contextlib import ExitStack
from functools import partial

import pytest
from hypothesis import HealthCheck, settings

import coldloop
from coldloop.bench.namespaces import two_hosts
from tests import compiler
from tests.browser import Browser, find_chromium
from tests.support import Processes, call

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")


_SLOW_FIXTURES = {"browser", "compiled", "hosts"}


def pytest_collection_modifyitems(items):
    """`make test-quick` leaves out what starts the loop's processes or a browser."""
    for item in items:
        if _SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    # The libraries' objects last, and searching them for garbage took a tenth of the time.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def made_once(tmp_path_factory, worker_id):
    """Returns a folder that ``make`` has filled. Of the tests that run side by side, one makes it and the rest wait."""
    base = tmp_path_factory.getbasetemp()
    base = base if worker_id == "master" else base.parent

    def folder_of(name, make):
        with (base / f"{name}.lock").open("a+") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not (base / f"{name}.done").exists():
                (base / name).mkdir()
                make(base / name)
                (base / f"{name}.done").touch()
        return base / name

    return folder_of


@pytest.fixture(scope="session", autouse=True)
def _shared_folders(made_once):
    compiler.made_once = made_once
    multiprocessing.util.get_temp_dir()  # Now, and not in a temporary folder that some test has chosen.


@pytest.fixture(scope="session")
def default_run(made_once):
    return coldloop.load(made_once("default", lambda folder: coldloop.run(mode="offline", out=folder)))


@pytest.fixture(scope="session")
def compiled(made_once):
    """Fills the kernel cache, so that no test's waiting depends on the compiler."""

    def run_briefly(folder):
        for mode, kind in (("lockstep", "dsmc2"), ("offline", "dsmc2-net")):
            coldloop.run(mode=mode, out=folder / mode, overrides={"run.duration_s": 0.1, "controller.kind": kind})

    made_once("compiled", run_briefly)


@pytest.fixture
def cli(tmp_path):
    return partial(call, tmp_path)


@pytest.fixture
def processes(compiled, tmp_path):
    with Processes(tmp_path) as started:
        yield started


@pytest.fixture
def hosts():
    with ExitStack() as stack:
        try:
            made = stack.enter_context(two_hosts())
        except coldloop.InputError as error:
            pytest.skip(str(error))
        yield made


@pytest.fixture(scope="session")
def chromium():
    if not find_chromium():
        pytest.skip("needs chromium and chromedriver on the PATH")
    with Browser() as started:
        yield started


@pytest.fixture
def browser(chromium):
    yield chromium
    chromium.open("about:blank")
