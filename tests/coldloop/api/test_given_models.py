"""Classes, objects and systems that are handed to `coldloop.run`, as in a notebook."""

import importlib
import threading
import tomllib
from dataclasses import dataclass

import control
import pytest
from numba import float64
from numba.experimental import jitclass

import coldloop
from tests.own_models import LAW, SCENARIO, tank, write
from tests.support import assert_same_columns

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
