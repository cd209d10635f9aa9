import numpy as np
import pytest

import coldloop
from tests.fmus import tank_fmu
from tests.support import job_of, run_in_memory, simulate
from tests.user_models import rows_in, write

#: Each output sums what one stimulus has been at the plant's steps.
MODELS = """
class Plant:
    def __init__(self):
        self.drag, self.brake, self.dragged, self.pushed, self.braked = 0.0, False, 0.0, 0.0, 0

    def step(self, step_s, u, push=0.0):
        self.dragged += step_s * self.drag
        self.pushed += step_s * push
        self.braked += self.brake is True

class Controller:
    def __init__(self, setup):
        self.names = list(setup.references)

    def step(self, time_s, sensors, references):
        return references.mode if "mode" in self.names else len(references)
"""
SCENARIO = """
run = { duration_s = 0.2, settle_s = 0 }
[plant]
model = "models.py"
step_s = 0.005
sensors.dragged = { type = "float" }
outputs = { pushed = {}, braked = {} }
actuators.u = { type = "float" }
"""
STEPS_S = np.arange(40) * 0.005


@pytest.fixture
def loop(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "models.py", MODELS)
    return write(tmp_path / "loop.toml", SCENARIO)


def run_of(loop, overrides):
    return run_in_memory(job_of(overrides, path=loop, controller="models.py"))


def summed(values):
    return pytest.approx(np.cumsum([0, *values])[:-1:4] * 0.005)


@pytest.mark.parametrize(("name", "output"), [("drag", "dragged"), ("push", "pushed")])
@pytest.mark.parametrize(
    ("table", "values"),
    [
        ({"points": [[0, 1], [0.2, 3]]}, 1 + 10 * STEPS_S),
        ({"points": [[0, 1], [0.012, 3], [0.05, 2]], "hold": True}, [1] * 3 + [3] * 7 + [2] * 30),
        ({"steps": [[0, 1], [0.015, 4]]}, [1] * 3 + [4] * 37),
        ({"sine": {"mean": 1, "amplitude": 2, "frequency_hz": 45}}, 1 + 2 * np.sin(90 * np.pi * STEPS_S)),
        ({"file": "cycle.csv", "column": "Torque"}, np.interp(STEPS_S, [0, 0.013, 0.1], [0, 2.5, 1])),
    ],
    ids=["points", "held", "steps", "sine", "log"],
)
def test_a_parameter_and_a_spare_input_get_each_form_at_every_step(loop, name, output, table, values):
    write(loop.with_name("cycle.csv"), "Time (ms);Torque [Nm]\n0;0\n13;2,5\n100;1\n")
    run = run_of(loop, {f"stimulus.{name}": table})
    assert run.data[output] == summed(values)
    assert run.data[name] == pytest.approx(np.array(values)[::4])
    assert run.declared[name].unit == ("Nm" if "file" in table else "")


def test_a_boolean_is_held_between_its_points_and_arrives_as_one(loop):
    run = run_of(loop, {"plant.parameters.brake": False, "stimulus.brake.points": [[0, 0], [0.05, 1], [0.1, False]]})
    assert run.data["braked"][-1] == 10


def test_a_step_fault_wins_and_the_column_has_what_the_plant_had(compiled, loop):
    jam = {"kind": "step", "parameter": "drag", "value": 9, "start_s": 0.04, "end_s": 0.08}
    overrides = {"stimulus.drag.points": [[0, 0], [0.2, 2]], "faults.jam": jam, "plant.parameters.drag": 5}
    with coldloop.start(loop, controller="models.py", mode="offline", overrides=overrides, out="run") as script:
        with pytest.raises(coldloop.InputError, match="The fault jam holds drag"):
            script.set({"drag": 1}, at_s=0.06)
        run = script.finish()
    values = np.where((STEPS_S > 0.039) & (STEPS_S < 0.079), 9, 10 * STEPS_S)
    assert (run["dragged"], run["drag"]) == (summed(values), pytest.approx(values[::4]))
    assert run.summary["notes"] == [
        "The scenario's drag = 5 has no effect, since stimulus.drag drives it.",
        "While the fault jam held drag, stimulus.drag had no effect.",
    ]


@pytest.mark.parametrize("mode", ["offline", "lockstep"])
def test_a_script_sets_ramps_and_gives_back_a_stimulus_and_that_replays(compiled, cli, loop, mode):
    overrides = {
        "stimulus.push.points": [[0, 0], [0.2, 2]],
        "stimulus.mode": {"to": "ECU", "steps": [[0, 1], [0.1, 2]]},
    }
    with coldloop.start(loop, controller="models.py", mode=mode, overrides=overrides, out="run") as script:
        assert script["mode"] == 1
        script.set({"mode": 0.1}, at_s=0.04)
        script.ramp({"plant.push": 0}, over_s=0.04, at_s=0.08)
        script.set({"stimulus.mode": "auto", "push": "auto"}, at_s=0.16)
        run = script.finish()
    assert run["mode"].tolist() == run["u"].tolist() == [1, 1, *[0.1] * 6, 2, 2]
    assert run["push"] == pytest.approx([0, 0.2, 0.4, 0.6, 0.8, 0.4, 0, 0, 1.6, 1.8])
    assert (run.folder / "report.html").read_text().count("As in the scenario") == 2
    replay = ("replay", "run", "--model", "models.py", "--controller", "models.py")
    assert "SAME" in cli(*replay)
    write(loop.with_name("models.py"), MODELS.replace("step_s * push", "step_s * push * 1.01"))
    assert "DIFFERENT" in cli(*replay, status=1)


def test_a_sweep_varies_a_stimulus_and_finds_its_log_beside_itself(processes, loop, tmp_path):
    for name, level in (("low", 1), ("high", 3)):
        write(tmp_path / f"sweeps/{name}.csv", f"time_s,x\n0,{level}\n1,{level}\n")
    text = 'scenario = "../loop.toml"\ncontroller = "../models.py"\nset.stimulus.drag.column = "x"\n'
    write(tmp_path / "sweeps/it.toml", text + 'grid.stimulus.drag.file = ["low.csv", "high.csv"]')
    processes.run("sweep", "sweeps/it.toml", "--out", "out")
    assert [float(row["final.dragged"]) for row in rows_in(tmp_path / "out")] == pytest.approx([0.18, 0.54])


def test_the_ecu_does_not_see_an_outputs_reference_and_the_requirements_do(compiled, loop):
    overrides = {"reference.Pushed.steps": [[0, 0], [0.1, 1]], "requirements.pushed.mean_abs_error": 0.4}
    with coldloop.start(loop, controller="models.py", mode="lockstep", overrides=overrides, out="run") as script:
        script.set({"pushed_ref_offset": 2}, at_s=0.18)
        run = script.finish()
    assert set(run["u"]) == {0}
    assert run["pushed_ref"].tolist() == [0] * 5 + [1] * 4 + [3]
    assert (run.summary["status"], run.summary["tracking"]["pushed"]["mean_abs_error"]) == ("failed", 0.7)


def test_the_engine_begins_balanced_on_its_stimulus_and_its_law_ignores_the_ecus():
    plain, _ = simulate({"plant.load_nm": 5, "plant.phi.air": 1.1, "plant.ambient_c": 10, "run.duration_s": 1})
    stimuli = {"load_nm": {"points": [[0, 5]], "unit": "N·m"}, "phi_air": {"points": [[0, 1.1]]}}
    stimuli |= {"ambient_c": {"points": [[0, 50]], "unit": "°F"}, "key": {"to": "ecu", "points": [[0, 1]]}}
    job = job_of({"stimulus": stimuli, "run.duration_s": 1})
    for name, values in run_in_memory(job).data.items():
        assert values == pytest.approx(plain.get(name, values[0]), nan_ok=True)
    assert job.plan.brief.notes == ("stimulus.key has no effect on the built-in controller dsmc2.",)


def test_an_fmu_gets_a_stimulus_in_its_own_unit_and_type(loop):
    tank_fmu(loop.with_name("tank.fmu"))
    plant = {"model": "tank.fmu", "sensors": {"heat_out": {"type": "float"}}, "outputs": {"gear_out": {}}}
    stimuli = {"heat": {"points": [[0, 20]], "unit": "degC"}, "gear": {"points": [[0, 1], [0.1, 5]]}}
    overrides = {"plant": plant, "run.duration_s": 0.2, "stimulus": stimuli | {"outlet_drain": {"steps": [[0, 2]]}}}
    data = run_in_memory(job_of(overrides)).data
    assert data["heat_out"] == pytest.approx(293.15)
    assert (data["gear"].tolist(), set(data["gear_out"])) == ([1] * 5 + [5] * 5, {1, 5})
    for table, message in (
        ({"gear": {"steps": [[0, 1.5]]}}, "only whole numbers"),
        ({"gear": {"steps": [[0, 1], [0.1, 7]]}}, "reaches 7, and gear must be from -1 to 6"),
        ({"brim": {"steps": [[0, 1]]}}, "brim is fixed"),
        ({"heat": {"steps": [[0, 1]], "unit": "kg"}}, "cannot be converted"),
    ):
        with pytest.raises(coldloop.InputError, match=f"stimulus.*{message}"):
            job_of(overrides | {"stimulus": table})
    for key in ('stimulus."outlet.drain".steps', "stimulus.outlet.drain.steps"):
        (stimulus,) = job_of(overrides | {"stimulus": {}, key: [[0, 3]]}).plan.stimuli
        assert (stimulus.parameter, stimulus.values) == ("outlet.drain", (3,))


@pytest.mark.parametrize("way", [1, -1])
def test_of_a_logs_rows_at_one_time_the_latest_is_held(loop, way):
    rows = ["0,0,False", "0.06,0,False", "0.06,2,True", "0.12,2,TRUE", "0.12,4,false", "0.2,4,false"]
    log = {"file": str(write(loop.with_name("edges.csv"), "\n".join(["time_s,mode,on", *rows[::way]]))), "to": "ecu"}
    stimuli = {name: log | {"column": name, "hold": True} for name in ("mode", "on")}
    data = run_of(loop, {"stimulus": stimuli}).data
    assert (data["mode"].tolist(), data["on"].tolist()) == ([0] * 3 + [2] * 3 + [4] * 4, [0] * 3 + [1] * 3 + [0] * 4)
    assert "add hold = true" in str(job_of({"stimulus.mode": log | {"column": "mode"}}, path=loop).plan.brief.notes)


@pytest.mark.parametrize("hold", [False, True])
def test_a_pulse_between_two_ticks_is_named_and_a_steep_edge_is_not(hold):
    def notes_on(*points):
        stimulus = {"to": "ecu", "hold": hold, "points": [[0, 0], [0.302, 0], [0.303, 1], *points]}
        return [note for note in job_of({"stimulus.mode": stimulus}).plan.brief.notes if "never seen" in note]

    assert notes_on() == []
    assert "stimulus.mode is 1 at 0.303 s, between two ticks" in notes_on([0.305, 0])[0]


def test_a_course_that_an_exported_controllers_input_cannot_take_is_refused(loop):
    fmu, wiring = str(tank_fmu(loop.with_name("tank.fmu"))), {"controller.outputs.u": "command"}

    def planned(**table):
        return job_of(wiring | {"stimulus.gear": {"to": "ecu", **table}}, path=loop, controller=fmu)

    assert planned(points=[[0, 1], [0.1, 3]], hold=True).plan.setup.references[-1].values == (1, 1, 3)
    with pytest.raises(coldloop.InputError, match=r"stimulus\.gear: gear of tank\.fmu takes only whole numbers"):
        planned(points=[[0, 1], [0.1, 3]])
    with pytest.raises(coldloop.InputError, match=r"stimulus\.gear: reaches 300, .* from -1 to 6"):
        planned(steps=[[0, 1], [0.1, 300]])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"darg": {"points": [[0, 1]]}}, "has no 'darg'. Did you mean 'drag'"),
        ({"psuh": {"points": [[0, 1]]}}, "has no 'psuh'. Did you mean 'push'"),
        ({"step_s": {"points": [[0, 1]]}}, "has no 'step_s'"),
        ({"step": {"points": [[0, 1]]}}, "has no 'step'"),
        ({"darg": False}, "stimulus.darg: is not in the scenario, so false removes nothing"),
        ({"drag": {"points": [[0, -1e308], [1, 1e308]]}}, "too large for a double"),
        ({"u": {"points": [[0, 1]]}}, "stimulus.u: the actuator u drives u"),
        ({"dragged": {"to": "ecu", "points": [[0, 1]]}}, "stimulus.dragged: the name 'dragged' is taken"),
        ({"drag": {"to": "bus", "points": [[0, 1]]}}, "stimulus.drag.to: should be 'plant' or 'ecu'"),
        ({"drag": {}}, "stimulus.drag: has neither points nor a file"),
        ({"drag": {"sine": {"mean": 0, "amplitude": 1, "frequency_hz": 100}}}, "would alias: a step of 0.005 s"),
    ],
)
def test_a_stimulus_that_could_not_work_is_refused(loop, table, message):
    with pytest.raises(coldloop.InputError, match=message):
        run_of(loop, {"stimulus": table})
