"""A sweep's rows depend only on the files as they are now, wherever and in whatever order its cases run."""

import pytest

from tests.cluster import dask_cluster
from tests.support import summary_in
from tests.user_models import await_no_process_in, c_law, library_from, rows_in, tank, write

SWEEP = "scenario = 'tank.toml'\ncontroller = '{}'\ngrid.controller.settings.n = [0, 1, 2, 3]\n"
ERROR = "tracking.level.mean_abs_error"


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with dask_cluster(tmp_path_factory.mktemp("dask"), 2) as (address, _):
        yield address


@pytest.fixture(params=["local", "dask"])
def sweep(request, processes, tmp_path):
    """Runs the folder's sweep, in one local process or on a worker with two threads, and returns its rows."""
    where = ("--jobs", 1) if request.param == "local" else ("--scheduler", request.getfixturevalue("cluster"))

    def run(controller="law.py", status=0, more=""):
        write(tmp_path / "sweep.toml", SWEEP.format(controller) + more)
        processes.run("sweep", "sweep.toml", *where, "--out", "out", "--overwrite", status=status)
        return rows_in(tmp_path / "out")

    return run


def test_no_state_carries_from_case_to_case_and_an_edit_is_seen(sweep, tmp_path):
    plant = "Plant.all_steps = getattr(Plant, 'all_steps', 0) + 1; assert Plant.all_steps == self.steps"
    tank(
        tmp_path,
        plant,
        "seen.append(0); assert len(seen) == self.ticks; gain = gains.P",
        law_top="import gains\nseen = []",
    )
    write(tmp_path / "gains.py", "P = 4")
    assert len({row[ERROR] for row in sweep()}) == 1
    write(tmp_path / "gains.py", "P = 0")
    assert {row["status"] for row in sweep(status=1)} == {"failed"}


@pytest.mark.parametrize(
    ("top", "count"),
    [
        ("import math", "math.count = n = getattr(math, 'count', 0) + 1"),
        ("import control", "control.config.defaults['n'] = n = control.config.defaults.get('n', 0) + 1"),
        ("import os", "n = int(os.environ.get('N', 0)) + 1; os.environ['N'] = str(n)"),
        ("import ctypes\nc = ctypes.c_double.in_dll(ctypes.CDLL('./law.so'), 'gain')", "c.value = n = c.value + 1"),
        ("import time\ntime.sleep(0.1)\nseen = []", "seen.append(0); n = len(seen)"),
    ],
    ids=["on-a-library", "in-its-settings", "in-the-environment", "through-ctypes", "slow-import"],
)
def test_nor_does_state_that_is_kept_elsewhere(processes, tmp_path, top, count):
    tank(tmp_path, law=f"{count}; assert n == self.ticks", law_top=top)
    library_from(write(tmp_path / "count.c", "double gain;"), tmp_path)
    processes.run("sweep", write(tmp_path / "sweep.toml", SWEEP.format("law.py")), "--jobs", 1, "--out", "out")
    assert len({row[ERROR] for row in rows_in(tmp_path / "out")}) == 1


def test_no_c_static_carries_from_case_to_case_and_a_new_build_is_seen(sweep, tmp_path):
    tank(tmp_path)
    c_law(tmp_path, 4, step="gain += 0.01")
    assert len({row[ERROR] for row in sweep("law.so")}) == 1
    c_law(tmp_path, 0)
    assert {row["status"] for row in sweep("law.so", status=1)} == {"failed"}


def test_a_case_that_hangs_or_overstays_is_named_and_the_others_go_on(sweep, tmp_path):
    law = "n = self.setup.settings['n']; time.sleep({1: 900, 2: 0.2}.get(n, 0))"
    tank(tmp_path, law=law, law_top="import time")
    rows = sweep(status=1, more="timeout_s = 5\nset.link.timeout_s = 2")
    assert [row["status"] for row in rows] == ["passed", "aborted", "aborted", "passed"]
    assert rows[1]["reason"] == "at 0 s the controller did not return for 2 s"
    assert "time limit of 5 s" in rows[2]["reason"]
    await_no_process_in(tmp_path)


@pytest.mark.parametrize(
    ("top", "different"),
    [
        ("from random import *\nseed(1)", 1),
        ("from numpy.random import *\nseed(1)", 1),
        ("from numpy.random import random", 4),
        ("import numpy\ndice = numpy.random.default_rng()\nrandom = dice.random", 4),
    ],
    ids=["seeded", "numpy-seeded", "numpy", "generator"],
)
def test_random_numbers_are_as_in_a_run_of_its_own(processes, tmp_path, top, different):
    tank(tmp_path, law="gain += random()", law_top=top)
    processes.run("sweep", write(tmp_path / "sweep.toml", SWEEP.format("law.py")), "--jobs", 1, "--out", "out")
    assert len({row[ERROR] for row in rows_in(tmp_path / "out")}) == different


HANDLER = "import logging\n(log := logging.getLogger('law')).addHandler(logging.NullHandler())"
GAINS = "import gains, numba\n@numba.njit(CACHE)\ndef gain_of(n): return BODY\n"


@pytest.mark.parametrize(
    ("top", "law", "says_so"),
    [
        (GAINS.replace("CACHE", "").replace("BODY", "gains.P"), "gains.P = n; gain = gain_of(0)", True),
        (GAINS.replace("CACHE", "cache=True").replace("BODY", "n"), "gain = gain_of(n)", False),
        (GAINS.replace("CACHE", "cache=True").replace("BODY", "gains.P"), "gains.P = n; gain = gain_of(0)", True),
        (HANDLER, "gain = n * len(log.handlers)", False),
    ],
    ids=["frozen-global", "cached", "cached-global", "logging-handler"],
)
def test_a_row_equals_its_case_alone_and_compiling_for_each_is_said(processes, tmp_path, top, law, says_so):
    tank(tmp_path, law=f"n = self.setup.settings['n']; {law}", law_top=top)
    write(tmp_path / "gains.py", "P = 4")
    write(tmp_path / "sweep.toml", SWEEP.format("law.py"))
    output = processes.run("sweep", "sweep.toml", "--jobs", 1, "--out", "out", status=1)
    assert output.count("@njit(cache=True)") == says_so
    assert len({row[ERROR] for row in rows_in(tmp_path / "out")}) == 4
    for row in rows_in(tmp_path / "out")[::3]:
        processes.start("sweep", "sweep.toml", "--case", row["case"], "--out", row["case"]).wait()
        alone = summary_in(tmp_path / row["case"])
        assert (row["status"], float(row[ERROR])) == (alone["status"], alone["tracking"]["level"]["mean_abs_error"])


@pytest.mark.parametrize("file", ["gains.py", "late.py", "table.txt", "drain.py"])
def test_a_sweep_is_not_resumed_after_an_edit_to_a_file_that_its_models_read(processes, tmp_path, file):
    law = f"import late; self.ticks == 9 and open('{tmp_path}/table.txt').read()"
    tank(tmp_path, law=law, law_top="import gains", plant_top="import drain")
    for name in ("gains.py", "late.py", "table.txt", "drain.py"):
        write(tmp_path / name, "A = 1")
    command = ("sweep", write(tmp_path / "sweep.toml", SWEEP.format("law.py")), "--jobs", 1, "--out", "out")
    processes.run(*command)
    write(tmp_path / file, "A = 2")
    assert f"before a change to {tmp_path / file}" in processes.run(*command, status=2)


@pytest.mark.parametrize(
    ("gain", "status", "said"),
    [
        ("4", 0, "Kept from before: 4 of 4 cases."),
        ("0 if os.path.exists('new.csv') else 4", 2, "case 0 now gives another result"),
        ("4 + random.random()", 0, "the rows from before could not be checked"),
    ],
    ids=["unchanged", "changed", "random"],
)
def test_a_resumed_sweep_repeats_a_case_to_find_a_change_that_no_file_shows(processes, tmp_path, gain, status, said):
    tank(tmp_path, law=f"gain = {gain}", law_top="import os, random")
    command = ("sweep", write(tmp_path / "sweep.toml", SWEEP.format("law.py")), "--jobs", 1, "--out", "out")
    processes.run(*command)
    rows = rows_in(tmp_path / "out")
    write(tmp_path / "new.csv", "")
    assert said in processes.run(*command, status=status)
    assert rows_in(tmp_path / "out") == rows


def test_a_users_module_is_theirs_in_a_folder_that_pip_has_installed_into(processes, tmp_path, monkeypatch):
    tank(tmp_path, law_top="import gains, library")
    write(tmp_path / "library-1.dist-info/RECORD", "library.py,sha256=,5\nlibrary-1.dist-info/RECORD,,")
    for name in ("gains.py", "library.py"):
        write(tmp_path / name, "A = 1")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    command = ("sweep", write(tmp_path / "sweep.toml", SWEEP.format("law.py")), "--jobs", 1, "--out", "out")
    processes.run(*command)
    write(tmp_path / "library.py", "A = 2")
    processes.run(*command)
    write(tmp_path / "gains.py", "A = 2")
    assert f"before a change to {tmp_path / 'gains.py'}" in processes.run(*command, status=2)


@pytest.mark.parametrize("name", ["sweep.json", "sweep.html"])
def test_a_sweep_replaces_no_file_of_the_users(processes, tmp_path, name):
    write(tmp_path / name, '{"mine": 1}')
    write(tmp_path / "it.toml", "grid.adc.bits = [16]")
    assert f"{name} is not from a sweep" in processes.run("sweep", "it.toml", "--out", ".", status=2)
    assert (tmp_path / name).read_text() == '{"mine": 1}'
    assert not (tmp_path / "cases.csv").exists()


def test_a_sweep_says_when_its_cases_checked_nothing(processes, tmp_path):
    write(tmp_path / "it.toml", "set.requirements.tailpipe_hc_g = false\ngrid.run.duration_s = [1, 2]")
    assert "2 OF 2 PASSED  it.toml, but in 2 nothing was checked" in processes.run("sweep", "it.toml")
