import control
import numpy as np
import pytest

import coldloop
from tests.support import assert_same_columns
from tests.user_models import SCENARIO, rows_in, tank, write

SYSTEMS = """
import control as ct, numpy as np
s = ct.tf("s")
lag = 1 / (s + 0.5)
sampled = lag.sample(0.005)
space = ct.ss(-0.5, 1, 1, 0, inputs="pump", outputs="level", states="water")
def flow(t, x, u, p): return u - p["drain"][0] * x
curved = ct.nlsys(flow, None, inputs="pump", outputs="level", states=1, params={"drain": [0.5]})
jumpy = ct.nlsys(lambda t, x, u, p: sampled.A_ * x + sampled.B_ * u, None, inputs=1, outputs=1, states=1, dt=0.005)
sampled.A_, sampled.B_ = np.exp(-0.0025), 2 * (1 - np.exp(-0.0025))
def made(drain=9): return 1 / (s + drain)

pi = 4 + 3 / s
pi_sampled = pi.sample(0.02)
pi_named = ct.ss(0, [[-1, 1]], 3, [[-4, 4]], inputs=["level", "level_ref"], outputs="pump")
def law(t, x, u, p): return p["kp"] * u + 3 * x
pi_curved = ct.nlsys(lambda t, x, u, p: u, law, inputs=1, outputs=1, states=1, params={"kp": 4})
def pi_made(setup): return setup.settings.get("kp", 4) + 3 / s
def pi_of(kp=4, ki=3): return kp + ki / s
pid = pi + s
mixed = ct.tf([[[1], [2]], [[1, 0], [3]]], [[[1, 1], [1, 2]], [[1, 3], [1]]])
bode = ct.frd([1, 2], [1, 2])
short = ct.nlsys(lambda t, x, u, p: [1, 2, 3], None, inputs=1, outputs=1, states=1)
"""
STEP = {"faults.f": {"kind": "step", "parameter": "drain", "value": 1}}


@pytest.fixture(autouse=True)
def systems(tmp_path):
    tank(tmp_path)
    write(tmp_path / "systems.py", SYSTEMS)


@pytest.mark.parametrize("name", ["lag", "sampled", "space", "curved", "jumpy", "made"])
def test_a_plant_of_each_kind_agrees_with_python_controls_own_response(simulate, name):
    overrides = {"plant.model": f"systems.py:{name}", "run.command_delay_steps": 0}
    run = simulate(SCENARIO, "law.py", **overrides, **{"plant.parameters.drain": 0.5} if name == "made" else {}).data
    theirs = control.forced_response(control.tf(1, [1, 0.5]).sample(0.02), run["time_s"], run["pump"])
    np.testing.assert_allclose(run["level"], theirs.outputs, atol=1e-7)
    assert run["level"][-1] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("name", ["pi", "pi_sampled", "pi_named", "pi_curved", "pi_made", "pi_of"])
def test_a_controller_of_each_kind_agrees_with_python_controls_own_response(simulate, name):
    run = simulate(SCENARIO, f"systems.py:{name}").data
    errors = 1 - run["level_word"] / 65535 * 2
    theirs = control.forced_response(control.tf([4, 3], [1, 0]).sample(0.02), run["time_s"], errors)
    np.testing.assert_allclose(run["pump"], theirs.outputs, atol=9 / 65535)


def test_a_matrix_of_transfer_functions_takes_its_signals_in_order(simulate):
    text = """
        [run]
        duration_s = 2
        command_delay_steps = 0
        [plant]
        model = "systems.py:mixed"
        sensors = { a = { low = -9, high = 9 }, b = { low = -9, high = 9 } }
        actuators = { p = { low = 0, high = 1 }, q = { low = 0, high = 2 } }
        [controller]
        kind = "excite"
        excite = { p.centre = 1, q.centre = 2 }
    """
    run = simulate(text).data
    t = run["time_s"][1:]
    np.testing.assert_allclose(run["a"][1:], 1 - np.exp(-t) + 2 * (1 - np.exp(-2 * t)), atol=1e-9)
    np.testing.assert_allclose(run["b"][1:], np.exp(-3 * t) + 6, atol=1e-9)


def test_states_and_parameters_are_set_stepped_swept_and_replayed(processes, tmp_path):
    keys = 'model = "systems.py:curved"\nparameters = { x0 = [0.4], "drain[0]" = 0.5 }\noutputs.water.variable = "x[0]"'
    fault = '[faults.leak]\nkind = "step"\nparameter = "drain[0]"\nvalue = 0.6\nstart_s = 1\n[network]\nloss = 0.05\n'
    path = write(tmp_path / "s.toml", SCENARIO.replace('model = "tank.py"', keys) + fault)
    options = {"controller": f"{tmp_path}/systems.py:pi_curved", "overrides": {"controller.settings.kp": 9}}
    runs = [
        coldloop.run(path, **options, mode=mode, out=tmp_path / mode) for mode in ("offline", "lockstep", "realtime")
    ]
    assert_same_columns(*runs[:2])
    assert (runs[0].summary["status"], runs[0]["water"][0], runs[0]["kp"][0]) == ("passed", 0.4, 9)
    assert np.nanmean(runs[0]["pump"][-9:]) == pytest.approx(0.6, abs=0.02)
    assert "SAME" in processes.run(
        "replay", "realtime", "--model", "systems.py:curved", "--controller", options["controller"]
    )
    grid = "grid.controller.settings.kp = [0.1, 9]"
    write(tmp_path / "sweep.toml", f'scenario = "s.toml"\ncontroller = "systems.py:pi_curved"\n{grid}')
    processes.run("sweep", "sweep.toml", "--out", "out", status=1)
    assert [row["status"] for row in rows_in(tmp_path / "out")] == ["failed", "passed"]


@pytest.mark.parametrize(
    ("controller", "overrides", "message"),
    [
        ("systems.py", {}, "say which system to use.*lag, sampled"),
        ("systems.py:pid", {}, "more zeros than poles.*filter"),
        ("systems.py:bode", {}, "no equations in time"),
        ("systems.py:pi_sampled", {"run.tick_s": 0.01}, "run.tick_s: .* fixed step of 0.02 s"),
        ("systems.py:pi", {"controller.settings.kp": 1}, "has no 'kp'"),
        ("systems.py:pi_of", {"controller.settings.kpp": 1}, "has no 'kpp'. Did you mean 'kp'"),
        ("law.py", {"plant.model": "systems.py:curved", **STEP}, "List it under plant.parameters"),
        (
            "law.py",
            {"plant.model": "systems.py:made", "plant.parameters.drain": 1, **STEP},
            "goes into making the system",
        ),
        ("systems.py:mixed", {}, "no input of systems.py:mixed has a signal's name"),
        ("law.py", {"plant.model": "systems.py:sampled", "plant.step_s": 0.001}, "plant.step_s: .*Set it to 0.005"),
        ("law.py", {"plant.model": "systems.py:mixed"}, "has no 'pump'"),
    ],
)
def test_a_system_that_does_not_fit_is_refused(simulate, controller, overrides, message):
    with pytest.raises(coldloop.InputError, match=message):
        simulate(SCENARIO, controller, **overrides)


def test_a_files_only_system_needs_no_name(simulate, tmp_path):
    write(tmp_path / "one.py", "import control\ns = control.tf('s')\npi = 4 + 3 / s")
    assert_same_columns(simulate(SCENARIO, "one.py").data, simulate(SCENARIO, "systems.py:pi").data)


def test_a_function_that_gives_too_many_values_is_named(simulate):
    assert "update function gave 3 values, for x[0]" in simulate(SCENARIO, "systems.py:short").ending.reason


@pytest.mark.parametrize(
    ("model", "line"),
    [
        ("systems.py:curved", "# drain = [0.5]"),
        ("systems.py:sampled", "step_s = 0.005  # The model's fixed step"),
        ("tank.py", 'level = { type = "float" }  # GUESS: that it is a sensor'),
    ],
)
def test_init_describes_python_plants_too(processes, tmp_path, model, line):
    processes.run("init", model, "--out", "new.toml")
    assert line in (tmp_path / "new.toml").read_text().splitlines()
    processes.run("run", "new.toml", "--mode", "offline", "--set", "run.duration_s=1")
