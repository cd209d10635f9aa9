"""What a recording offers to a test and to a notebook."""

import math
import shutil

import pandas as pd
import pytest

import coldloop


@pytest.fixture(scope="module")
def stepped(made_once):
    def make(folder):
        tables = {"run": {"name": "<b>idle</b>"}, "reference": {"speed": {"points": [[0, 125]]}}}
        with coldloop.start(tables, mode="offline", out=folder) as run:
            run.set({"speed_ref_rad_s_offset": -5}, at_s=2)
            run.wait(4)

    return coldloop.load(made_once("stepped", make))


def test_requirements_from_python_say_where_they_were_first_broken(stepped):
    stepped.require()
    stepped.require({"down": {"signal": "speed_rad_s", "start_s": 2, "settling_time_s": 1}, "ticks.missed": 0})
    first = (stepped["speed_rad_s"] < 121) & (stepped["time_s"] >= 1)
    with pytest.raises(AssertionError) as failure:
        stepped.require({"fast": {"signal": "speed_rad_s", "min": 121, "start_s": 1}, "light_off_s": 30})
    assert f"first broken at {stepped['time_s'][first][0]:g} s" in str(failure.value)
    assert "light_off_s is not met" in str(failure.value)
    assert failure.value.__notes__ == [f"Report: {stepped.folder / 'report.html'}"]


def test_nothing_is_met_that_was_not_checked(stepped, tmp_path):
    with pytest.raises(AssertionError, match="before the window does"):
        stepped.require({"long": {"signal": "afr", "min": 0, "end_s": 10}})
    with pytest.warns(UserWarning, match="nothing was checked"):
        stepped.require({"timing.jitter_us.p99": 100})
    for table in ({}, {"x": {"signal": "sped", "max": 1}}, "afr < 3"):
        with pytest.raises(coldloop.InputError):
            stepped.require(table)
    file = shutil.copytree(stepped.folder, tmp_path / "cut") / "recording.mcap"
    file.write_bytes(file.read_bytes()[: file.stat().st_size * 3 // 4])
    for table in (None, {"soon": {"signal": "afr", "min": 0, "end_s": 0.1}}):
        with pytest.raises(AssertionError, match="cannot pass: the recording is cut short"):
            coldloop.load(file).require(table)


def test_a_steps_figures_are_measured_or_nan(stepped):
    speeds, response = stepped["speed_rad_s"][100:], stepped.step_response("speed_rad_s", 2)
    assert response.overshoot_percent == pytest.approx(100 * (120 - speeds.min()) / 5, abs=0.5)
    brief = stepped.step_response("speed_rad_s", 2, end_s=2.22)
    assert math.isnan(brief.settling_time_s)
    assert "outside its band" in brief.why


def test_its_data_frame_is_the_export_and_a_copy(stepped, cli, tmp_path):
    cli("export", stepped.folder, "--to", "run.csv")
    table = stepped.to_dataframe()
    pd.testing.assert_frame_equal(table, pd.read_csv(tmp_path / "run.csv", dtype=str).map(float))
    table.loc[0, "afr"] = -1
    assert (stepped["afr"][0] > 0, table.attrs["units"]["speed_rad_s"]) == (True, "rad/s")


def test_a_notebook_shows_its_verdict_and_its_name_as_text(stepped):
    html = stepped._repr_html_()
    assert "PASSED" in html
    assert "&lt;b&gt;idle" in html
    assert "<b>idle" not in html
