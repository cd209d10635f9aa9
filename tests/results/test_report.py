from xml.etree import ElementTree

import numpy as np
import pytest
from asammdf import MDF

import coldloop
from coldloop._pages.page import save
from coldloop._results.export import export
from coldloop._results.reader import read_run
from coldloop._results.report import report_of
from tests.support import job_of

NAME = '=A1 <b>&"bold"</b>'


def traces(browser, title):
    figure = f"[...document.querySelectorAll('figure')].find(f => f.firstChild.textContent == '{title}')"
    return {trace["name"]: trace for trace in browser.evaluate(f"{figure}.querySelector('.chart').data")}


@pytest.mark.parametrize("width", [1366, 390])
def test_the_report_opens_with_the_verdict_and_has_the_papers_plots(browser, default_run, width):
    assert browser.open((default_run.folder / "report.html").as_uri(), width).charts() > 20
    assert browser.text().startswith("PASSED cold start")
    assert traces(browser, "Engine speed")["Actual"]["y"] == pytest.approx(default_run["speed_rad_s"], rel=1e-6)
    assert traces(browser, "Cumulative tailpipe HC")["Limit at the end"]["y"] == [2.5, 2.5]
    assert list(traces(browser, "Estimates of φ")) == ["air", "speed", "fuel", "exhaust"]
    assert list(traces(browser, "HC flow")) == ["Engine-out", "Tailpipe"]
    for loop in ("air", "speed", "fuel", "exhaust"):
        true, modelled = (trace["y"] for trace in traces(browser, f"Uncertain term, {loop}").values())
        assert abs(modelled[0] / true[0] - 1) == pytest.approx(0.5, abs=0.01)
        assert modelled[250:] == pytest.approx(true[250:], rel=0.01)


def test_two_runs_are_overlaid(cli, browser, default_run, tmp_path):
    coldloop.run(mode="offline", out=tmp_path / "b", overrides={"network.delay_s": 0.1})
    cli("report", "b", default_run.folder)
    browser.open((tmp_path / "b/comparison.html").as_uri()).charts()
    assert browser.text().startswith("A: ABORTED, B: PASSED")
    assert list(traces(browser, "Air-fuel ratio")) == ["A: Actual", "A: Reference", "B: Actual", "B: Reference"]


def test_the_report_of_an_hour_is_small_and_keeps_its_peaks(default_run, tmp_path):
    run = read_run(default_run.folder)
    dice = np.random.default_rng(0)
    for name, values in run.data.items():
        run.data[name] = np.tile(values, 90) * (dice.normal(1, 1e-3, 180_000) if "_s" in name[-4:] else 1)
    run.data["tick"], run.data["time_s"] = np.arange(180_000.0), np.arange(180_000) * 0.02
    run.data["afr"][[77_777, 150_001]] = 29.125, 5.375
    page = report_of([("", run)])
    afr = page.sections[1].charts[0].traces[0]
    assert (max(afr["y"]), min(afr["y"]), afr["x"][afr["y"].index(29.125)]) == (29.125, 5.375, 1555.54)
    save(page, tmp_path / "long.html")
    assert (tmp_path / "long.html").stat().st_size < 15e6


def test_a_recording_with_no_tick_can_be_reported_and_exported(cli, default_run, tmp_path):
    (tmp_path / "recording.mcap").write_bytes((default_run.folder / "recording.mcap").read_bytes()[:60_000])
    assert len(coldloop.load(tmp_path)["tick"]) == 0
    cli("report", ".")
    assert "ABORTED" in (tmp_path / "report.html").read_text(encoding="utf-8")[:9000]
    assert export(tmp_path, tmp_path / "a.csv", overwrite=False)


def test_asammdf_reads_the_export_with_our_values_and_units(tmp_path):
    run = coldloop.run(mode="offline", out=tmp_path, overrides={"network.loss": 0.02, "run.name": NAME})
    export(tmp_path, tmp_path / "run.mf4", overwrite=False)
    with MDF(tmp_path / "run.mf4") as mdf:
        assert (mdf.version, mdf.header.description) == ("4.10", NAME)
        for name in list(run)[1:]:
            signal, present = mdf.get(name), np.isfinite(run[name])
            assert signal.unit == run.units[name]
            np.testing.assert_array_equal(signal.samples, run[name][present])
            np.testing.assert_array_equal(signal.timestamps, run["time_s"][present])


def test_a_requirement_can_bound_any_signal_in_a_window_and_goes_into_junit(tmp_path):
    requirements = {
        "rich_start": {"signal": "afr", "max": 13, "start_s": 1, "end_s": 4},
        "still_rich": {"signal": "afr", "min": 11, "max": 13, "start_s": 1, "end_s": 10},
        "close": {"signal": "speed_rad_s", "minus": "speed_ref_rad_s", "min": -1, "max": 1, "start_s": 5},
        "too_late": {"signal": "afr", "max": 99, "start_s": 50},
        "quick": {"signal": "loop_latency_us", "max": 500},
    }
    run = coldloop.run(mode="offline", out=tmp_path, overrides={"requirements": requirements, "run.name": NAME})
    verdicts = run.summary["requirements"][1:]
    assert [verdict["met"] for verdict in verdicts] == [True, False, True, False, None, True, True, True]
    assert (verdicts[1]["value"], verdicts[1]["time_s"]) == (run["afr"][500], 10)
    suite = ElementTree.parse(tmp_path / "junit.xml").find("testsuite")
    assert suite.attrib == {"name": NAME, "tests": "10", "failures": "2", "errors": "0", "skipped": "1"}
    assert [case.get("name") for case in suite.findall("testcase[failure]")] == ["still_rich", "too_late"]
    assert all(failure.text == failure.get("message") != "" for failure in suite.iter("failure"))


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ({"signal": "sped_rad_s", "max": 1}, "Did you mean 'speed_rad_s'"),
        ({"signal": "afr"}, "needs a min"),
        ({"signal": "afr", "max": 1, "start": 2}, "Did you mean 'start_s'"),
        ({"max": 1, "start_s": 2}, "signal: is missing"),
    ],
)
def test_a_bad_window_is_explained(window, message):
    with pytest.raises(coldloop.InputError) as error:
        job_of({"requirements.band": window})
    assert message in str(error.value)
