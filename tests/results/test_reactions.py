"""Whenever this, then that within so long; and the first violation of the other kinds of requirement."""

import numpy as np
import pytest

import coldloop
from coldloop._results.reader import read_run
from coldloop._results.wording import verdict_in_words
from coldloop._scenario.requirements.on_a_run import judge_table
from tests.results.made_up import TICK_S, run_with, verdict_on
from tests.support import job_of

RULE = {"whenever": {"signal": "this", "equals": True}, "then": {"signal": "that", "min": 1}}
LOAD = {"kind": "step", "parameter": "load_nm", "value": 25, "start_s": 3, "end_s": 5}
CLOSE = {"signal": "speed_rad_s", "minus": "speed_ref_rad_s", "min": -0.2, "max": 0.2}


def wait_by_the_definition(this, that, tick, stay):
    """The ticks until one that lies in a stay of ``that`` which began no sooner than the trigger fired."""
    fired = tick
    while fired and this[fired - 1]:
        fired -= 1
    for at in range(tick, len(that)):
        if any(
            end - begin >= stay and all(that[begin : end + 1])
            for begin in range(fired, at + 1)
            for end in range(at, len(that))
        ):
            return at - tick
    return None


def test_the_verdict_is_that_of_the_definition_on_random_signals():
    dice, outcomes = np.random.default_rng(0), set()
    for _ in range(500):
        this, that = (dice.random(14) < dice.uniform(0.05, 0.9) for _ in range(2))
        within, stay, edge = int(dice.integers(0, 5)), int(dice.integers(0, 3)), bool(dice.integers(2))
        asked = [tick for tick in range(14) if this[tick] and not (edge and tick and this[tick - 1])]
        waits = [wait_by_the_definition(this, that, tick, stay) for tick in asked]
        late = [tick for tick, wait in zip(asked, waits, strict=True) if wait is None or wait > within]
        run = run_with(this=this, that=that)
        verdict = verdict_on(run, **RULE, within_s=within * TICK_S, for_s=stay * TICK_S, edge=edge)
        assert verdict["met"] is (bool(asked) and not late)
        assert verdict["value"] == (None if None in waits or not asked else pytest.approx(max(waits) * TICK_S))
        broken = [tick for tick in range(late[0] + within, 14) if not that[tick]] if late else []
        place = verdict.get("first_violation", {})
        assert [place.get("trigger_s"), place.get("time_s")] == pytest.approx(
            [late[0] * TICK_S, broken[0] * TICK_S] if broken else [None, None]
        )
        outcomes.add((verdict["met"], bool(place), verdict.get("why", "")[:17]))
    assert {outcome[2] for outcome in outcomes} == {"", "its trigger never", "the run ends too "}
    assert {(True, False, ""), (False, True, "")} < outcomes


def test_a_signal_that_leaves_its_band_only_after_the_trigger_is_caught():
    run = run_with(this=[0, 1, 1, 1, 1, 1, 1, 1], that=[1, 1, 1, 0, 0, 0, 0, 0])
    assert verdict_on(run, **RULE, within_s=0.04)["first_violation"]["time_s"] == 0.1
    assert verdict_on(run, **RULE, within_s=0.04, edge=True, for_s=0.04)["met"] is False


def test_only_triggers_from_start_to_end_count_and_their_answers_may_come_later():
    run = run_with(this=[1, 0, 0, 0, 1, 0, 0, 1], that=[0, 0, 0, 0, 0, 1, 0, 0])
    windows = ({"start_s": 0.02, "end_s": 0.08}, {"end_s": 0.08}, {"start_s": 0.02}, {"start_s": 0.02, "end_s": 1})
    assert [verdict_on(run, **RULE, within_s=0.03, **window)["met"] for window in windows] == [True, *[False] * 3]


def test_a_blank_may_have_been_a_trigger_and_is_no_answer():
    nan = np.nan
    lost = {"cmd_step": [0, 0, nan, 0]}
    for columns, met in (
        ({"this": [1, 0, nan, 0], "that": [1] * 4}, True),
        ({"this": [0, 1, 1, 0], "that": [0, 0, nan, 1]}, False),
    ):
        assert verdict_on(run_with(**columns | lost), **RULE, within_s=0.02)["met"] is False
        assert verdict_on(run_with(**columns | lost), **RULE, within_s=0.02, answered_only=True)["met"] is met
        assert verdict_on(run_with(**columns), **RULE, within_s=0.02, answered_only=True)["met"] is False
    outside = RULE | {"then": {"signal": "that", "min": 0, "max": 1, "outside": True}}
    verdicts = [verdict_on(run_with(this=[1], that=[value]), **outside, within_s=0) for value in (2, 1, nan, np.inf)]
    assert [verdict["met"] for verdict in verdicts] == [True, False, False, False]


def test_an_answer_from_before_the_trigger_is_no_reaction_if_none_follows():
    lost = [1, 1, np.nan, np.nan]
    verdict = verdict_on(run_with(this=[0, 0, 1, 1], that=lost, cmd_step=lost), **RULE, within_s=1, answered_only=True)
    assert (verdict["met"], verdict["why"]) == (False, "that has no value after the trigger at 0.04 s")


def test_a_trigger_that_was_true_before_start_s_has_no_edge_there():
    rule = RULE | {"within_s": 0, "edge": True, "start_s": 0.04}
    assert verdict_on(run_with(this=[1] * 6, that=[1] * 6), **rule)["met"] is False
    assert verdict_on(run_with(this=[1, 1, 1, 0, 1, 1], that=[1, 0, 0, 0, 1, 0]), **rule)["met"] is True


def test_a_trigger_that_never_fires_fails_or_is_named_in_the_headline(cli):
    rule = "requirements.r={whenever={signal='afr', min=30}, then={signal='afr', max=20}, within_s=1}"
    arguments = ("run", "--mode", "offline", "--set", "run.duration_s=1", "--set", rule)
    assert "r.within_s: its trigger never fired" in cli(*arguments, status=1)
    arguments += ("--set", "requirements.r.must_fire=false")
    assert "PASSED  cold start (offline, dsmc2), but never triggered: r.within_s" in cli(*arguments)
    assert "but nothing was checked: never" in cli(*arguments, "--set", "requirements.tailpipe_hc_g=false")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"then": None}, "r.then: is a table"),
        ({"then": "afr < 13"}, "Set one of its keys: signal, minus, min"),
        ({"then": {"signal": "afr"}}, "r.then: needs a min"),
        ({"then": {"signal": "afr", "min": 14}}, "could never fail"),
        ({"then": {"signal": "afr", "min": 1, "equals": 2}}, "Keep one"),
        ({"then": {"signal": "arf", "min": 1}}, "r.then.signal: is not a recorded column"),
        ({"within": 1}, "Did you mean 'within_s'"),
    ],
)
def test_a_bad_reaction_is_explained(table, message):
    rule = {"whenever": {"signal": "afr", "min": 14}, "then": {"signal": "afr", "max": 13}, "within_s": 1}
    with pytest.raises(coldloop.InputError, match=message):
        job_of({"requirements.r": rule | table})


@pytest.fixture(scope="module")
def failed(tmp_path_factory):
    requirements = {
        "tailpipe_hc_g": 0.2,
        "light_off_s": 4,
        "speed.mean_abs_error": 0.01,
        "ticks.missed": 1,
        "close": CLOSE | {"start_s": 2.5},
        "recovers": {"whenever": {"signal": "fault_load", "equals": 1}, "then": CLOSE, "within_s": 0.04},
        "sag": {"signal": "speed_rad_s", "start_s": 3, "end_s": 5, "band": 0.2, "settling_time_s": 0.04},
        "blank": {"signal": "spark_cmd_deg", "max": 99},
    }
    faults = {"load": LOAD, "cut": {"kind": "outage", "start_s": 7, "end_s": 7.1}}
    overrides = {"run.duration_s": 8, "faults": faults, "requirements": requirements}
    return coldloop.run(mode="offline", out=tmp_path_factory.mktemp("failed"), overrides=overrides), requirements


def test_every_kind_of_failure_gives_its_first_violation_and_python_gives_the_same_verdicts(failed):
    run, requirements = failed
    times_s, error = run["time_s"], run["speed_rad_s"] - run["speed_ref_rad_s"]
    verdicts = run.summary["requirements"][:8]
    expected = (
        (run["tailpipe_hc_g"], run["tailpipe_hc_g"] > 0.2),
        (run["catalyst_efficiency"], times_s >= 4),
        (error, (abs(error) > 0.01) & (times_s >= 5)),
        (run["missed"], times_s >= 7.02),
        (error, (abs(error) > 0.2) & (times_s >= 2.5)),
        (error, times_s >= 3.06),
        (run["speed_rad_s"], times_s >= 3.04),
        ([None] * 400, times_s >= 7),
    )
    for verdict, (values, broken) in zip(verdicts, expected, strict=True):
        place = verdict["first_violation"]
        if verdict["path"] == "close":  # The engine's own speed leaves its window between two ticks.
            assert times_s[broken][0] - 0.02 < place["time_s"] < times_s[broken][0]
            assert values[broken.argmax()] < place["value"] < -0.2
        else:
            assert (place["time_s"], place["value"]) == (times_s[broken][0], values[broken.argmax()]), verdict["path"]
        assert f"first broken at {place['time_s']:g} s" in verdict_in_words(verdict)
    assert verdicts[4]["first_violation"]["time_s"] < verdicts[4]["time_s"]
    assert judge_table(read_run(run.folder), requirements) == verdicts


def test_python_refuses_what_is_no_table_and_does_not_check_timing_offline():
    run = run_with(afr=[12, 12])
    for table in ([], {}, {"ticks.missed": False}, {"r": {"signal": "nothing", "max": 1}}, {"r": {1: 2}}):
        with pytest.raises(coldloop.InputError):
            judge_table(run, table)
    assert verdict_on(run, signal="jitter_us", max=5)["met"] is None


def test_the_report_marks_each_violation(browser, failed):
    run, _ = failed
    browser.open((run.folder / "report.html").as_uri()).charts()
    charts = "[...document.querySelectorAll('figure')].map(f => [f.firstChild.textContent, f.querySelector('.chart')])"
    marks = dict(
        browser.evaluate(
            f"{charts}.map(([t, c]) => [t, c.data.filter(d => d.name.includes('broken')).map(d => d.x[0])])"
        )
    )
    places = {
        verdict["path"]: verdict.get("first_violation", {}).get("time_s") for verdict in run.summary["requirements"]
    }
    for title, path in (
        *(("close", "close"), ("blank", "blank"), ("recovers", "recovers.within_s")),
        *(("sag: step at 3 s", "sag.settling_time_s"), ("Cumulative tailpipe HC", "emissions.tailpipe_hc_g")),
    ):
        assert marks[title] == [places[path]]
    assert browser.evaluate("document.querySelectorAll('path.point').length") >= 7
