"""Overshoot, rise time, settling time and steady error."""

import math
from dataclasses import replace
from xml.etree import ElementTree

import control
import numpy as np
import pytest

import coldloop
from coldloop._results.over_time.charts import requirement_charts
from coldloop._results.reader import read_run
from coldloop._results.report import fragment_of
from coldloop._results.summary import summarise
from coldloop._results.verdict import judge
from coldloop._results.wording import verdict_in_words
from coldloop._scenario.requirements.on_a_run import judge_table, step_response
from coldloop.protocol.messages import Ending
from coldloop.protocol.requirement import Requirement
from tests.results.made_up import TICK_S, run_with, times_of, verdict_on
from tests.support import job_of, run_in_memory
from tests.user_models import SCENARIO, tank

FIGURES = ("overshoot_percent", "rise_time_s", "settling_time_s", "steady_error")


def seeded_system(dice):
    """Stable, of order 1 to 5, with zeros on either side, and a gain of either sign."""
    poles = list(-dice.uniform(0.7, 8, dice.integers(0, 2)))
    for _ in range(dice.integers(0 if poles else 1, 3)):
        pole = complex(-dice.uniform(0.7, 4), dice.uniform(0.3, 9))
        poles += [pole, pole.conjugate()]
    count = dice.integers(0, len(poles))
    system = control.zpk(dice.uniform(1.5, 12, count) * dice.choice([-1, -1, 1], count), poles, 1)
    return system * (dice.uniform(0.2, 5) * dice.choice([-1, 1]) / system.dcgain())


def exact_response(system, times_s):
    numerator, denominator, poles = system.num[0][0], system.den[0][0], system.poles()
    residues = np.polyval(numerator, poles) / (poles * np.polyval(np.polyder(denominator), poles))
    return (residues * np.expm1(np.outer(times_s, poles))).sum(axis=1).real


def test_the_figures_agree_with_step_info_on_100_seeded_systems():
    """Each steps at its own time and from its own level: against a reference, a number, and its final value."""
    overshooting = 0
    for seed in range(100):
        dice = np.random.default_rng(seed)
        system, level, before = seeded_system(dice), dice.uniform(-50, 50), int(dice.integers(0, 60))
        gain, times_s = float(system.dcgain().real), times_of(1200)
        expected = control.step_info(system, times_s)
        response = level + np.concatenate((np.zeros(before), exact_response(system, times_s)))
        run = run_with(afr=response, afr_ref=level + gain * (np.arange(len(response)) >= before), free=response)
        overshooting += expected["Overshoot"] > 2
        for signal, options in (("afr", {}), ("free", {"target": level + gain}), ("free", {})):
            found = step_response(run, signal, before * TICK_S, **options)
            assert found.rise_time_s == pytest.approx(expected["RiseTime"], abs=TICK_S), seed
            assert found.settling_time_s == pytest.approx(expected["SettlingTime"], abs=TICK_S), seed
            assert found.overshoot_percent == pytest.approx(expected["Overshoot"], abs=1e-3), seed
        assert step_response(run, "free", before * TICK_S, target=level).steady_error == pytest.approx(abs(gain))
    assert 30 < overshooting < 90


def second_order(ticks=500, damping=0.3, gain=1.0):
    """From 10 down to 8 at 1 s, at 5 rad/s."""
    since_s, damped = np.maximum(times_of(ticks) - 1, 0), math.sqrt(1 - damping**2)
    wave = np.exp(-5 * damping * since_s) * np.sin(5 * damped * since_s + math.acos(damping)) / damped
    return {"afr": 10 - 2 * gain * (1 - wave), "afr_ref": np.where(times_of(ticks) >= 1, 8, 10)}


def step_verdict(columns, **table):
    return verdict_on(run_with(**columns), **{"signal": "afr", "start_s": 1} | table)


@pytest.mark.parametrize("figure", FIGURES)
def test_a_limit_that_equals_its_figure_is_met_and_a_smaller_one_names_its_first_violation(figure):
    columns = second_order()
    value = getattr(step_response(run_with(**columns), "afr", 1), figure)
    assert step_verdict(columns, **{figure: value})["met"] is True
    verdict = step_verdict(columns, **{figure: (limit := value * 0.9)})
    afr, times_s = columns["afr"], times_of(500)
    broken = {
        "overshoot_percent": afr < 8 - 2 * limit / 100,
        "rise_time_s": times_s + TICK_S > times_s[afr <= 9.8][0] + limit,
        "settling_time_s": (abs(afr - 8) > 0.04) & (times_s + TICK_S > 1 + limit),
        "steady_error": (abs(afr - 8) > limit) & (times_s >= 9.1),
    }[figure]
    place = verdict["first_violation"]
    assert (verdict["met"], place["time_s"], place["value"]) == (False, times_s[broken][0], afr[broken][0])


@pytest.mark.parametrize("relative_to", ["target", "final"])
@pytest.mark.parametrize("damping", [0.05, 0.3, 0.6, 0.77])
def test_no_shorter_run_meets_a_limit_that_the_whole_response_breaks(damping, relative_to):
    whole = step_response(run_with(**second_order(4000, damping)), "afr", 1)
    limits = {figure: 0.5 * getattr(whole, figure) for figure in FIGURES[:3]}
    table = {"r": {"signal": "afr", "start_s": 1, "relative_to": relative_to, **limits}}
    for ticks in range(45, 330, 3):
        assert not any(verdict["met"] for verdict in judge_table(run_with(**second_order(ticks, damping)), table))


def test_a_run_that_ends_as_the_signal_crosses_its_target_decides_only_the_rise():
    found = step_response(run_with(**second_order(71)), "afr", 1, band_percent=10)
    assert [math.isnan(getattr(found, figure)) for figure in FIGURES] == [True, False, True, True]
    for limit in ({"overshoot_percent": 50}, {"settling_time_s": 0.4, "band": 0.2}, {"steady_error": 0.2}):
        verdict = step_verdict(second_order(71), **limit)
        assert (verdict["met"], "Give it longer" in verdict["why"]) == (False, True)
    assert "before the time that it may take" in step_verdict(second_order(), settling_time_s=20)["why"]


@pytest.mark.parametrize("gain", [0, 0.01, -1])
def test_a_signal_that_does_not_follow_meets_nothing(gain):
    limits = dict(zip(FIGURES, (50, 5, 5, 0.5), strict=True))
    verdicts = judge_table(run_with(**second_order(gain=gain)), {"r": {"signal": "afr", "start_s": 1, **limits}})
    assert [verdict["met"] for verdict in verdicts] == [False] * 4


def test_a_loop_with_an_offset_is_measured_against_its_final_value_only_when_asked():
    run, exact = run_with(**second_order(gain=0.6)), step_response(run_with(**second_order()), "afr", 1)
    assert 'relative_to = "final"' in step_response(run, "afr", 1).why
    found = step_response(run, "afr", 1, relative_to="final")
    assert [getattr(found, f) for f in FIGURES] == pytest.approx([*(getattr(exact, f) for f in FIGURES[:3]), 0.8], 1e-4)


def test_a_step_is_the_same_a_tick_late_on_a_ramp_or_before_another():
    columns, times_s = second_order(), times_of(500)
    variants = (
        columns | {"afr_ref": np.interp(times_s, [1, 1.001], [10, 8])},
        columns | {"afr_ref": np.interp(times_s, [1, 1.1], [10, 8])},
        {name: values + 0.01 * times_s for name, values in columns.items()},
        {name: values + 3 * (times_s >= 8) * (name == "afr_ref") for name, values in columns.items()},
    )
    exact = step_response(run_with(**columns), "afr", 1)
    for variant in variants:
        found = step_response(run_with(**variant), "afr", 1)
        assert [getattr(found, f) for f in FIGURES] == pytest.approx([getattr(exact, f) for f in FIGURES], 1e-3, 1e-3)
    assert step_verdict(variants[3], settling_time_s=3, end_s=8)["met"] is True
    assert step_verdict(variants[3], settling_time_s=3, end_s=9)["met"] is False


@pytest.mark.parametrize("ticks", [3, 10])
def test_a_controller_that_sees_the_step_coming_has_the_same_overshoot_and_rise(ticks):
    columns = second_order()
    exact = step_response(run_with(**columns), "afr", 1)
    early = step_response(run_with(**columns | {"afr": second_order(500 + ticks)["afr"][ticks:]}), "afr", 1)
    assert (early.overshoot_percent, early.rise_time_s) == (exact.overshoot_percent, exact.rise_time_s)
    assert early.settling_time_s == pytest.approx(exact.settling_time_s - ticks * TICK_S)


def test_a_step_at_the_wrong_time_is_not_met():
    for start_s, why in ((0.5, "afr_ref does not step at 0.5 s"), (0.9, "too soon after"), (5, "does not step at 5 s")):
        for figure in FIGURES[:3]:
            verdict = step_verdict(second_order(), start_s=start_s, **{figure: 100})
            assert (verdict["met"], why in verdict["why"]) == (False, True)


def test_a_disturbance_has_a_peak_and_settles_into_a_band_in_the_signals_unit():
    since_s = np.maximum(times_of(500) - 1, 0)
    dip = 4 * since_s * np.exp(-2 * since_s)
    reference = 12 + 0.1 * times_of(500)
    found = step_response(run_with(afr=reference - dip, afr_ref=reference), "afr", 1, band=0.1)
    assert found.peak_error == pytest.approx(2 / math.e)
    assert found.settling_time_s == pytest.approx(since_s[dip > 0.1][-1] + TICK_S)
    assert found.steady_error < 1e-5
    assert math.isnan(found.overshoot_percent + found.rise_time_s)
    assert "give a band" in step_verdict({"afr": 12 - dip}, settling_time_s=5)["why"]
    growing = step_verdict({"afr": 12 + 0.01 * since_s * np.sin(9 * since_s)}, peak_error=1)
    assert (growing["met"], "not come to rest" in growing["why"]) == (False, True)


def test_a_wave_between_two_levels_is_followed_tick_by_tick():
    times_s = times_of(500)
    wave = 12 + np.sin(6 * (times_s - 1)) * ((times_s >= 1) & (times_s < 6))
    for limit in ({"peak_error": 0.1}, {"settling_time_s": 1, "band": 0.1}):
        assert step_verdict({"afr": wave, "afr_ref": wave}, **limit)["met"] is True
        assert step_verdict({"afr": np.full(500, 12), "afr_ref": wave}, **limit)["met"] is False


def test_errors_on_a_ramp_are_from_where_it_is_and_not_from_where_it_ends():
    ramp = np.interp(times_of(500), [1, 9.9], [12, 14])
    ahead = step_response(run_with(afr=np.where(ramp > 12, 14, 12), afr_ref=ramp), "afr", 1)
    assert (ahead.peak_error, ahead.steady_error) == pytest.approx((14 - ramp[51], np.mean(14 - ramp[455:])))
    assert step_verdict({"afr": ramp, "afr_ref": ramp}, peak_error=0, band=1)["met"] is True


def test_a_blank_target_does_not_end_the_response():
    columns = second_order()
    columns["afr_ref"] = np.where(np.arange(500) == 400, np.nan, columns["afr_ref"])
    verdict = step_verdict(columns, settling_time_s=3)
    assert (verdict["met"], "afr_ref has no finite value" in verdict["why"]) == (False, True)


def test_a_command_that_is_lost_for_good_has_not_settled():
    lost = np.where(times_of(500) < 2, 1, np.nan)
    table = {"signal": "spark_cmd_deg", "target": 1, "band": 0.1, "settling_time_s": 1, "answered_only": True}
    verdict = step_verdict({"spark_cmd_deg": lost, "cmd_step": lost}, **table)
    assert (verdict["met"], "was lost" in verdict["why"]) == (False, True)


def test_blanks_gaps_and_aborts_leave_a_step_not_met():
    columns, table = second_order(), {"signal": "afr", "start_s": 1, "settling_time_s": 3}
    run, lost = run_with(**columns), np.where(np.arange(500) == 400, np.nan, 1)
    lossy = run_with(**columns | {"afr": columns["afr"] * lost, "cmd_step": lost})
    assert "answered_only = true" in verdict_on(lossy, **table)["why"]
    assert verdict_on(lossy, **table, answered_only=True)["met"] is True
    gappy = replace(run, data={name: np.delete(values, 400) for name, values in run.data.items()})
    assert verdict_on(gappy, **table)["met"] is False
    ending = Ending(completed=False, reason="lost", ticks=400)
    aborted = replace(run, data={name: values[:400] for name, values in run.data.items()}, ending=ending)
    assert [verdict_on(aborted, **table, **end)["met"] for end in ({}, {"end_s": 7})] == [False, True]


def test_a_real_loop_is_judged_in_its_scenario_and_says_where_it_failed(cli, tmp_path):
    """The tank's loop has one pole, at 4.5 rad/s. Its controller is right only at a level of 1."""
    scenario = SCENARIO.replace("duration_s = 2", "duration_s = 8").replace("[[0, 1]]", "[[4, 1], [4.001, 0.9]]")
    scenario += """
        [requirements."<b>Fill"]
        Signal = "LEVEL"
        start_s = 0
        Rise_Time_s = 0.3
        overshoot_percent = 1
        settling_time_s = 1
        [requirements.down]
        signal = "level"
        start_s = 4
        steady_error = 0.01
    """
    path, law = tank(tmp_path, scenario=scenario)
    output = cli("run", path, "--controller", law, "--mode", "offline", "--out", "run", status=1)
    run = read_run(tmp_path / "run")
    _, overshoot, rise, settling, steady = (summary := summarise(run))["requirements"]
    assert summary["reason"] == "not met: <b>Fill.rise_time_s, down.steady_error"
    assert (overshoot["value"], steady["value"]) == pytest.approx((0, 0.05 / 4.5), abs=1e-3)
    assert (rise["value"], settling["value"]) == pytest.approx((math.log(9) / 4.5, math.log(50) / 4.5), rel=0.15)
    time_s = rise["first_violation"]["time_s"]
    place = f"first broken at {time_s:g} s, where level was {run.data['level'][round(time_s * 50)]:.6g}"
    assert place in output
    assert place in ElementTree.parse(tmp_path / "run/junit.xml").find(".//failure").text
    said = f"<b>Fill.rise_time_s (level) is not met: it was {rise['value']:g} s, and must be <= 0.3, 0 s to 4 s"
    assert verdict_in_words(rise) == f"{said}; {place}."
    fragment = ElementTree.fromstring(fragment_of(run, summary))
    assert {element.tag for element in fragment.iter()} == {"div", "p", "b", "table", "tr", "th", "td"}
    assert all(words in "".join(fragment.itertext()) for words in ("FAILED", "<b>Fill.rise_time_s", "mean error"))


def test_a_steps_chart_leaves_out_a_long_calm_but_no_violation():
    def last_shown_s(columns):
        run = run_with(**columns)
        (chart,) = requirement_charts(run, [verdict_on(run, signal="afr", start_s=1, overshoot_percent=40)])
        return chart.traces[0]["x"][-1]

    columns = second_order(3000)
    assert 5 < last_shown_s(columns) < 10
    columns["afr"][1500] = 7
    assert last_shown_s(columns) > 59


def test_a_monitor_that_knows_no_steps_or_reactions_finds_them_not_met():
    run = run_with(**second_order())
    reaction = {"whenever": {"signal": "afr", "min": 9}, "then": {"signal": "afr", "max": 9}, "within_s": 5}
    table = {"ticks": {"signal": "afr", "start_s": 1, "overshoot_percent": 50}, "saturation": reaction}
    for requirement in job_of({"requirements": table}).plan.brief.requirements[1:3]:
        assert judge(requirement, run, summarise(run))["met"] is True
        known = Requirement.model_validate(requirement.model_dump(exclude={"step", "reaction"}))
        assert judge(known, run, summarise(run))["met"] is False


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"overshoot": 5}, "r.overshoot: unknown key. Did you mean 'overshoot_percent'"),
        ({"band": 1}, "limits nothing"),
        ({"rise_time_s": False}, "limits nothing"),
        ({"rise_time_s": "0,5"}, "should be a valid number"),
        ({"rise_time_s": -1}, "greater than or equal to 0"),
        ({"rise_time_s": 1, "max": 3}, "r.max: unknown key"),
        ({"rise_time_s": 1, "start_s": None}, "r.start_s"),
        ({"rise_time_s": 1, "end_s": 0.5}, "before start_s"),
        ({"rise_time_s": 1, "target": "afr_rf"}, "Did you mean 'afr_ref'"),
        ({"rise_time_s": 1, "target": "afr"}, "the signal itself"),
        ({"rise_time_s": 1, "target": math.nan}, "a number or a column"),
        ({"rise_time_s": 1, "band": 1, "band_percent": 5}, "Keep one"),
        ({"steady_error": 1, "signal": "catalyst_temp_c"}, "needs a target"),
    ],
)
def test_a_bad_step_is_explained_in_a_scenario_and_in_python(table, message):
    table = {"r": {"signal": "afr", "start_s": 1} | table}
    with pytest.raises(coldloop.InputError, match=message):
        job_of({"requirements": table})
    with pytest.raises(coldloop.InputError, match=message):
        judge_table(run_with(**second_order()), table)


def test_check_refuses_a_step_that_no_run_could_decide(cli):
    for keys, message in (("start_s=38, settling_time_s=3", "in the 2 s after"), ("start_s=50, peak_error=1", "past")):
        assert message in cli("check", "--set", f"requirements.r={{signal='afr', {keys}}}", status=2)


def test_a_plants_output_may_have_the_name_of_a_steps_key(tmp_path):
    scenario, _ = tank(tmp_path, scenario=SCENARIO.replace("level", "rise") + "final.rise.max = 2\n")
    paths = [requirement.path for requirement in job_of(path=scenario).plan.brief.requirements]
    assert paths == ["tracking.rise.mean_abs_error", "final.rise"]


def at_rest(**more):
    """The engine at a level speed, with a limit on its response to whatever happens at 2 s."""
    return run_in_memory(job_of({"run.duration_s": 6, "reference.speed.steps": [[0, 125], [5, 124.5]]} | more))


@pytest.mark.parametrize(
    "limits",
    [
        {"band": 1, "settling_time_s": 0.5},
        {"peak_error": 3},
        {"steady_error": 1},
        {"peak_error": 3, "target": 125.2, "end_s": 4},
    ],
)
def test_a_step_that_never_came_is_not_met(limits):
    step, run = {"signal": "speed_rad_s", "start_s": 2} | limits, at_rest()
    verdict = verdict_on(run, **step)
    assert (verdict["met"], "nothing began at its start_s" in verdict["why"]) == (False, True)
    assert verdict_on(run, **step, must_fire=False)["met"] is None
    assert "nothing began" in step_response(run, "speed_rad_s", 2, band=1).why


@pytest.mark.parametrize(
    "cause",
    [
        {"faults.f": {"kind": "step", "parameter": "load_nm", "value": 0.01, "start_s": 2}},
        {"faults.f": {"kind": "duplicate", "probability": 1, "end_s": 2}},
        {"reference.afr.steps": [[0, 14], [2, 14.1]]},
        {"reference.speed.sine": {"amplitude": 1, "frequency_hz": 0.1}},
    ],
    ids=["a fault", "its end", "another reference", "a moving target"],
)
def test_a_disturbance_that_is_rejected_within_the_band_is_met(cause):
    assert verdict_on(at_rest(**cause), signal="speed_rad_s", start_s=2, band=1, settling_time_s=0.5)["met"] is True


@pytest.mark.parametrize("limits", [{"band": 0.5, "settling_time_s": 0.5}, {"peak_error": 3}])
def test_a_disturbance_from_within_the_model_shows_in_the_signal(limits):
    run = run_with(level=np.interp(np.arange(100), [20, 22, 30], [5, 6, 5]))
    assert verdict_on(run, signal="level", target=5, start_s=0.4, **limits)["met"] is True


def test_a_live_change_at_another_time_is_no_cause_of_a_step():
    def verdict(changed_at):
        run = run_with(afr=[14.0] * 500, afr_ref_offset=1e-3 * (np.arange(500) >= changed_at))
        return verdict_on(run, signal="afr", start_s=2, target=14, band=1, settling_time_s=0.5)["met"]

    assert (verdict(100), verdict(20)) == (True, False)
