"""What Python plants and controllers may be given, and may give back."""

import pytest

import coldloop
from coldloop._run.offline import run_in_memory
from coldloop._scenario.file import load_scenario, parse_assignments
from coldloop._scenario.planning import plan_run
from coldloop.protocol.spelling import as_written, for_any_ecu
from tests.support import assert_same_columns
from tests.user_models import write

PLANT = """
import numpy as np, types
class Plant:
    def __init__(self, name="", table=np.zeros(2), on=False, mass=1.0):
        self.coil, self.x, self.gear_out = types.SimpleNamespace(gain=1.0), np.zeros((2, 2)), 0
        self.facts = {"length": len(name), "total": np.sum(table * 2, keepdims=True), "on": on, "mass": mass}
    def step(self, step_s, flow, gear):
        self.x[1, 0], self.gear_out = self.coil.gain * flow, (0, 1, 2, 3, 4, 5, 6, 7)[gear]
"""
SCENARIO = """
[run]
duration_s = 0.1
[plant]
model = "plant.py"
sensors.gear_out = { type = "integer", low = 0, high = 7 }
outputs.got.variable = "x[1,0]"
outputs.length.variable = "facts.length"
outputs.total.variable = "facts['total']"
outputs.on.variable = "facts.on"
outputs.mass.variable = "facts.mass"
actuators.flow = { low = 0, high = 1 }
actuators.gear = { type = "integer", low = 0, high = 7 }
"""
LAW = """
import numpy as np
class Controller:
    def __init__(self, setup): self.settings = setup.settings
    def step(self, time_s, sensors, references): return {}
"""


def simulate(folder, returned="1.0, 2", *assignments):
    write(folder / "plant.py", PLANT)
    scenario = load_scenario(write(folder / "s.toml", SCENARIO), parse_assignments(assignments))
    return run_in_memory(plan_run(scenario, "offline", str(write(folder / "law.py", LAW.format(returned)))))


@pytest.mark.parametrize(
    "returned",
    [
        *("dict(gear=2, flow=1)", "{'Flow': np.array([1.0]), 'gear': np.int8(2)}", "np.array([[1], [2]])"),
        *("np.array([[1.0, 2.0]], np.float32)", "[np.array([[1.0]]), 2]", "[[True, 2]]", "range(1, 3)"),
    ],
)
def test_a_step_may_return_a_dict_or_any_array_of_the_right_size(tmp_path, returned):
    run = simulate(tmp_path, returned).data
    assert (run["got"][-1], run["gear_out"][-1]) == (1, 2)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("dict(flow=1)", "no value for gear"),
        ("dict(flow=1, gaer=2)", "'gaer', which is no actuator. Did you mean 'gear'"),
        ("np.zeros(3)", "a number for each of flow, gear, but returned 3"),
        ("None", "a number for each of flow, gear, but returned none"),
        ("1, None", "gear must be one real number, not None"),
        ("'1', 2", "flow must be one real number, not '1'"),
        ("1, np.zeros(2)", "gear must be one real number, not array"),
        ("1j, 2", "flow must be one real number"),
        ("1, np.nan", "non-finite command (nan, for gear)"),
    ],
)
def test_a_wrong_return_value_names_the_signal(tmp_path, returned, message):
    assert message in simulate(tmp_path, returned).ending.reason


def test_parameters_and_settings_may_be_texts_booleans_and_lists_with_dots_and_brackets(tmp_path):
    parameters = ("name=map.csv", "table=[1, 2.5]", "on=true", "mass=.5", "coil.gain=3.", "x[1,0]=9")
    fault = 'faults.worn={kind="step", parameter="coil.gain", value=2, start_s=0.06}'
    returned = "self.settings['pid.gains'][1][0], len(self.settings['Mode'])"
    settings = ("controller.settings.pid.gains=[[0], [1]]", "controller.settings.Mode=slow")
    run = simulate(tmp_path, returned, *(f"plant.parameters.{p}" for p in parameters), fault, *settings).data
    assert [run[name][-1] for name in ("length", "total", "on", "mass", "gear_out")] == [7, 7, 1, 0.5, 4]
    assert run["got"].tolist() == [9, 3, 3, 3, 2]


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("plant.parameters.mass=0,5", "plant.parameters.mass: should be a number, with a decimal point"),
        ("plant.parameters.mass=true", "should be a number"),
        ("plant.parameters.on=False", "should be true or false, in lower case"),
        ("plant.parameters.coil.gian=1", "has no 'gian'. Did you mean 'gain'"),
        ("plant.parameters.x[2,0]=1", "Python counts elements from 0"),
        ("plant.parameters.mass=nan", "should be a number, a text"),
        ("plant.outputs.x={}", "x must be one real number"),
        ("plant.actuators.gear.high=7.5", "must be a whole number"),
        ("plant.actuators.flow.scale=2", "scale and offset are for exported models"),
    ],
)
def test_a_value_of_the_wrong_kind_is_refused(tmp_path, assignment, message):
    with pytest.raises(coldloop.InputError, match=message):
        simulate(tmp_path, "1, 2", assignment)


def test_whole_values_are_exact_for_an_ecu_that_knows_only_real_signals(tmp_path):
    setup = simulate(tmp_path, "1, 2", "plant.sensors.gear_out.low=-42").header.setup
    sent = for_any_ecu(setup).model_dump()["signals"]["sensors"][0]
    assert "type" not in sent
    top = 2 ** sent["bits"] - 1
    assert [sent["low"] + word / top * (sent["high"] - sent["low"]) for word in range(50)] == list(range(-42, 8))
    assert as_written(for_any_ecu(setup)).signals == setup.signals


def test_ticks_of_an_hour_run_outside_real_time_only(processes, tmp_path):
    write(tmp_path / "room.py", "class Plant:\n hours = 0\n def step(self, step_s): self.hours += step_s / 3600")
    text = '[run]\ntick_s = 3600\nduration_s = 2592000\n[plant]\nmodel = "room.py"\n'
    text += "sensors.hours = { low = 0, high = 999 }\n"
    path = write(tmp_path / "room.toml", text + '[requirements]\nlate = { signal = "hours", min = 500, start_s = 2e6 }')
    runs = [coldloop.run(path, mode=mode, out=tmp_path / mode) for mode in ("offline", "lockstep")]
    assert_same_columns(*runs)
    assert (runs[0].summary["status"], runs[0]["hours"][-1]) == ("passed", pytest.approx(719))
    assert "SAME" in processes.run("replay", "lockstep", "--model", "room.py")
    assert "only offline or in lockstep" in processes.run("check", path)
    assert "use --mode offline" in processes.run("run", path, status=2)
    assert "3600" in processes.run("check", path, "--set", "run.tick_s=3601", status=2)
