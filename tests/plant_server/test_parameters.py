"""A parameter's column, and a tunable's, hold what the model had. What is set reaches it."""

import runpy

import numpy as np
import pytest

import coldloop
from coldloop._results.summary import summarise
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.script.messages import ScheduledChange
from coldloop.plant_server.script.schedule import Schedule
from tests.boards import DeskBoard, counting_law, terminal
from tests.fmus import compile_library
from tests.scripted_loop import run_of, verdict_on
from tests.support import ROOT, job_of, run_in_memory
from tests.user_models import tank, write

MOTOR = ROOT / "examples/dc_motor"
COOL = {"cool": {"signal": "winding_c", "max": 80}}
WINDING = {"plant.parameters.winding_c": 25}
GENERATED = """
typedef struct { double pump; } ExtU; typedef struct { double level; } ExtY;
ExtU rtU; ExtY rtY; double winding_c = 25;
void tank_initialize(void) {}
void tank_step(void) { rtY.level = 1, winding_c += 2; }
"""


def heating(folder, step="self.winding_c += 2", first="25.0"):
    scenario, law = tank(folder, plant=step)
    text = (folder / "tank.py").read_text()
    (folder / "tank.py").write_text(text.replace("= 0.2, 0", f"= 0.2, 0; self.winding_c = {first}"))
    return scenario, str(law)


def simulate(scenario, law, overrides):
    return run_in_memory(job_of(overrides, path=scenario, controller=law))


@pytest.mark.parametrize("form", ["python", "generated"])
def test_a_parameter_that_rises_breaks_its_limit_alike_under_run_and_under_a_script(compiled, tmp_path, form):
    scenario, law = heating(tmp_path)
    given = (
        WINDING
        if form == "python"
        else {"plant.model": compile_library(tmp_path / "m.so", write(tmp_path / "m.c", GENERATED), "-g")}
    )
    arguments = {"controller": law, "mode": "offline", "overrides": given | {"requirements.cool": COOL["cool"]}}
    with coldloop.start(scenario, out=tmp_path / "script", **arguments) as script:
        script.wait(1)
        assert script["winding_c"] == 221
        script.finish()
    for run in (coldloop.run(scenario, out=tmp_path / "run", **arguments), script.recording):
        assert run["winding_c"].tolist() == list(range(25, 425, 4))
        assert (run.summary["status"], run.summary["requirements"][-1]["value"]) == ("failed", 423)


def test_a_parameter_is_set_to_the_value_that_it_was_last_given_and_ramps_from_where_it_is(compiled, cli, tmp_path):
    scenario, law = heating(tmp_path)
    with coldloop.start(scenario, controller=law, mode="offline", overrides=WINDING, out=tmp_path / "run") as run:
        run.set({"winding_c": 25}, at_s=1)
        run.ramp({"winding_c": 1}, over_s=0.1, at_s=1.5)
        winding_c = run.finish()["winding_c"]
    assert winding_c[49:52].tolist() == [221, 25, 29]
    assert winding_c[74:82] == pytest.approx([121, 121, 97, 73, 49, 25, 1, 5])
    assert "SAME" in cli("replay", "run", "--model", "tank.py", "--controller", law)
    assert "winding_c" in cli(
        "replay", "run", "--model", heating(tmp_path, "self.winding_c += 3")[0].with_suffix(".py"), status=1
    )


def test_a_step_fault_sets_its_parameter_as_it_begins_and_as_it_ends(tmp_path):
    cooling = {"kind": "step", "parameter": "winding_c", "value": 25, "start_s": 1, "end_s": 1.5}
    hidden = cooling | {"value": 0, "start_s": 1.1, "end_s": 1.2}
    run = simulate(*heating(tmp_path), WINDING | {"faults.hidden": hidden, "faults.cooling": cooling})
    assert run.data["winding_c"].tolist() == [*range(25, 225, 4), *range(25, 125, 4), *range(25, 125, 4)]


def test_a_parameter_that_is_no_longer_a_number_meets_no_limit(compiled, tmp_path):
    scenario, law = heating(tmp_path, "self.winding_c = {100: float('nan'), 120: None}.get(self.steps, 25)")
    run = coldloop.run(scenario, controller=law, mode="offline", overrides=WINDING, out=tmp_path / "run")
    assert np.flatnonzero(run["winding_c"] != 25).tolist() == [50, 60]
    with pytest.raises(AssertionError, match="no finite value at 2 of its 100 ticks"):
        run.require(COOL)


def test_a_limit_on_the_engines_parameter_needs_no_script():
    hill = {"kind": "step", "parameter": "load_nm", "value": 9, "start_s": 0.5}
    limits = {"light": {"signal": "load_nm", "max": 5}, "rich": {"signal": "phi_fuel", "max": 1}}
    summary = summarise(run_in_memory(job_of({"run.duration_s": 1, "faults.hill": hill, "requirements": limits})))
    assert [(v["value"], v["met"]) for v in summary["requirements"][1:]] == [(9, False), (1, True)]


def test_an_fmu_that_refuses_to_give_a_parameter_still_runs(tmp_path):
    builder = runpy.run_path(MOTOR / "build_fmu.py")
    builder["VARIABLES"].append(("hidden", "parameter", "tunable", 1))
    builder["build"](tmp_path / "motor.fmu")
    run = simulate(MOTOR / "motor.toml", str(MOTOR / "speed_pi.py"), {"plant.model": tmp_path / "motor.fmu"})
    assert summarise(run)["status"] == "passed"
    assert [parameter.name for parameter in run.header.parameters] == ["load", "inertia"]


def test_a_tunable_that_its_controller_adapts_has_its_true_value(tmp_path):
    run = run_of(tmp_path, {}, [1] * 20, gains=list(range(20)))
    assert run.data["gain"].tolist() == list(range(20))
    assert verdict_on(run, "w", {"signal": "gain", "max": 5})["first_violation"]["time_s"] == 0.06


def test_a_board_that_does_not_report_a_tunable_meets_no_limit_on_it(compiled, tmp_path):
    with terminal(DeskBoard(counting_law(tmp_path, step="offset += 1"), tmp_path)) as port:
        run = coldloop.run(tank(tmp_path)[0], controller=f"serial:{port}", mode="offline", out=tmp_path / "run")
    with pytest.raises(AssertionError, match=r"does not report the value that offset has.*coldloop_read_offset"):
        run.require({"small": {"signal": "offset", "max": 5}})
    run.require(
        {"r": {"whenever": {"signal": "offset", "max": 5}, "then": {"signal": "calls", "min": 1}, "within_s": 0}}
    )


def test_a_ramp_that_a_fault_would_overrule_is_refused_and_one_past_the_end_is_warned_of(compiled, tmp_path):
    with coldloop.start(MOTOR / "motor.toml", controller=MOTOR / "speed_pi.py", mode="offline", out=tmp_path) as run:
        with pytest.raises(coldloop.InputError, match="The fault brake holds load from 6 s, before the ramp ends"):
            run.ramp({"load": 0.5}, over_s=2, at_s=5.9)
        with pytest.warns(UserWarning, match="ends at 8 s, so this ramp never arrives, at 8.5 s") as warned:
            run.ramp({"kp": 0.2}, over_s=1.5, at_s=7)
        run.set({"load": 0}, at_s=3)
        run.ramp({"load": 0.5}, over_s=5, at_s=2.9)  # The change at 3 s ends it.
        run.ramp({"load": 0.01}, over_s=1, at_s=5)
        assert run.finish().summary["notes"] == []
    assert [warning.filename for warning in warned] == [__file__]


def test_a_change_that_a_fault_overrules_after_all_is_named(tmp_path):
    hill = {"kind": "step", "parameter": "load_nm", "value": 9, "enabled": False}
    with coldloop.start(mode="offline", overrides={"run.duration_s": 1, "faults.hill": hill}, out=tmp_path) as run:
        run.set({"load_nm": 4}, at_s=0.5)
        run.set({"fault_hill": "on"}, at_s=0.4)
        run.set({"fault_hill": "off"}, at_s=0.6)
        with pytest.raises(coldloop.InputError, match=r"holds load_nm from 0\.4 s"):
            run.ramp({"load_nm": 1}, over_s=0.3, at_s=0.2)
        run.finish()
    assert run.recording["load_nm"][[19, 20, 25, 30]].tolist() == [0, 9, 9, 4]
    assert "changed load_nm at 0.5 s, while the fault hill held it" in run.recording.summary["notes"][0]


def test_a_booking_does_not_go_through_all_that_wait():
    """Counted, and not timed: how often a booking's tick is compared with another."""

    class Tick(int):
        comparisons = 0

        def _compared(name):
            def compare(self, other):
                Tick.comparisons += 1
                return getattr(int, name)(self, other)

            return compare

        __lt__, __le__, __gt__ = map(_compared, ("__lt__", "__le__", "__gt__"))

    job = job_of(
        {"run.duration_s": 200, "faults.hill": {"kind": "step", "parameter": "load_nm", "value": 9, "start_s": 199}}
    )
    job.plan.__dict__["is_scripted"] = True
    rig = Rig(job.build_plant(), job.plan, ticks=1)
    bookings, place = Schedule(rig), 3 + 1 + list(rig.parameters).index("load_nm")
    assert [bookings.add(ScheduledChange({place: 1}, Tick(tick))) for tick in range(1000)] == list(range(1000))
    assert Tick.comparisons < 50 * 1000
    assert "holds load_nm" in bookings.add(ScheduledChange({place: 1}, 9950))


def test_a_script_that_runs_no_tick_does_not_pass(compiled, tmp_path):
    write(tmp_path / "still.py", "class Plant:\n    level = 1\n    def step(self, step_s): pass")
    scenario = {"plant": {"model": tmp_path / "still.py", "sensors": {"level": {"low": 0, "high": 2}}}}
    summary = coldloop.start(scenario, mode="offline", out=tmp_path / "run").stop().summary
    assert (summary["status"], summary["reason"][:15]) == ("failed", "no tick was run")


def adapting(folder, rate):
    scenario, law = tank(folder, law=f"self.g += {rate}")
    law.write_text(law.read_text().replace("= setup, 0", "= setup, 0; self.g, self.tunables = 1.0, {'g': (0, 99)}"))
    return scenario, law


@pytest.mark.parametrize("values", [[1, 1], [7, 1], [7, 1, 7, 1]])
def test_changes_of_a_tunable_that_an_outage_hides_do_not_cancel(compiled, cli, tmp_path, values):
    scenario, law = adapting(tmp_path, 0.5)
    cut = {"faults.cut": {"kind": "outage", "start_s": 1, "end_s": 1.5}}
    with coldloop.start(scenario, controller=law, mode="offline", out=tmp_path / "run", overrides=cut) as run:
        for index, value in enumerate(values):
            run.set({"g": value}, at_s=1.1 + index / 10)
        run.wait(until_s=1.52)
        assert run["g"] == 1.5
    assert "SAME" in cli("replay", "run", "--model", "tank.py", "--controller", law)


def test_a_replay_compares_a_tunable_that_its_controller_adapts(compiled, cli, tmp_path):
    scenario, law = adapting(tmp_path, 0.5)
    coldloop.run(scenario, controller=law, mode="offline", out=tmp_path / "run")
    output = cli("replay", "run", "--model", "tank.py", "--controller", adapting(tmp_path, 0.25)[1], status=1)
    assert "DIFFERENT" in output
    assert "coldloop_read_g" in output
