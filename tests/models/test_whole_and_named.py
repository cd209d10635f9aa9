"""Whole values stay whole, names decide where a value goes, and what a model never took is named."""

import pytest

from coldloop._results.summary import summarise
from tests.scripted_loop import run_of
from tests.support import job_of, run_in_memory
from tests.user_models import write

PLANT = """
class Plant:
    got_pump = got_heater = 0.0

    def step(self, h, ARGUMENTS):
        self.got_pump, self.got_heater = pump, heater
"""
LAW = """
from collections import namedtuple
import copy

class Controller:
    def __init__(self, setup):
        self.setup = setup
        START

    def step(self, time_s, sensors, references):
        return RESULT
"""
SCENARIO = """
run.duration_s = 0.1
[plant]
model = "plant.py"
sensors = { got_pump = { low = 0, high = 9 }, got_heater = { low = 0, high = 9 } }
actuators = { pump = { type = "integer", low = 0, high = 9 }, Heater = { type = "integer", low = 0, high = 9 } }
"""


def simulate(folder, arguments="pump, heater", result="1, 2", start="pass", **overrides):
    write(folder / "plant.py", PLANT.replace("ARGUMENTS", arguments))
    law = write(folder / "law.py", LAW.replace("RESULT", result).replace("START", start))
    return run_in_memory(job_of(overrides, path=write(folder / "s.toml", SCENARIO), controller=str(law)))


@pytest.mark.parametrize(
    "model",
    [
        {"arguments": "heater, pump"},
        {"arguments": "heater, load=7, pump=0"},
        {"arguments": "*, heater, pump"},
        {
            "arguments": "heater, pump",
            "plant.actuators": {"a": {"variable": "pump", "low": 0, "high": 3}, "b": {"low": 0, "high": 3}},
        },
        {"result": "namedtuple('Commands', 'heater pump')(2, 1)"},
        {"result": "namedtuple('Commands', 'u1 u2')(1, 2)"},
        {"result": "namedtuple('Commands', 'u pump')(2, 1)"},
        {"result": "__import__('pandas').Series({'Heater': 2, 'pump': 1})"},
    ],
    ids=lambda model: next(iter(model.values())),
)
def test_a_command_goes_to_its_namesake_whatever_the_order(tmp_path, model):
    data = simulate(tmp_path, **model).data
    assert (data["got_pump"][-1], data["got_heater"][-1]) == (1, 2)


@pytest.mark.parametrize(
    ("model", "unread"),
    [
        ({}, "controller.settings.Kp, controller.settings.ki"),
        ({"start": "setup.settings.get('kp')"}, "controller.settings.ki"),
        ({"start": "'ki' in setup.settings", "result": "1, self.setup.settings['Kp'] if time_s > 0.05 else 2"}, ""),
        ({"start": "dict(**setup.settings)"}, ""),
        ({"start": "vars(self).update(setup.settings)"}, ""),
        ({"start": "copy.deepcopy(setup)"}, ""),
        ({"start": "setup.settings.copy()"}, ""),
        ({"start": "[*setup.settings.items()]", "controller.inputs.u": "got_pump"}, "controller.inputs"),
    ],
    ids=lambda value: value.get("start", "none") if isinstance(value, dict) else "",
)
def test_a_setting_that_a_controller_never_read_is_named(tmp_path, model, unread):
    summary = summarise(simulate(tmp_path, **model, **{"controller.settings": {"Kp": 2, "ki": 3}}))
    assert summary["notes"] == [f"law.py never read {unread}, which therefore had no effect."] * bool(unread)


def test_a_solvers_key_for_a_class_is_named(tmp_path):
    notes = summarise(simulate(tmp_path, **{"plant.tolerance": 0.01}))["notes"]
    assert notes == ["These keys do nothing for a class in Python: plant.tolerance."]


@pytest.mark.parametrize("signal", ["run", "alarm"])
def test_a_dead_time_gives_no_value_between_two_whole_ones(tmp_path, signal):
    """The plant gets each command 0.001 s after its tick, and so would sample the step that lies between the two."""
    slow = {"faults.slow": {"kind": "dead_time", "signal": signal, "delay_s": 0.0085 if signal == "run" else 0.0105}}
    wide = {"plant.sensors.alarm": {"type": "integer", "low": 0, "high": 9}}
    data = run_of(tmp_path, slow | wide, [1] * 5 + [5] * 5, alarms=[1] * 5 + [5] * 5).data
    assert data["got" if signal == "run" else "alarm_word"].tolist() == [1] * 7 + [5] * 3


@pytest.mark.parametrize("fault", [{"kind": "gain", "value": 0.5}, {"kind": "lag", "time_constant_s": 0.02}])
def test_the_column_of_a_faulty_whole_actuator_has_what_the_plant_got(tmp_path, fault):
    data = run_of(tmp_path, {"faults.f": fault | {"signal": "run"}}, [5] * 9).data
    assert data["run_actual"].tolist() == data["got"].tolist()
    assert 3 in data["got"]
