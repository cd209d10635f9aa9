"""Classes, objects and systems that are handed to `coldloop.run`, as in a notebook."""

import importlib
import runpy
import subprocess
import sys
import threading
import tomllib
import warnings
from dataclasses import dataclass

import control
import pytest
from numba import float64
from numba.experimental import jitclass

import coldloop
from tests.support import assert_same_columns
from tests.user_models import LAW, SCENARIO, tank, write

TABLES = tomllib.loads(SCENARIO)


@pytest.fixture(scope="module")
def from_files(compiled, made_once):
    def make(folder):
        scenario, law = tank(folder)
        coldloop.run(scenario, controller=law, mode="offline", out=folder / "run")

    return coldloop.load(made_once("tank", make) / "run")


class Tank:
    def __init__(self, drain=9):
        self.level, self.drain = 0.2, drain

    def step(self, step_s, pump):
        self.level += step_s * (pump - self.drain * self.level)


def test_a_local_class_and_an_object_run_in_other_processes_and_replay_from_the_folder(from_files, cli, tmp_path):
    gain, plant = 4, Tank(0.5)

    class Law:
        def __init__(self, setup):
            self.gain = gain

        def step(self, time_s, sensors, references):
            return 0.5 + self.gain * (references.level - sensors.level)

    run = coldloop.run(TABLES, controller=Law, plant=plant, mode="lockstep", out=tmp_path / "run")
    assert_same_columns(run, from_files)
    assert (plant.level, run.summary["controller"]) == (0.2, "controller.pickle:Law")
    assert "SAME" in cli("replay", "run", "--model", "run/plant.pickle", "--controller", "run/controller.pickle")


def test_an_imported_class_runs_with_its_modules_as_the_caller_has_changed_them(from_files, tmp_path, monkeypatch):
    write(tmp_path / "given_gains.py", "GAIN = 1")
    write(tmp_path / "given_law.py", "import given_gains\n" + LAW.replace("EXTRA", "gain = given_gains.GAIN"))
    monkeypatch.syspath_prepend(tmp_path)
    importlib.import_module("given_gains").GAIN = 4
    law, overrides = importlib.import_module("given_law").Controller, {"plant.parameters.drain": 0.5}
    run = coldloop.run(TABLES, controller=law, plant=Tank, overrides=overrides, mode="offline", out=tmp_path / "run")
    assert_same_columns(run, from_files)


TUNING = """
import math, time
KI = 2
SCALE = math.sqrt(KI) / 3
TABLE = {"low": [1, 2]}
LOADED_AT = time.time()
CALLS = []
CALLS.append("imported")
STEPS = 0
def count():
    global STEPS
    STEPS += 1
class Gains:
    kp: float = 4
"""


@pytest.fixture
def notebook(tmp_path, monkeypatch):
    """Runs cells beside a controller that imports ``tuning`` and a plant that imports ``sizes``, by way of another.

    Returns the warnings of the last cell, whose run is refused just after them, since its folder is a file.
    """
    scenario, law = tank(tmp_path, plant_top="import between", law_top="from tuning import KI")
    for name, text in {"tuning": TUNING, "between": "import sizes", "sizes": "AREA = 1", "apart": "KI = 2"}.items():
        write(tmp_path / f"{name}.py", text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)

    def run(*cells, call="run", has_bytecode=False, has_history=False):
        monkeypatch.setattr(sys, "dont_write_bytecode", not has_bytecode)
        names = {"_ih": cells} if has_history else {}
        last = f"import coldloop\ncoldloop.{call}('{scenario}', controller='{law}', mode='offline', out='law.py')"
        for cell in ("import tuning, sizes, apart, law, pathlib", *cells):
            exec(cell, names)
        with warnings.catch_warnings(record=True) as said, pytest.raises(coldloop.InputError, match=r"law\.py"):
            warnings.simplefilter("always", UserWarning)
            runpy.run_path(str(write(tmp_path / "cell.py", last)), names)
        assert all((each.filename, each.lineno) == (str(tmp_path / "cell.py"), 2) for each in said)
        return [str(each.message) for each in said]

    yield run
    for name in ("tuning", "between", "sizes", "apart", "law"):
        sys.modules.pop(name, None)


EDIT = "file = pathlib.Path('tuning.py'); file.write_text(file.read_text().replace('KI = 2', 'KI = 3'))"


@pytest.mark.parametrize("evidence", ["has_bytecode", "has_history"])
@pytest.mark.parametrize(
    ("cell", "call", "change", "remedy"),
    [
        ("tuning.KI = 0", "run", "tuning.KI is 0, not 2.", "controller.settings.NAME"),
        ("tuning.SCALE *= 0", "start", "tuning.SCALE is 0.0, not 0.47", "controller="),
        ("tuning.TABLE['low'][0] = 5", "run", "tuning.TABLE is {'low': [5, 2]}", "controller="),
        ("tuning.Gains.kp = 1", "run", "tuning.Gains.kp is 1, not 4.", "controller="),
        ("sizes.AREA = 3", "start", "sizes.AREA is 3, not 1.", "plant.parameters.NAME"),
    ],
)
def test_a_value_that_the_caller_set_in_a_models_module_is_warned_of(notebook, evidence, cell, call, change, remedy):
    (said,) = notebook(cell, call=call, **{evidence: True})
    assert f"the module {cell.partition('.')[0]} afresh" in said
    assert change in said
    assert remedy in said


@pytest.mark.parametrize("has_bytecode", [True, False])
@pytest.mark.parametrize("cell", ["tuning.count()", "apart.KI = 0", "tuning.KI = 2.0", EDIT])
def test_a_module_that_was_only_used_or_whose_file_was_edited_is_not(notebook, cell, has_bytecode):
    assert notebook(cell, has_bytecode=has_bytecode, has_history=True) == []


def test_a_value_that_was_set_is_warned_of_though_the_file_was_edited_too(notebook):
    (said,) = notebook("tuning.KI = 0", EDIT, has_history=True)
    assert "here: tuning.KI is 0, not 3. Pass" in said


def test_a_file_that_is_older_than_the_process_needs_no_other_evidence(tmp_path):
    tank(tmp_path, law_top="import tuning")
    write(tmp_path / "tuning.py", TUNING)
    script = """
        import coldloop, tuning
        def detune(): tuning.KI = 0
        detune()
        coldloop.run("tank.toml", controller="law.py", out="law.py")
    """
    command = [sys.executable, "-B", write(tmp_path / "script.py", script)]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr
    assert "script.py:5: UserWarning: The run loads the module tuning afresh" in said


def test_a_numba_class_and_a_class_that_takes_gains_and_no_setup(from_files, tmp_path):
    @dataclass
    class Law:
        gain: float = 1

        def step(self, time_s, sensors, references):
            return 0.5 + self.gain * (references.level - sensors.level)

    plant = jitclass(Tank, [("level", float64), ("drain", float64)])
    given = {"plant.parameters.drain": 0.5, "controller.settings.gain": 4}
    run = coldloop.run(TABLES, controller=Law, plant=plant, overrides=given, mode="offline", out=tmp_path)
    assert_same_columns(run, from_files)

    kept = (tmp_path / "controller.pickle").read_bytes()
    with pytest.raises(coldloop.InputError, match=r"^the controller int: TypeError"):
        coldloop.run(TABLES, controller=int, plant=Tank, mode="offline", out=tmp_path, overwrite=True)
    assert (tmp_path / "controller.pickle").read_bytes() == kept


def test_python_control_systems_close_the_loop_under_a_script(compiled, tmp_path):
    plant = control.nlsys(
        lambda t, x, u, p: u - p["drain"] * x, None, inputs=1, outputs=1, states=1, params={"drain": 1}
    )
    law, overrides = control.tf([8, 20], [1, 0]), {"run.duration_s": 9}
    with coldloop.start(TABLES, controller=law, plant=plant, overrides=overrides, mode="offline", out=tmp_path) as run:
        run.wait_settled("level", within=0.001, for_s=0.5)
        run.set({"drain": 2})
        run.wait_settled("pump", at=2, within=0.01, for_s=0.5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controller": 4}, "controller: give a file's name, a class"),
        ({"plant": Tank(threading.Lock())}, "plant: Tank cannot be copied.*FILE.py:Tank"),
        ({"plant": Tank(2), "overrides": {"plant.parameters.drain": 1}}, "drain is 1, but the Tank object .* has 2"),
        ({"controller": Tank(), "plant": Tank, "overrides": {"controller.settings.kp": 0}}, "gave has no kp"),
        ({"plant": Tank}, "Give yours with controller="),
        ({"scenario": Tank}, "Give a model as plant="),
        ({"plant": Tank, "overrides": {"run.durration_s": 1}}, "overrides: run.durration_s: unknown key"),
    ],
)
def test_what_cannot_be_used_is_refused_before_a_folder_is_made(tmp_path, arguments, message):
    with pytest.raises(coldloop.InputError, match=message):
        coldloop.run(**{"scenario": TABLES} | arguments, out=tmp_path / "run")
    assert not (tmp_path / "run").exists()
