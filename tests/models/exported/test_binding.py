import re

import numpy as np
import pytest

import coldloop
from coldloop._models.exported.description import BindingError, Declared, Description, VariableReference
from coldloop._models.exported.ports import port_of
from tests.fmus import tank_fmu
from tests.user_models import write

PLANT = """
[run]
duration_s = 0.2
[plant]
model = "tank.fmu"
sensors.level = { high = 2 }
actuators.pump = {}
"""
ECHO = """
class Controller:
    diagnostics = ["seen"]
    def __init__(self, setup):
        assert (setup.actuators["gear"].low, setup.actuators["gear"].high) == (-1, 6)
    def step(self, time_s, sensors, references):
        assert (type(sensors.gear_out), type(sensors.open_out), type(sensors.mode_out)) == (int, bool, int)
        tick, self.seen = round(time_s / 0.02), sensors.gear_out
        return {"mode": (1, 2, 5)[tick % 3], "Gear": tick - 2, "open": tick % 2, "pump": 0}
"""
TYPED = """
sensors.gear_out = {}
sensors.open_out = {}
sensors.mode_out = {}
actuators.gear = {}
actuators.open = {}
actuators.mode = {}
"""


@pytest.mark.parametrize(("version", "interface"), [(2, "cs"), (2, "me"), (3, "cs"), (3, "me")])
def test_integers_booleans_and_enumerations_arrive_exactly_at_any_bits(simulate, tmp_path, version, interface):
    tank_fmu(tmp_path / "tank.fmu", version)
    write(tmp_path / "echo.py", ECHO)
    run = simulate(PLANT + TYPED, "echo.py", **{"adc.bits": 4, "plant.interface": interface}).data
    assert run["gear"].tolist() == [-1, -1, 0, 1, 2, 3, 4, 5, 6, 6]
    assert run["seen"].tolist() == run["gear_out"].tolist() == [1, *run["gear"][:-1]]
    assert run["open_out"].tolist() == [1, 0] * 5
    assert run["mode_out"].tolist() == [1, *[1, 2, 5] * 3]
    assert np.flatnonzero(run["actuators_saturated"]).tolist() == [0, 9]


def test_a_value_between_an_enumerations_own_ends_the_run(simulate, tmp_path):
    tank_fmu(tmp_path / "tank.fmu")
    write(tmp_path / "echo.py", ECHO.replace("(1, 2, 5)", "(1, 3, 5)"))
    assert "mode was given 3" in simulate(PLANT + TYPED, "echo.py").ending.reason


@pytest.mark.parametrize("interface", ["cs", "me"])
def test_arrays_float32_and_every_kind_of_parameter(simulate, tmp_path, interface):
    tank_fmu(tmp_path / "tank.fmu", 3)
    text = """
        [run]
        duration_s = 0.2
        [plant]
        model = "tank.fmu"
        parameters = { n = 4, gains = [1, 2, 3, 4], "gains[3]" = 10, label = "café", open = false, mode = "flush" }
        sensors.narrow_out = { low = -1, high = 1 }
        outputs.y1.variable = "y[1]"
        outputs.y3.variable = "y[3]"
        outputs.y4.variable = "y[4]"
        outputs.label_length = {}
        outputs.open_out = {}
        outputs.mode_out = {}
        actuators.narrow = { low = -1, high = 0.1, initial = 0.1 }
        actuators.u3 = { variable = "u[3]", low = 0, high = 7 }
        [controller]
        kind = "excite"
        excite = { narrow.centre = 0.1, u3.centre = 7 }
        [faults.worn]
        kind = "step"
        parameter = "gains[4]"
        value = 0.5
        start_s = 0.05
        end_s = 0.1
    """
    run = simulate(text, **{"plant.interface": interface}).data
    assert run["narrow_out"][-1] == float(np.float32(0.1))
    assert [run[name][-1] for name in ("y1", "y3", "label_length", "open_out", "mode_out")] == [1, 70, 5, 0, 5]
    assert run["y4"].tolist() == [16] * 4 + [2] * 2 + [16] * 4


def test_units_are_converted_each_way_and_a_difference_takes_no_offset(simulate, tmp_path):
    tank_fmu(tmp_path / "tank.fmu")
    text = """
        [run]
        duration_s = 0.1
        [plant]
        model = "tank.fmu"
        sensors.water = { variable = "heat_out", unit = "°C", low = 0, high = 100 }
        outputs.kelvin = { variable = "heat_out" }
        actuators.heat = { unit = "degF", low = 32, high = 212, initial = 212 }
        [reference.water]
        points = [[0, 303.15]]
        unit = "K"
        [controller]
        outputs.heat = "heat_out"
    """
    run = simulate(text, "tank.fmu", **{"controller.inputs.heat": "water_ref"})
    assert [run.data[name][0] for name in ("water", "kelvin", "heat")] == pytest.approx([100, 373.15, 86], abs=0.01)
    assert {column.name: column.unit for column in run.columns}["kelvin"] == "K"
    run = simulate(text, "tank.fmu", **{"controller.inputs.heat": "water_error", "plant.actuators.heat.low": -999})
    assert run.data["heat"][0] == pytest.approx((-70 - 273.15) * 1.8 + 32, abs=0.02)


@pytest.mark.parametrize("version", [2, 3])
def test_a_variable_that_is_marked_as_a_difference_takes_no_offset(simulate, tmp_path, version):
    tank_fmu(
        tmp_path / "tank.fmu", version, edit=lambda text: text.replace('unit="K"', 'unit="K" relativeQuantity="true"')
    )
    text = PLANT.replace("actuators.pump = {}", 'parameters.heat = 5\noutputs.heat_out.unit = "degF"')
    assert simulate(text).data["heat_out"][0] == pytest.approx(9)


def test_an_element_counts_over_its_array_unless_only_the_array_is_overridden(simulate, tmp_path):
    tank_fmu(tmp_path / "tank.fmu", 3)
    text = PLANT.replace(
        "actuators.pump = {}", 'outputs.y1.variable = "y[1]"\nparameters = { "u[1]" = 7, u = [2, 2, 2] }'
    )
    element, array = {"plant.parameters.u[1]": 9}, {"plant.parameters.u": [3, 3, 3]}
    found = [simulate(text, **given).data["y1"][0] for given in ({}, array, element | array, array | element)]
    assert found == [7, 3, 9, 9]


def test_a_range_that_an_input_cannot_take_is_noted(cli, tmp_path):
    tank_fmu(tmp_path / "tank.fmu")
    write(tmp_path / "s.toml", PLANT)
    assert "only from" not in cli("check", "s.toml")
    assert "but pump of tank.fmu only from 0 to 9" in cli("check", "s.toml", "--set", "plant.actuators.pump.high=10")


@pytest.mark.parametrize(
    ("own", "wanted", "scale"),
    [
        *(("rad/s", "rpm", 9.5492966), ("N.m", "Nm", 1), ("Pa", "bar", 1e-5), ("m/s", "km/h", 3.6), ("1", "%", 100)),
        *(("m3/s", "l/min", 6e4), ("kg.m2", "g*cm^2", 1e7), ("rad", "deg", 57.2957795), ("W", "mW", 1e3)),
        *(("W", "MW", 1e-6), ("m.s-2", "m/s²", 1), ("J/(kg.K)", "kJ/kg/K", 1e-3), ("rev/min", "rad/s", 0.10471976)),
        *(("rad/s", "Hz", None), ("m", "kg", None), ("m", "widgets", None), ("W", "dBm", None), ("m", "m^9^9^9", None)),
        *(("K", "kg", None), ("K", "mK", 1e3), ("deg/s", "rad/s", 0.01745329), ("s", "S", None)),
    ],
)
def test_a_unit_is_converted_or_refused(own, wanted, scale):
    arguments = (
        Description("m.fmu", {}),
        VariableReference(Declared("x", "real", "output", unit=own), 0, "x"),
        wanted,
        (None, None),
        "key",
    )
    if scale is None:
        with pytest.raises(BindingError, match="cannot be converted"):
            port_of(*arguments)
    else:
        assert port_of(*arguments)[1:] == pytest.approx((scale, 0), rel=1e-6)


STEP = 'faults.f={{kind="step", parameter="{}", value={}}}'


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("plant.outputs.levle={}", "plant.outputs.levle: tank.fmu has no 'levle'. Did you mean 'level'"),
        ("plant.parameters.outlet.drian=1", "has no 'outlet.drian'. Did you mean 'outlet.drain'"),
        ("plant.sensors.level.type=boolean", "level is a real number in tank.fmu. Leave type out"),
        ("plant.sensors.gear_out.type=boolean", "gear_out is an integer"),
        ("plant.outputs.label={}", "no signal can carry it"),
        ("plant.outputs.y={}", r"is an array in tank.fmu. Name one element, such as 'y\[1\]'"),
        ('plant.outputs.first={variable="y[0]"}', r"from y\[1\] to y\[3\]"),
        ("plant.actuators.command={low=0, high=1}", "command is no input"),
        ('plant.actuators.again={variable="pump"}', "drives pump, and so does pump"),
        ("plant.actuators.gear={low=0, high=7}", "can only go from -1 to 6"),
        ("plant.actuators.gear={initial=1.5}", "initial: must be a whole number"),
        ("plant.sensors.command={}", 'plant.sensors.command.low: is missing. Add it, or type = "float"'),
        ("plant.sensors.dumps={low=0, high=4294967296}", 'has 4,294,967,297 values.*type = "float"'),
        ("plant.sensors.level.unit=kg", 'has level in m.*unit = "m"'),
        ('plant.sensors.level={unit="cm", high=200, offset=0}', "is converted already. Remove its scale and offset"),
        ("plant.parameters.brim=high", "brim takes a number, not 'high'"),
        ("plant.parameters.brim=true", "brim takes a number"),
        ("plant.parameters.gear=1.5", "gear takes a whole number"),
        ("plant.parameters.open=2", "open takes true or false"),
        ("plant.parameters.label=3", "label takes a text in quotes"),
        ("plant.parameters.mode=3", "Choose from: Idle = 1, Fill = 2, Flush = 5"),
        ('plant.parameters."outlet.drain"=-1', "must be from 0 to inf"),
        ("plant.parameters.gains=[1, 2]", "takes a list of 3 values"),
        ("plant.parameters.room=1", "does not let room be set"),
        ("plant.stop_s=0.1", "is before the run ends, at 0.2 s"),
        (STEP.format("brim", 1), "faults.f.parameter: brim is fixed once tank.fmu has started"),
        (STEP.format("pump", 1), "the actuator pump drives pump"),
        (STEP.format("gear", 0.5), "faults.f.value: gear takes a whole number"),
        ("controller.settings.Kp=1", "controller.settings.Kp: tank.fmu has no 'Kp'. Did you mean 'pi.Kp'"),
        ("controller.inputs.error=levl", "'levl' is no sensor, .* of this run. Did you mean 'level'"),
        ("controller.inputs.error=level_error", "'level_error' is no sensor, reference, stimulus or error"),
        ("controller.inputs.pi.Ki=level", "is no input of tank.fmu. Give it under controller.settings"),
        ("controller.inputs.heat=level", "is in m, but tank.fmu has heat in K"),
        ("controller.inputs={}", "no input of tank.fmu has a signal's name"),
        ("controller.outputs={}", "controller.outputs.pump: is missing.*It has: level, dumps"),
        ('controller.outputs={command="pump"}', "controller.outputs.command: is no actuator"),
        ("controller.settings.error=1", "is given twice, or is also a setting"),
    ],
)
def test_check_holds_a_scenario_against_the_descriptions_and_loads_no_code(cli, tmp_path, trace, assignment, message):
    tank_fmu(tmp_path / "tank.fmu", 3)
    write(tmp_path / "s.toml", PLANT + '[controller]\ninputs.error = "level"\noutputs.pump = "command"')
    assert "Nothing feeds these inputs of tank.fmu" in cli("check", "s.toml", "--controller", "tank.fmu")
    assert re.search(message, cli("check", "s.toml", "--controller", "tank.fmu", "--set", assignment, status=2))
    assert not trace.exists()


@pytest.mark.parametrize("version", [2, 3])
def test_init_writes_a_scenario_that_runs_and_whose_comments_are_valid_keys(cli, tmp_path, version):
    tank_fmu(tmp_path / "my tank.fmu", version, experiment='stopTime="0.5" stepSize="0.005" tolerance="1e-4"')
    cli("init", "my tank.fmu", "--out", "new/tank.toml")
    text = (tmp_path / "new/tank.toml").read_text(encoding="utf-8")
    for line in (
        "duration_s = 0.5  # The model's own",
        'model = "../my tank.fmu"',
        'level = { unit = "m", type = "float" }  # Height of the water',
        'dumps = { type = "integer", low = -2147483648, high = 2147483647 }',
        'pump = { type = "float", low = 0, high = 9, initial = 0 }',
        'open = { type = "boolean", initial = true }',
        'mode = { type = "integer", low = 1, high = 5, initial = 1 }  # 1 is Idle, 2 is Fill, 5 is Flush',
        '# "outlet.drain" = 0.5',
        *["# gains = [1, 2, 3]", 'y_2 = { variable = "y[2]", type = "float" }'] * (version - 2),
    ):
        assert line in text.splitlines()
    assert "nothing was checked" in cli("run", "new/tank.toml", "--mode", "offline")
    write(tmp_path / "new/all.toml", re.sub(r"(?m)^# (\[|\S+ = )", r"\1", text))
    assert "level, mean error" in cli("run", "new/all.toml", "--mode", "offline", status=1)
    assert "add --overwrite" in cli("init", "my tank.fmu", "--out", "new/tank.toml", status=2)
    assert "Choose another --out." in cli("init", "my tank.fmu", "--out", "my tank.fmu", "--overwrite", status=2)


def test_init_renames_what_would_clash_with_another_column(cli, tmp_path):
    renamed = {'"dumps"': '"tick"', '"beats"': '"level_ref"', '"command"': '"LEVEL"', '"heat_out"': "\"a.b['x y']\""}
    tank_fmu(tmp_path / "tank.fmu", edit=lambda text: re.sub("|".join(renamed), lambda name: renamed[name[0]], text))
    cli("init", "tank.fmu")
    run = coldloop.run(tmp_path / "tank.toml", mode="offline", out=tmp_path / "run", overrides={"run.duration_s": 1})
    assert {"tick_2", "level_ref_2", "LEVEL_2", "a_b_x_y"} <= set(run)
