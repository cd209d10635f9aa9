"""A replay of a user's models says SAME only for the same ones, and names a correction that explains a difference."""

import shutil

import pytest

import coldloop
from tests.boards import DeskBoard, counting_law, terminal
from tests.fmus import tank_fmu
from tests.models.exported import corrected
from tests.support import ROOT
from tests.user_models import SCENARIO, tank, write

MOTOR, SAMPLES = ROOT / "examples/dc_motor", ROOT / "tests/samples/ed8cae6"
GEARBOX = """
class Plant:
    level = 0.0

    def step(self, step_s, on, gear, mode, pump):
        pass

def law(on, gear, mode, pump):
    class Controller:
        def step(self, time_s, sensors, references):
            return on, gear, mode, pump
    return Controller

Controller, Inverted, Shifted = law(1, 1, 1, 1), law(0, 1, 1, 1), law(1, 2, 1, 1)
Switched, Rounded = law(1, 1, 2, 1), law(1, 1, 1, 2)
"""
TYPES = {
    "on": {"type": "boolean"},
    "gear": {"type": "integer", "low": 0, "high": 5},
    "mode": {"type": "enumeration", "low": 0, "high": 5},
    "pump": {"low": 0, "high": 65535},
}


def test_a_controller_keeps_its_own_gains_but_for_those_that_were_changed_live(compiled, cli, tmp_path):
    law, text = MOTOR / "speed_pi.py", (MOTOR / "speed_pi.py").read_text()
    with coldloop.start(MOTOR / "motor.toml", controller=law, mode="offline", out=tmp_path / "run") as run:
        run.set({"kp": 0.15})
        run.set({"ki": 2}, at_s=0.5)
        run.wait(1)
    replay = "replay", "run", "--model", MOTOR / "motor.py", "--controller"
    assert "SAME" in cli(*replay, write(tmp_path / "a.py", text.replace('"kp", 0.15', '"kp", 4')))
    bad_gains = text.replace('"kp", 0.15', '"kp", 4').replace('"ki", 0.8', '"ki", 0')
    assert "DIFFERENT  First at tick 0 " in cli(*replay, write(tmp_path / "b.py", bad_gains), status=1)


def test_a_board_keeps_its_own_gains(compiled, cli, tmp_path):
    with terminal(DeskBoard(counting_law(tmp_path), tmp_path)) as port:
        coldloop.run(tank(tmp_path)[0], controller=f"serial:{port}", mode="offline", out=tmp_path / "run")
    with terminal(DeskBoard(counting_law(tmp_path, start="offset = 1"), tmp_path)) as port:
        assert "DIFFERENT" in cli("replay", "run", "--model", "tank.py", "--controller", f"serial:{port}", status=1)


@pytest.fixture(scope="module")
def gearbox(compiled, made_once):
    def make(folder):
        plant = {"model": write(folder / "gearbox.py", GEARBOX), "sensors": {"level": {"low": 0, "high": 1}}}
        scenario = {"run": {"duration_s": 0.2}, "plant": plant | {"actuators": TYPES}}
        for name in ("Controller", "Inverted"):
            coldloop.run(scenario, controller=f"{folder}/gearbox.py:{name}", mode="offline", out=folder / name)

    return made_once("gearbox", make)


@pytest.mark.parametrize(
    ("law", "tolerances", "status", "words"),
    [
        ("Rounded", ["1"], 0, "to within 1 words"),
        ("Rounded", ["1", "pump=0"], 1, "pump_word: 1 recorded, 2 in the replay"),
        ("Inverted", ["1"], 1, "does not cover booleans."),
        ("Switched", ["1"], 1, "does not cover enumerations."),
        ("Shifted", ["1"], 1, "does not cover integers, unless you name one"),
        ("Shifted", ["Gear=1"], 0, "and Gear to within 1"),
        ("Inverted", ["on=1"], 2, "on holds booleans"),
        ("Switched", ["mode=1"], 2, "mode holds enumerations"),
        ("Shifted", ["gaer=1"], 2, "Did you mean 'gear'"),
        ("Shifted", ["0.5"], 2, "write a whole number"),
    ],
)
def test_a_tolerance_covers_real_commands_and_integers_that_are_named(cli, gearbox, law, tolerances, status, words):
    models = "--model", gearbox / "gearbox.py", "--controller", f"{gearbox}/gearbox.py:{law}"
    options = [word for tolerance in tolerances for word in ("--tolerance", tolerance)]
    assert words in " ".join(cli("replay", gearbox / "Controller", *models, *options, status=status).split())


def test_no_tolerance_of_a_comparison_covers_a_boolean(cli, gearbox):
    runs = gearbox / "Controller", gearbox / "Inverted"
    for options in (("--tolerance", 1), ("--relative", 1), ("--tolerance", 1, "--time-tolerance", 0.02)):
        assert "DIFFERENT" in cli("compare", *runs, *options, status=1)
    assert "on holds booleans" in cli("compare", *runs, "--tolerance", "on=1", status=2)


def test_an_fmus_enumeration_is_known_as_one(compiled, cli, tmp_path):
    tank_fmu(tmp_path / "tank.fmu")
    scenario = write(tmp_path / "s.toml", SCENARIO.replace("tank.py", "tank.fmu"))
    overrides = {"plant.outputs.mode_out": {}, "run.duration_s": 0.1}
    coldloop.run(scenario, controller=tank(tmp_path)[1], mode="offline", out=tmp_path / "run", overrides=overrides)
    assert "holds enumerations" in cli("compare", "run", "run", "--tolerance", "mode_out=1", status=2)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("static_rt_model", "static RT_MODEL"),
        ("metric_horsepower", "BaseUnit"),
        ("degrees_per_minute", "deg/min"),
        ("build_configuration", "sources are built"),
    ],
)
def test_an_older_recording_of_an_exported_model_names_the_correction_that_changes_it(cli, tmp_path, name, words):
    model, _ = getattr(corrected, name)(tmp_path)
    printed = " ".join(cli("replay", SAMPLES / f"{name}.mcap", "--model", model, status=1).split())
    assert (printed.count("The recording is from before a correction"), words in printed) == (1, True)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("dead_time", "only whole values"),
        ("step_fault", "a step fault sets"),
        ("arguments", "gets its actuators by name"),
        ("named_tuple", "in a named tuple"),
    ],
)
def test_an_older_recording_of_a_python_model_names_the_correction_that_changes_it(cli, tmp_path, name, words):
    models = shutil.copy(SAMPLES / "corrected.py", tmp_path)
    plant, law = (f"{models}:{name}_{side}" for side in ("plant", "law"))
    printed = " ".join(cli("replay", SAMPLES / f"{name}.mcap", "--model", plant, "--controller", law, status=1).split())
    assert ("The recording is from before a correction" in printed, words in printed) == (True, True)


def test_an_older_recording_does_not_claim_that_a_parameter_kept_its_limit():
    """Its script was told that winding_c stayed at 25, while it rose to 63."""
    summary = coldloop.load(SAMPLES / "winding.mcap").summary
    assert [(verdict["value"], verdict["met"]) for verdict in summary["requirements"]] == [(25, None)]


def test_a_recording_of_today_blames_no_correction(cli, gearbox):
    models = "--model", gearbox / "gearbox.py", "--controller", f"{gearbox}/gearbox.py:Inverted"
    assert "correction" not in cli("replay", gearbox / "Controller", *models, status=1)
