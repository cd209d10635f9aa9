"""What a scenario or an override holds takes effect, is refused, or is named in the notes."""

import math
import tomllib
from functools import reduce

import pytest

import coldloop
from coldloop._scenario.file import load_scenario, parse_assignments, scenario_of
from coldloop._scenario.planning import plan_run
from tests.support import ROOT, job_of
from tests.user_models import c_law, write

MOTOR = ROOT / "examples/dc_motor/motor.toml"
TRACKING = "tracking.speed.mean_abs_error"
ENGINE_LIMIT = "emissions.light_off_s"


def motor(*assignments):
    return job_of(parse_assignments(assignments), path=MOTOR).plan


def engine(text, *assignments):
    return plan_run(scenario_of(tomllib.loads(text), None, parse_assignments(assignments), ""), "offline").plan


def limits_of(plan):
    return {limit.path: (limit.min, limit.max) for limit in plan.brief.requirements}


def test_bad_gains_still_fail_when_a_table_of_requirements_is_added(compiled, tmp_path):
    overrides = {"requirements": {"ticks.missed": 0}, "controller": {"settings": {"kp": 4, "ki": 0}}}
    overrides |= {"run": {"duration_s": 3}}
    run = coldloop.run(
        MOTOR, controller=MOTOR.with_name("speed_pi.py"), overrides=overrides, mode="offline", out=tmp_path
    )
    verdicts = {verdict["path"]: verdict["met"] for verdict in run.summary["requirements"]}
    assert verdicts == {TRACKING: False, "gentle": False, "ticks.missed": True}
    assert (run.summary["status"], len(run["time_s"])) == ("failed", 300)
    assert (
        "faults.brake begins at 6 s, after the run's last tick at 2.99 s, so it has no effect." in run.summary["notes"]
    )


def test_a_top_level_table_is_merged_and_the_files_paths_stay_relative_to_it():
    plan = motor("Run={duration_s=7}", "plant={step_s=0.002}", "requirements={ticks.missed=0}")
    assert (plan.setup.ticks, plan.setup.step_ns, plan.brief.name) == (700, 2_000_000, "motor")
    assert plan.plant.model == str(MOTOR.with_name("motor.py").resolve())
    assert limits_of(plan) == {TRACKING: (None, 3), "ticks.missed": (None, 0), "gentle": (-6, 6)}
    assert plan.brief.notes == ()


def test_a_figures_path_is_one_name_in_a_merged_table():
    plan = engine("requirements.ticks.recorded = 9", "requirements={ticks.missed=0}")
    assert {"ticks.recorded": (9, None), "ticks.missed": (None, 0)}.items() <= limits_of(plan).items()


@pytest.mark.parametrize(
    ("assignment", "replaced", "left", "removed"),
    [
        ("requirements={}", "requirements", {}, "requirements.tracking, requirements.gentle"),
        ("faults={}", "faults", {}, "faults.brake"),
        ("plant.parameters={load=1}", "plant.parameters", {"load": 1}, "plant.parameters.inertia"),
        ("plant={parameters={load=1}}", "plant.parameters", {"load": 1}, "plant.parameters.inertia"),
        ("reference.speed={points=[[0, 9]]}", "reference.speed", {"points": [[0, 9]]}, "reference.speed.unit"),
        (
            "requirements.gentle={signal='current', max=9}",
            "requirements.gentle",
            {"signal": "current", "max": 9},
            "requirements.gentle.min",
        ),
    ],
)
def test_an_empty_or_a_deeper_table_replaces_and_what_it_removed_is_named(assignment, replaced, left, removed):
    brief = motor(assignment).brief
    assert reduce(dict.get, replaced.split("."), brief.scenario) == left
    assert brief.notes == (f"The override of {replaced} removed {removed}.",)


def test_a_value_that_a_longer_key_or_a_later_override_displaces_is_named():
    plan = engine("requirements.light_off_s = 30", "requirements.light_off_s.min=5", "run={seed=1}", "run.seed=2")
    assert (limits_of(plan)[ENGINE_LIMIT], plan.seed) == ((5, None), 2)
    assert plan.brief.notes == (
        "The override of requirements.light_off_s.min removed requirements.light_off_s = 30.",
        "run.seed is overridden twice, and only the last value counts.",
    )


def test_a_second_line_of_an_assignment_is_not_passed_over():
    with pytest.raises(coldloop.InputError, match=r"run\.seed: should be a valid integer"):
        motor("run.seed=1\nbits=8")


@pytest.mark.parametrize("other", [ENGINE_LIMIT, f"{ENGINE_LIMIT}.max"])
@pytest.mark.parametrize("value", [40, False])
def test_one_limit_in_two_spellings_with_two_values_is_refused(default_run, other, value):
    table = {"light_off_s": 20, other: value}
    for attempt in (
        lambda: plan_run(scenario_of({"requirements": table}, None, {}, ""), "offline"),
        lambda: job_of({"requirements": table}),
        lambda: job_of({f"requirements.{key}": limit for key, limit in table.items()}),
        lambda: default_run.require(table),
    ):
        with pytest.raises(coldloop.InputError, match=f"{other}: is the same limit as requirements.light_off_s"):
            attempt()


@pytest.mark.parametrize(
    ("text", "assignments", "path", "limit"),
    [
        ("light_off_s = 30\nemissions.light_off_s = 30", (), ENGINE_LIMIT, (None, 30)),
        ("light_off_s = 30\nemissions.light_off_s.min = 5", (), ENGINE_LIMIT, (5, 30)),
        ("emissions.tailpipe_hc_g = 4", (), "emissions.tailpipe_hc_g", (None, 4)),
        ("light_off_s = 30", ("emissions.light_off_s=40",), ENGINE_LIMIT, (None, 40)),
        ("'emissions.light_off_s' = 30", ("emissions.light_off_s=40",), ENGINE_LIMIT, (None, 40)),
        ("emissions.light_off_s = 30", ("light_off_s=false",), ENGINE_LIMIT, None),
        ("emissions.final_efficiency = 0.9\nlight_off_s = 30", ("emissions.light_off_s=9",), ENGINE_LIMIT, (None, 9)),
        ("light_off_s = { min = 5, max = 30 }", ("light_off_s.max=false",), ENGINE_LIMIT, (5, None)),
    ],
)
def test_an_override_replaces_a_limit_in_any_spelling_and_the_recorded_scenario_says_so(text, assignments, path, limit):
    plan = engine(f"[requirements]\n{text}", *(f"requirements.{each}" for each in assignments))
    assert limits_of(plan).get(path) == limit
    again = plan_run(scenario_of(plan.brief.scenario, None, {}, ""), "offline").plan
    assert limits_of(again) == limits_of(plan)


OVER_TIME = """
[requirements]
Window = { signal = "afr", max = 20 }
step = { signal = "afr", start_s = 1, peak_error = 1 }
reaction = { whenever = { signal = "afr", min = 15 }, then = { signal = "afr", max = 15 }, within_s = 1 }
"""


@pytest.mark.parametrize("form", ["requirements.{}=false", "requirements={{{}=false}}"])
@pytest.mark.parametrize("path", ["Window", "step.peak_error", "reaction.within_s"])
def test_false_drops_a_window_a_step_or_a_reaction(form, path):
    plan = engine(OVER_TIME, form.format(path.partition(".")[0].lower()))
    assert limits_of(engine(OVER_TIME)).keys() - limits_of(plan).keys() == {path}


def test_false_for_a_requirement_that_is_not_there_is_refused():
    with pytest.raises(coldloop.InputError, match=r"--set requirements\.gentel: .* Did you mean 'gentle'"):
        motor("requirements.gentel=false")


def test_an_output_cannot_take_the_place_of_a_sensor_with_its_name():
    assert motor("plant.outputs.speed={}")
    with pytest.raises(coldloop.InputError, match=r"plant\.outputs\.speed: is also a sensor"):
        motor("plant.outputs.speed.variable=current")


def test_a_reference_keeps_its_unit_from_points_to_steps():
    plan = motor("reference.speed.steps=[[0, 300], [1, 600]]")
    assert plan.setup.references[0].values == pytest.approx([10 * math.pi, 10 * math.pi, 20 * math.pi])
    assert plan.brief.notes == ()


def test_what_goes_with_a_references_old_source_is_named(tmp_path):
    log = write(tmp_path / "log.csv", "time,n\n0,100\n50,100\n")
    text = "[reference.speed]\nsteps = [[0, 1200]]\nunit = 'rpm'\nsine = { amplitude = 9, frequency_hz = 1 }"
    plan = engine(text, f"reference.speed.file={log}", "reference.speed.column=n")
    assert set(plan.setup.references[1].values) == {100}
    assert (
        "The override of reference.speed.file removed reference.speed.unit, reference.speed.sine." in plan.brief.notes
    )


CUT = "faults.cut = { kind = 'outage', start_s = %s }"


@pytest.mark.parametrize(
    ("text", "mode", "note"),
    [
        (CUT % 39.981, "offline", "faults.cut begins at 39.981 s, after the run's last tick at 39.98 s"),
        (CUT % 39.98, "offline", None),
        (CUT % "50, enabled = false", "offline", None),
        ("reference.afr.steps = [[0, 14], [40, 13]]", "offline", "reference.afr.steps has a step at 40 s, after"),
        ("reference.afr.points = [[0, 14], [45, 14], [46, 13]]", "offline", "reference.afr.points has a point at 46"),
        ("reference.afr.points = [[0, 14], [45, 13], [60, 13]]", "offline", None),
        ("link.safe.spark_cmd_deg = 0", "offline", 'link.safe has no effect unless link.late is "safe"'),
        ("link = { safe.spark_cmd_deg = 0, late = 'safe', late_limit_ticks = 2 }", "offline", None),
        ("link.late_limit_ticks = 2", "offline", "link.late_limit_ticks has no effect unless"),
        ("link.transport = 'udp'", "offline", "link.transport has no effect offline"),
        ("link.transport = 'udp'\nrun.command_delay_steps = 3", "lockstep", None),
        ("run.command_delay_steps = 3", "realtime", "run.command_delay_steps has no effect in real time"),
        ("controller.settings.kp = 1", "offline", "controller.settings has no effect on the built-in controller dsmc2"),
        ("controller.observer.afr_lag_s = 1", "offline", "controller.observer has no effect"),
        ("controller = { kind = 'dsmc2-obs', rho.air = 1, beta.air = 0.5 }", "offline", "controller.rho has no effect"),
        ("controller.excite.spark_cmd_deg.centre = 0", "offline", "controller.excite has no effect"),
    ],
)
def test_what_can_have_no_effect_on_a_run_is_named(text, mode, note):
    notes = plan_run(scenario_of(tomllib.loads(text), None, {}, ""), mode).plan.brief.notes
    assert [each[: len(note or "")] for each in notes] == ([note] if note else [])


def test_keys_that_the_users_controller_cannot_take_are_named(tmp_path):
    given = {"controller": {"beta": {"air": 0.5}, "inputs": {"u": "afr"}, "settings": {"kp": 1}}}
    assert plan_run(load_scenario(None, given), "offline", str(c_law(tmp_path))).plan.brief.notes == (
        "controller.inputs has no effect on a controller that is written for coldloop.h.",
        "controller.beta has no effect on a controller of your own.",
    )


LONG_KEY = ".".join(["a"] * 3000)
#: Each of these is short enough for a reader of TOML that limits a key's parts.
NESTED = f"{{ {LONG_KEY[:199]} = " * 30 + "1" + " }" * 30


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        (f"{LONG_KEY} = 1", ("check", "it.toml")),
        (f"[plant.parameters.{LONG_KEY}]", ("check", "it.toml")),
        (f"requirements = {NESTED}", ("check", "it.toml")),
        (f"grid.{LONG_KEY} = [1]", ("sweep", "it.toml")),
        (f"grid.requirements = [{NESTED}]", ("sweep", "it.toml")),
        (f"grid.'requirements.{LONG_KEY}' = [1]", ("sweep", "it.toml")),
        ("", ("check", "--set", f"requirements.{LONG_KEY}=1")),
        ("", ("check", "--set", f"requirements={NESTED}")),
    ],
    ids=range(8),
)
def test_endless_nesting_is_refused_in_a_line(cli, tmp_path, text, arguments):
    write(tmp_path / "it.toml", text)
    said = cli(*arguments, status=2)
    assert ("it.toml" if text else "--set") in said
    assert "Check its dots and brackets" in " ".join(said.split())
    assert len(said) < 300


def test_a_dict_or_a_list_that_holds_itself_is_refused(default_run):
    table, items = {}, []
    table["a"] = table
    items.append(items)
    for attempt in (
        lambda: coldloop.run({"requirements": table}),
        lambda: coldloop.run(overrides={"controller.settings": table}),
        lambda: coldloop.run(overrides={"reference.afr.points": items}),
        lambda: default_run.require(table),
    ):
        with pytest.raises(coldloop.InputError, match="is nested over 64 deep"):
            attempt()
