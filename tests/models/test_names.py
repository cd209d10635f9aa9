"""Users' names keep their letter case, and parameters reach a constructor."""

import numpy as np
import pytest

import coldloop
from tests.support import summary_in
from tests.user_models import SCENARIO, c_law, tank, write

CART = """
class Plant:
    def __init__(self):
        self.M, self.m, self.level = 1.0, 0.1, 0.0

    def step(self, step_s, pump):
        self.level = self.M / 10 + self.m / 100
"""


def run(folder, files, overrides, mode="offline"):
    return coldloop.run(
        files[0], mode=mode, controller=files[1], out=folder / "run", overrides=overrides, overwrite=True
    )


@pytest.mark.parametrize("mode", ["offline", "lockstep"])
def test_a_setting_keeps_its_case_and_still_answers_in_lower_case(compiled, tmp_path, mode):
    check = "s = self.setup.settings; assert list(s) == ['Kp', 'M', 'm']"
    check += "; assert (s.get('Kp', 1), s['kp'], s['M'], s['m']) == (8, 8, 5, 6)"
    files = tank(tmp_path, law=check, scenario=SCENARIO + "[Controller.Settings]\nKp = 7\nM = 5\nm = 6")
    assert run(tmp_path, files, {"controller.settings.kp": 8}, mode).summary["reason"] == ""


@pytest.mark.parametrize("name", ["Kp", "kp"])
def test_a_c_controller_finds_a_setting_by_either_name_and_signals_in_lower_case(tmp_path, name):
    start = f"""
    for (int i = 0; i < setup->setting_count; i++) {{
        if (!strcmp(setup->settings[i].name, "{name}")) gain = setup->settings[i].value;
    }}
    if (strcmp(setup->sensors[0].name, "level")) return 1"""
    scenario, _ = tank(tmp_path, scenario=SCENARIO.replace("sensors.level", "sensors.Level"))
    assert (
        run(tmp_path, (scenario, c_law(tmp_path, 0, start)), {"controller.settings.Kp": 4}).summary["status"]
        == "passed"
    )


@pytest.mark.parametrize(
    ("parameters", "level"), [({"M": 5}, 0.501), ({"m": 5}, 0.15), ({"M": 5, "m": 2}, 0.52)], ids=["M", "m", "both"]
)
def test_parameters_that_differ_only_in_case_are_two(tmp_path, parameters, level):
    files = tank(tmp_path)
    write(tmp_path / "tank.py", CART)
    assert run(tmp_path, files, {"plant.parameters": parameters})["level"][-1] == pytest.approx(level)


def test_a_key_of_ours_that_is_given_twice_is_explained(tmp_path):
    with pytest.raises(coldloop.InputError, match=r"run\.seed: is given twice"):
        coldloop.run(mode="offline", out=tmp_path, overrides={"run": {"seed": 1, "Seed": 2}})


@pytest.mark.parametrize("mode", ["offline", "lockstep"])
def test_signals_faults_and_windows_keep_their_case_and_still_answer_in_lower_case(compiled, tmp_path, mode):
    text = SCENARIO.replace("sensors.level", "sensors.Level").replace("actuators.pump", "actuators.Pump")
    text += "NoSpill = { Signal = 'level', Max = 2 }\n[faults.Hiss]\nkind = 'noise'\nsignal = 'LEVEL'\nsigma = 0.01"
    check = "assert sensors.Level == sensors.level and self.setup.actuators['Pump'] is self.setup.actuators['pump']"
    found = run(tmp_path, tank(tmp_path, law=check, scenario=text), {}, mode)
    assert {"Level", "Level_ref", "Pump", "fault_Hiss"} <= set(found)
    assert [verdict["path"] for verdict in found.summary["requirements"]] == [
        "tracking.Level.mean_abs_error",
        "NoSpill",
    ]
    summary = summary_in(tmp_path / "run")
    assert (summary["status"], summary["tracking"]["level"]) == ("passed", summary["tracking"]["Level"])
    lower = run(tmp_path, tank(tmp_path, scenario=text.lower()), {})
    np.testing.assert_array_equal(found["pump"], lower["pump"])


@pytest.mark.parametrize(
    "constructor",
    [
        "def __init__(self, area=1.0):",
        "def __init__(self, *, Area):\n        area = Area",
        "def __init__(self, **given):\n        area = given['area']",
        "def __init__(self, **given):\n        self.p = {'area': 1, **given}; area = self.p['area']",
    ],
    ids=["default", "required", "any", "table"],
)
def test_a_constructor_that_takes_a_parameter_gets_it(tmp_path, constructor):
    files = tank(tmp_path)
    step = "    def step(self, step_s, pump):\n        pass"
    write(
        tmp_path / "tank.py", f"class Plant:\n    {constructor}\n        self.level, self.drain = 1 / area, 0\n{step}"
    )
    found = run(tmp_path, files, {"plant.parameters": {"area": 4, "drain": 3}, "plant.outputs.drain": {}})
    assert (found["level"][0], found["drain"][0]) == (0.25, 3)


@pytest.mark.parametrize("line", ["self.drain = given.get('drain', 1)", "self.drain = 1; vars(self).update(given)"])
def test_a_constructor_that_takes_any_name_does_not_swallow_a_mistyped_one(tmp_path, line):
    files = tank(tmp_path)
    plant = (tmp_path / "tank.py").read_text().replace("__init__(self):", f"__init__(self, **given):\n        {line}")
    write(tmp_path / "tank.py", plant)
    with pytest.raises(coldloop.InputError, match=r"has no 'drian'. Did you mean 'drain'"):
        run(tmp_path, files, {"plant.parameters.drian": 50})


@pytest.mark.parametrize("gain", ["dict(**setup.settings)['kp']", "(lambda kp: kp)(**setup.settings)"])
def test_a_controller_that_copies_its_settings_and_expects_lower_case_gets_them(tmp_path, gain):
    files = tank(tmp_path, law="return self.gain")
    write(files[1], files[1].read_text().replace("self.ticks = setup, 0", f"self.ticks, self.gain = setup, 0, {gain}"))
    assert run(tmp_path, files, {"controller.settings.Kp": 8})["pump"][-1] == pytest.approx(8, abs=1e-3)
