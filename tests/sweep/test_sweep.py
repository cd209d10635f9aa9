import math
import signal
import subprocess
import sys

import pytest

import coldloop
from coldloop._sweep.file import read_sweep
from coldloop._sweep.sweep import first_valid_case
from tests.cluster import dask_cluster
from tests.support import ROOT, children_of, is_alive, summary_in, wait_until
from tests.user_models import c_law, rows_in, tank, write

SWEEP = """
samples = 40
[grid]
network.delay_s = [0, 0.004, 0.1]
adc.bits = [12, 16, 17]
[random]
plant.phi.air = { uniform = [0.7, 1.3] }
plant.phi.fuel = { normal = [1, 0.1] }
run.seed = { integers = [0, 99] }
run.name = { choice = ["=1+1", "<b>b</b>"] }
"""


def await_rows(folder, count):
    wait_until(lambda: (folder / "cases.csv").exists() and len(rows_in(folder)) >= count)


@pytest.fixture(scope="module")
def reference(compiled, made_once):
    """The sweep's file, and its folder after a run on one core."""

    def sweep(folder):
        (folder / "it.toml").write_text(SWEEP)
        command = [sys.executable, "-m", "coldloop", "sweep", "it.toml", "--jobs", "1", "--out", "."]
        assert subprocess.run(command, cwd=folder, capture_output=True).returncode == 1

    folder = made_once("sweep", sweep)
    return folder / "it.toml", folder


def test_diverged_and_invalid_cases_are_results_and_any_row_reruns_in_full(processes, reference, browser, tmp_path):
    file, folder = reference
    rows = rows_in(folder)
    assert [int(row["case"]) for row in rows] == list(range(360))
    assert {(row["network.delay_s"], row["adc.bits"], row["status"]) for row in rows[40:120] + rows[280:320]} == {
        ("0", "16", "passed"),
        ("0", "17", "invalid"),
        ("0.1", "16", "aborted"),
    }
    assert {row["run.name"] for row in rows} == {"'=1+1", "<b>b</b>"}
    assert len({row["plant.phi.air"] for row in rows}) == 360
    processes.run("sweep", file, "--case", 57, "--mode", "lockstep", "--out", "one")
    assert summary_in(tmp_path / "one")["emissions"]["tailpipe_hc_g"] == float(rows[57]["emissions.tailpipe_hc_g"])
    assert browser.open((folder / "sweep.html").as_uri()).charts() == 10
    assert browser.evaluate("document.querySelector('.chart').data[0].z")[1:] == [[100, 100, 0], [0, 0, 0]]


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_on_two_cores_an_interrupted_sweep_resumes_to_the_same_rows(processes, reference, tmp_path, how):
    file, folder = reference
    sweep = processes.start("sweep", file, "--jobs", 2, "--out", "out")
    workers = wait_until(lambda: len(found := children_of(sweep)) == 2 and found)
    await_rows(tmp_path / "out", 1)
    sweep.send_signal(how)
    sweep.wait()
    wait_until(lambda: not any(map(is_alive, workers)))
    table = tmp_path / "out/cases.csv"
    table.write_bytes(table.read_bytes()[:-20])
    done = table.read_bytes().count(b"\n") - 1
    assert f"{done} of 360 cases" in processes.run("sweep", file, "--jobs", 2, "--out", "out", status=1)
    assert table.read_bytes() == (folder / "cases.csv").read_bytes()

    (tmp_path / "other.toml").write_text(SWEEP.replace("0.7", "0.8"))
    assert "another sweep" in processes.run("sweep", "other.toml", "--out", "out", status=2)
    assert table.read_bytes() == (folder / "cases.csv").read_bytes()


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_rows(processes, reference, tmp_path):
    file, folder = reference
    with dask_cluster(tmp_path, 1, 1) as (address, workers):
        sweep = processes.start("sweep", file, "--scheduler", address, "--out", "out")
        await_rows(tmp_path / "out", 1)
        workers[0].kill()
        assert len(rows_in(tmp_path / "out")) < 360
        processes.finish(sweep, status=1)
    assert (tmp_path / "out/cases.csv").read_bytes() == (folder / "cases.csv").read_bytes()


def test_a_case_that_crashes_its_process_is_a_result(processes, tmp_path):
    c_law(tmp_path, gain=0, start="if (setup->settings[0].value == 2) __builtin_trap()")
    motor = ROOT / "examples/dc_motor/motor.toml"
    text = f"scenario = '{motor}'\ncontroller = 'law.so'\ngrid.controller.settings.n = [0, 1, 2, 3, 4]"
    (tmp_path / "it.toml").write_text(text)
    processes.run("sweep", "it.toml", "--out", "out", status=1)
    assert [row["status"] for row in rows_in(tmp_path / "out")] == ["failed", "failed", "aborted", "failed", "failed"]


@pytest.mark.parametrize("path", sorted((ROOT / "examples/sweeps").glob("*.toml")), ids=lambda path: path.stem)
def test_the_shipped_sweeps_are_valid(path):
    sweep = read_sweep(path)
    assert all(sweep.job(case) for case in range(0, sweep.count, sweep.samples))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "varies nothing"),
        ("[grids]\nadc.bits = [8]", "Did you mean 'grid'"),
        ("[grid]\nadc.bit = [8]", "adc.bit: unknown key. Did you mean 'bits'"),
        ("[grid]\nadc.bits = 8", "give a list"),
        ("[random]\nadc.bits = { integers = [8, 9] }", "samples and [random] go together"),
        ("samples = 2\n[random]\nadc.bits = { unifrom = [8, 9] }", "uniform = [low, high]"),
        ("samples = 99999999\n[random]\nadc.bits = { integers = [8, 9] }", "over the limit"),
        ("[grid]\nadc.bits = [8]\nADC.bits = [9]", "grid.adc.bits: is given twice"),
        ("grid.adc.bits = [8]\n[set]\nrun.seed = 1\n'run.seed' = 2", "set.run.seed: is given twice"),
        ("set.requirements.light_off_s = 9\ngrid.requirements.emissions.light_off_s = [30]", "is the same limit as"),
    ],
)
def test_a_bad_sweep_is_explained(tmp_path, text, message):
    (tmp_path / "it.toml").write_text(text)
    with pytest.raises(coldloop.InputError, match=r"it\.toml") as error:
        first_valid_case(read_sweep(tmp_path / "it.toml"))
    assert message in str(error.value)


@pytest.mark.parametrize("home", ["sweeps", "."], ids=["beside the sweep", "in the working folder"])
@pytest.mark.parametrize(
    "varied",
    [
        "samples = 1\nset.reference.level.column = 'level'\n"
        "random = { plant.model.choice = ['other.py:Plant'], reference.level.file.choice = ['log.csv'] }",
        "grid = { plant = [{ model = 'other:Plant' }], reference.level = [{ file = 'log.csv', column = 'level' }] }",
    ],
    ids=["choice", "tables"],
)
def test_a_sweeps_paths_are_found_beside_it_or_else_in_the_working_folder(tmp_path, monkeypatch, varied, home):
    monkeypatch.chdir(tmp_path)
    tank(tmp_path / "sweeps")
    write(tmp_path / "log.csv", "time,level\n0,2\n9,2\n")
    write(tmp_path / home / "log.csv", "time,level\n0,1.5\n9,1.5\n")
    model = write(tmp_path / home / "other.py", "")
    text = f"scenario = 'tank.toml'\ncontroller = 'law.py'\n{varied}"
    sweep = read_sweep(write(tmp_path / "sweeps/it.toml", text))
    plan = sweep.job(0).plan
    assert (plan.plant.model, plan.setup.references[0].values) == (f"{model}:Plant", (1.5, 1.5))
    assert str(tmp_path) not in repr(sweep.values(0))  # Stored rows hold them as they were written.


def test_a_sweeps_values_are_overrides_like_any_other(tmp_path):
    motor = ROOT / "examples/dc_motor"
    text = f"""
        scenario = '{motor}/motor.toml'
        controller = '{motor}/speed_pi.py'
        set.reference.speed.steps = [[0, 300]]
        grid.requirements = [{{ ticks.missed = 0 }}, {{ gentle = false }}]
    """
    sweep, tracking = read_sweep(write(tmp_path / "it.toml", text)), "tracking.speed.mean_abs_error"
    paths = [[limit.path for limit in sweep.job(case).plan.brief.requirements] for case in range(2)]
    assert paths == [[tracking, "ticks.missed", "gentle"], [tracking]]
    assert sweep.job(0).plan.setup.references[0].values == pytest.approx([10 * math.pi])


def test_a_sweep_says_once_what_has_no_effect(processes, tmp_path):
    text = """
        seed = 3
        set = { run.duration_s = 1, adc.bits = 8, faults.cut.kind = 'outage' }
        grid = { adc.bits = [16], faults.cut.start_s = [0.98, 2, 3] }
    """
    said = processes.run("sweep", write(tmp_path / "it.toml", text), "--jobs", 1, "--out", "out")
    assert "set.adc.bits has no effect" in said
    assert "seed has no effect without [random]" in said
    assert "Case 1: faults.cut begins at 2 s" in said
    assert said.count("faults.cut begins") == 1


def test_a_scheduler_with_no_workers_says_what_it_waits_for(processes, reference, tmp_path):
    with dask_cluster(tmp_path) as (address, _):
        sweep = processes.start("sweep", reference[0], "--scheduler", address, "--out", "out")
        processes.await_output(
            sweep, f"Waiting for workers: the scheduler has none. Start some with `dask worker {address}`"
        )


def test_one_dask_worker_runs_as_many_cases_at_once_as_it_has_threads(processes, tmp_path):
    """Each of the two cases waits until it has seen the other."""
    meet = "n = self.setup.settings['n']; Path(f'in{n}').touch(); any(iter(Path(f'in{1 - n}').exists, True))"
    tank(tmp_path, law=meet, law_top="from pathlib import Path")
    (tmp_path / "it.toml").write_text(
        "scenario = 'tank.toml'\ncontroller = 'law.py'\ngrid.controller.settings.n = [0, 1]"
    )
    with dask_cluster(tmp_path, 2) as (address, _):
        processes.run("sweep", "it.toml", "--scheduler", address, "--out", "out")
    assert [row["status"] for row in rows_in(tmp_path / "out")] == ["passed"] * 2
