"""Runs that a script ended or changed, and runs that are still going on."""

from dataclasses import replace

import numpy as np
import pytest

import coldloop
from coldloop._base.files import owning
from coldloop._results.report import report_of
from coldloop._results.results import write_results
from coldloop._results.summary import summarise
from coldloop._run.offline import run_in_memory
from coldloop.protocol.messages import Ending, Tunable
from tests.support import job_of


def ended_by_script(ticks, requirements):
    run = run_in_memory(job_of({"run.duration_s": 3, "run.settle_s": 2, "requirements": requirements}))
    ending = Ending(completed=True, reason="the script ended the run", ticks=ticks, by_script=True)
    return summarise(replace(run, ending=ending, data={name: values[:ticks] for name, values in run.data.items()}))


@pytest.mark.parametrize(("ticks", "limits"), [(100, 1), (101, 4)])
def test_a_run_that_is_ended_before_it_settles_drops_the_default_tracking_limits_and_says_so(ticks, limits):
    summary = ended_by_script(ticks, {})
    assert (summary["status"], len(summary["requirements"])) == ("passed", limits)
    assert summary["reason"].startswith(f"the script ended the run, so the figures are of {ticks} of the 150 planned")
    assert summary["ended_early_by_script"] is True
    assert ("tracking was not judged" in summary["reason"]) == (limits == 1)
    assert all(verdict.keys() == {"path", "max", "value", "met"} for verdict in summary["requirements"])


def test_a_script_that_leaves_at_the_last_tick_has_not_ended_the_run_early():
    assert "ended_early_by_script" not in ended_by_script(150, {})


def test_a_tracking_limit_that_the_user_wrote_is_not_dropped():
    summary = ended_by_script(100, {"speed.mean_abs_error": 10})
    assert summary["reason"].startswith("not met: tracking.speed.mean_abs_error; the script ended")
    assert "the run was over by then" in summary["requirements"][1]["why"]


def test_a_run_that_is_going_on_is_running_wherever_it_is_shown(cli, default_run, tmp_path):
    whole = (default_run.folder / "recording.mcap").read_bytes()
    (tmp_path / "recording.mcap").write_bytes(whole[: len(whole) // 2])
    with owning(tmp_path):
        summary = coldloop.load(tmp_path).summary
        assert summary["status"] == "running"
        assert not any(verdict["met"] for verdict in summary["requirements"])
        cli("report", ".")
        assert ">RUNNING<" in (tmp_path / "report.html").read_text(encoding="utf-8")
        assert "The run is still going on." in cli("export", ".", "--to", "a.xml")
        assert 'errors="1"' in (tmp_path / "a.xml").read_text()
        assert "a run is still going on" in cli("compare", ".", ".", status=1)
        assert write_results(tmp_path)["status"] == "aborted"
    assert coldloop.load(tmp_path).summary["status"] == "aborted"


def test_the_report_lists_changed_parameters_and_folds_a_ramp_into_a_line():
    run = run_in_memory(job_of({"run.duration_s": 3}))
    times_s, load = run.data["time_s"], Tunable(name="load_nm", value=0, low=-90, high=300)
    is_set = (times_s == 0.2) | ((times_s >= 1) & (times_s <= 2))
    run.internal["coldloop_set_load_nm"] = np.where(is_set, np.interp(times_s, [1, 2], [4, 14]), np.nan)
    run.data["beta_air"] = np.where(times_s < 1.5, np.interp(times_s, [1, 2], [0.05, 0.55]), 0.9)
    page = report_of([("", replace(run, header=run.header.model_copy(update={"parameters": (load,)})))])
    assert next(section for section in page.sections if section.title == "Live changes").tables[0].rows == [
        ("0.2", "load_nm", "4"),
        ("1", "beta_air", "Ramps from 0.05 to 0.29, until 1.48 s"),
        ("1", "load_nm", "Ramps from 4 to 14, until 2 s"),
        ("1.5", "beta_air", "0.9"),
    ]
