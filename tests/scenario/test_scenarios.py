import math

import pytest

import coldloop
from coldloop._scenario.file import parse_assignments
from tests.support import ROOT, SHARED_DATA, job_of


def job_from(tmp_path, text, overrides=None, encoding="utf-8"):
    (tmp_path / "case.toml").write_text(text, encoding=encoding)
    return job_of(overrides, path=tmp_path / "case.toml")


def reference_of(job, sensor):
    return next(reference for reference in job.plan.setup.references if reference.sensor == sensor)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[run]\nduration = 4", "run.duration: unknown key. Did you mean 'duration_s'?"),
        ("[controler]\nkind = 'dsmc2'", "Did you mean 'controller'?"),
        ("bits = 12", "Did you mean 'adc.bits'?"),
        ("[reference.sped]\npoints = [[0, 100]]", "Did you mean 'speed'?"),
        ("[reference.speed]\npoint = [[0, 100]]", "Did you mean 'points'?"),
        ("[requirements]\ntailpipe_hc = 2", "Did you mean 'tailpipe_hc_g'?"),
        ("[requirements]\nafr = 0.01", "is not a figure of the summary"),
        ("[requirements]\nmean_abs_error = 2", "is ambiguous"),
        ("[requirements]\nphi_hat.air = 2", "needs its side"),
        ("[requirements]\nlight_off_s = 'soon'", "should be a number"),
        ("[requirements]\ntailpipe_hc_g.min = 3", "no run could pass"),
        ("[adc]\nbits = 17", "adc.bits: should be less than or equal to 16, not 17"),
        ("[adc]\nbits = 3", "adc.bits"),
        ("[run]\nduration_s = nan", "finite"),
        ("[run]\nduration_s = true", "not true or false"),
        ("[run]\nduration_s = 1,5", "line 2"),
        ("[run]\ntick_s = 0.0205", "whole number"),
        ("[run]\nduration_s = 86400\ntick_s = 0.001", "Shorten run.duration_s"),
        ("plant = 3", "plant: is a table"),
        ("[reference.speed]\npoints = [[0, 1200]]", "if that is wrong, set unit"),
        ("[reference.speed]\npoints = [[0, 100], [0, 110]]", "Times must rise"),
        ("[reference.speed]\npoints = [0, 100]", "[[time_s, value], ...]"),
        ("[reference.speed]\npoints = [[0, 100]]\nunit = 'K'", "not a unit of speed"),
        ("[reference.speed]\nunit = 'rpm'", "neither points nor a file"),
        ("[reference.speed]\nfile = 'none.csv'\ncolumn = 'x'", "none.csv: cannot be read"),
        ("format = 2", "newer than this coldloop"),
    ],
)
def test_a_bad_scenario_names_its_file_key_and_remedy(tmp_path, text, message):
    with pytest.raises(coldloop.InputError, match=r"case\.toml") as error:
        job_from(tmp_path, text)
    assert message in str(error.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_scenario_reads_the_same_in_any_encoding_and_case(tmp_path, encoding):
    text = "[Reference.Exhaust_Temp]\nPoints = [[0, 1202]]\nunit = '°F'\n[PLANT]\nintegrator = 'Euler'"
    job = job_from(tmp_path, text, encoding=encoding)
    assert reference_of(job, "exhaust_temp_c").values == pytest.approx([650])
    assert job.plan.plant.integrator == "euler"


@pytest.mark.parametrize(
    ("key", "sensor", "heading", "unit", "value", "expected"),
    [
        ("speed", "speed_rad_s", "n", "RPM", 1200, 40 * math.pi),
        ("speed", "speed_rad_s", "n [1/min]", None, 1200, 40 * math.pi),
        ("speed", "speed_rad_s", "engine_rpm", None, 300, 10 * math.pi),
        ("afr", "afr", "mixture", "λ", 0.9, 13.23),
        ("afr", "afr", "Lambda (-)", None, 1, 14.7),
        ("exhaust_temp", "exhaust_temp_c", "T", "K", 923.15, 650),
        ("exhaust_temp", "exhaust_temp_c", "T (degF)", None, 1202, 650),
    ],
)
def test_a_logs_column_is_converted_to_the_sensors_unit(tmp_path, key, sensor, heading, unit, value, expected):
    (tmp_path / "log.csv").write_text(f"time,{heading}\n0,0\n10,{value}\n15,{value}\n", encoding="utf-8")
    text = f"[reference.{key}]\nfile = 'log.csv'\ncolumn = '{heading}'\nstart_s = 10\n"
    job = job_from(tmp_path, text + (f"unit = '{unit}'" if unit else ""))
    assert reference_of(job, sensor).times_s == (0, 5)
    assert reference_of(job, sensor).values == pytest.approx([expected] * 2)
    assert "holds its last value after 5 s" in job.plan.brief.notes[1]


def test_set_takes_toml_values_and_bare_strings():
    texts = ["a=1", "b = [[0, 1.5]]", "c=false", "d=ENGINE_RPM ()", "e=x=y"]
    assert parse_assignments(texts) == {"a": 1, "b": [[0, 1.5]], "c": False, "d": "ENGINE_RPM ()", "e": "x=y"}


def test_an_override_replaces_the_scenarios_source_of_a_reference(tmp_path):
    text = "[reference.speed]\nfile = 'gone.csv'\ncolumn = 'n'\nunit = 'rpm'"
    job = job_from(tmp_path, text, {"reference.speed.points": [[0, 110]]})
    assert reference_of(job, "speed_rad_s").values == (110,)


def test_requirements_add_to_the_default_and_a_bare_number_takes_the_natural_side():
    overrides = {
        "requirements": {"final_efficiency": 0.9, "jitter_us.max": 50, "phi_hat.air": {"min": 0.9, "max": 1.1}}
    }
    assert [(r.path, r.min, r.max) for r in job_of(overrides).plan.brief.requirements] == [
        ("emissions.tailpipe_hc_g", None, 2.5),
        ("emissions.final_efficiency", 0.9, None),
        ("timing.jitter_us.max", None, 50),
        ("adaptation.phi_hat.air", 0.9, 1.1),
        ("tracking.afr.mean_abs_error", None, 1),
        ("tracking.speed.mean_abs_error", None, 10),
        ("tracking.exhaust_temp.mean_abs_error", None, 25),
    ]
    assert job_of({"requirements.tailpipe_hc_g": False, "run.duration_s": 5}).plan.brief.requirements == ()


@pytest.mark.parametrize("name", ["cold_start", "from_log"])
def test_the_examples_pass(tmp_path, name):
    assert coldloop.run(ROOT / f"examples/{name}.toml", mode="offline", out=tmp_path).summary["status"] == "passed"


def test_a_real_cars_idle_speed_is_tracked(compiled, tmp_path):
    log = SHARED_DATA / "toyota_etios_idle1.csv"
    if not log.exists():
        pytest.skip("the Toyota log belongs to others and is not in this repository")
    speed = {"file": log, "time": "ENGINE_RUN_TINE ()", "column": "ENGINE_RPM ()", "unit": "rpm", "start_s": 3}
    run = coldloop.run(mode="lockstep", out=tmp_path, overrides={"reference.speed": speed})
    assert run["speed_ref_rad_s"][0] == pytest.approx(1802.25 * math.pi / 30)
    assert run.summary["tracking"]["speed"]["mean_abs_error"] < 0.05


def test_a_code_page_that_cannot_be_told_is_named(tmp_path):
    with pytest.raises(coldloop.InputError, match="line 2: its code page"):
        job_from(tmp_path, "[run]\nname = 'Пуск'", encoding="cp1251")
