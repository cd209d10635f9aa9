"""A command counts from when the plant got it, and a lost answer is no evidence."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coldloop
from coldloop._results.in_force import at_plant
from coldloop._results.summary import summarise
from coldloop._scenario.requirements.on_a_run import judge_table
from tests.random_limits import random_limits, random_lists
from tests.scripted_loop import outage, run_of, scenario_for, verdict_on
from tests.support import ROOT, job_of, run_in_memory

STOP = {"whenever": {"signal": "alarm", "equals": 1}, "then": {"signal": "run", "equals": 0}, "within_s": 0.05}
#: An alarm from tick 50, which the controller answers at once.
PROMPT = {"runs": [1] * 50 + [0] * 150, "alarms": [0] * 50 + [1] * 150}
MOTOR = ROOT / "examples/dc_motor"


@pytest.mark.parametrize(
    ("delay_s", "value", "broken_s"),
    [(0, 0.001, None), (0.049, 0.05, None), (0.05, 0.051, 0.55), (1, 1.001, 0.55), (2, None, 0.55)],
)
@pytest.mark.parametrize("more", [{}, {"edge": True}, {"answered_only": True}], ids=["level", "edge", "answered"])
def test_a_reaction_lasts_until_the_plant_has_the_command(tmp_path, delay_s, value, broken_s, more):
    verdict = verdict_on(run_of(tmp_path, {"network.delay_s": delay_s}, **PROMPT), "stop", STOP | more)
    place = verdict.get("first_violation", {})
    assert (verdict["value"], verdict["met"]) == (value, broken_s is None)
    assert (place.get("time_s"), place.get("value", 1)) == (broken_s, 1)


def test_a_command_that_the_plant_already_has_takes_no_time_and_two_that_travel_together_none_between_them(tmp_path):
    run = run_of(tmp_path, {"network.delay_s": 0.1}, [1] * 20 + [0] * 80, alarms=[0] * 50 + [1] * 50)
    assert verdict_on(run, "stop", STOP)["value"] == 0
    together = {"whenever": {"signal": "run", "equals": 0}, "then": {"signal": "run", "max": 0.5}, "within_s": 0}
    assert verdict_on(run, "r", together)["met"] is True


def test_a_command_is_a_trigger_from_when_the_plant_has_it(tmp_path):
    follows = {"whenever": {"signal": "run", "equals": 0}, "then": {"signal": "got", "equals": 0}, "within_s": 0.01}
    assert verdict_on(run_of(tmp_path, {"network.delay_s": 0.3}, **PROMPT), "r", follows)["value"] == 0.01
    assert "never fired" in verdict_on(run_of(tmp_path, {"network.delay_s": 2}, **PROMPT), "r", follows)["why"]


def test_a_stale_command_at_the_plant_does_not_stand_in_for_a_wrong_answer(tmp_path):
    run = run_of(tmp_path, {"network.delay_s": 0.3}, [0] * 50 + [1] * 50, alarms=[0] * 50 + [1] * 50)
    assert verdict_on(run, "stop", STOP | {"edge": True})["met"] is False


def test_safe_outputs_take_the_place_of_the_last_command(tmp_path):
    link = outage(60, 100) | {"link.late": "safe", "link.safe.run": 5}
    verdict = verdict_on(run_of(tmp_path, link, **PROMPT), "stop", STOP | {"answered_only": True})
    assert (verdict["value"], verdict["first_violation"]["value"]) == (0.351, 5)


def test_a_window_on_a_command_also_holds_at_the_plant(tmp_path):
    window = {"signal": "run", "max": 0, "start_s": 0.5}
    assert verdict_on(run_of(tmp_path, {"network.delay_s": 0.009}, **PROMPT), "w", window)["met"] is True
    verdict = verdict_on(run_of(tmp_path, {"network.delay_s": 0.01}, **PROMPT), "w", window)
    assert (verdict["met"], verdict["first_violation"]["time_s"], verdict["value"]) == (False, 0.5, 1)


def test_the_commands_at_the_plant_are_those_that_drove_it_also_with_a_horizon():
    faults = {"faults.same": {"kind": "offset", "signal": "spark_cmd_deg", "value": 0}, "link.late": "hold"}
    link = {"network.delay_s": 0.05, "network.jitter_s": 0.05, "network.loss": 0.2, "controller.kind": "dsmc2-net"}
    run = run_in_memory(job_of({"run.duration_s": 4} | faults | link))
    received, found = at_plant(run, ["spark_cmd_deg"])
    # A sample shows what drove the step before it, so not a command that takes effect at that very instant.
    is_seen = (found.rows[:-1] >= 0) & (found.after_ns[:-1] < 20_000_000)
    assert is_seen.sum() > 50
    assert found.ahead.max() > 1
    assert (received.data["spark_cmd_deg"][:-1] == run.data["spark_cmd_deg_actual"][1:])[is_seen].all()


@pytest.mark.parametrize(
    "link", [{"network.delay_s": 0.3}, {"network.jitter_s": 0.1, "network.loss": 0.2}, outage(9, 400)]
)
def test_a_script_reads_the_command_that_the_plant_has(compiled, tmp_path, link):
    scenario, controller = scenario_for(tmp_path, [tick % 10 for tick in range(420)])
    seen = []
    with coldloop.start(scenario, controller=controller, mode="offline", overrides=link, out=tmp_path / "run") as run:
        run.wait_until(lambda now: seen.append(now["run"]) or now["tick"] == 418)
        got = run.finish()["got"]
    arrives_with_a_sample = np.isin(np.arange(1, 420) * 10, run.recording["cmd_step"])
    assert (np.array(seen) == got[1:])[~arrives_with_a_sample].all()


def motor(**overrides):
    job = job_of({"requirements": {}} | overrides, path=MOTOR / "motor.toml", controller=str(MOTOR / "speed_pi.py"))
    return run_in_memory(job)


def test_lost_answers_do_not_count_as_unsaturated():
    limit = {"plant.actuators.voltage.high": 13.5, "requirements.saturation.voltage": 100}
    whole, lossy = (summarise(motor(**limit | link)) for link in ({}, {"network.loss": 0.5}))
    assert lossy["saturation"]["voltage"] < 100 < whole["saturation"]["voltage"]
    assert whole["status"] == lossy["status"] == "failed"
    assert "answered_only = true" in lossy["requirements"][0]["why"]


def test_a_limit_on_saturation_is_met_if_the_lost_ticks_cannot_break_it_or_are_passed_over(tmp_path):
    run = run_of(tmp_path, outage(20, 25), [10] * 3 + [1] * 47)
    limits = 8, 7, {"max": 3, "answered_only": True}, {"max": 2, "answered_only": True}, {"min": 3}, {"min": 4}
    assert [verdict_on(run, "saturation.run", limit)["met"] for limit in limits] == [True, False] * 3
    with pytest.raises(coldloop.InputError, match="has no limit beside it"):
        verdict_on(run, "saturation.run", {"answered_only": True})


def test_an_outage_may_hide_any_activity_and_a_short_gap_does_not_hide_a_jump(tmp_path):
    chatter, jump = [1] * 40 + [0, 9] * 5 + [1] * 50, [1] * 45 + [9] * 55
    assert verdict_on(run_of(tmp_path, outage(39, 51), chatter), "activity.run", 0.5)["met"] is False
    run = run_of(tmp_path, outage(44, 46), jump)
    assert [verdict_on(run, "activity.run", limit)["met"] for limit in (0.08, 0.081)] == [False, True]


def test_a_percentile_of_cycles_counts_the_lost_ticks_as_over_the_limit(tmp_path):
    run = run_of(tmp_path, outage(20, 22, "commands"), [1] * 100)
    assert [verdict_on(run, f"target.cycles.{at}", 5)["met"] for at in ("p50", "p99", "max")] == [True, False, False]


@pytest.mark.parametrize(("start_s", "met"), [(0.8, True), (0.78, False)])
def test_an_estimate_at_the_end_needs_an_answer_near_the_end(start_s, met):
    cut = {"kind": "outage", "direction": "commands", "start_s": start_s}
    run = run_in_memory(job_of({"run.duration_s": 1, "faults.cut": cut}))
    assert verdict_on(run, "phi_hat.air", {"min": 0, "max": 9})["met"] is met


def test_answered_only_passes_over_blanks_and_not_over_the_plants_own_signals(tmp_path):
    spike = [0] * 5 + [1] * 3 + [0] * 42
    run = run_of(tmp_path, outage(0, 10), [1] * 50, alarms=spike)
    window = {"signal": "alarm", "max": 0, "answered_only": True}
    assert verdict_on(run, "w", window)["first_violation"]["time_s"] == 0.05
    assert verdict_on(run, "w", window | {"signal": "run", "max": 1})["met"] is True
    assert verdict_on(run, "r", STOP | {"answered_only": True, "must_fire": False})["met"] is False


LINKS = st.fixed_dictionaries(
    {},
    optional={
        "network.delay_s": st.sampled_from([0.004, 0.02, 0.3, 2]),
        "network.jitter_s": st.sampled_from([0.005, 0.05]),
        "network.loss": st.sampled_from([0.03, 0.3]),
        "link.late": st.just("safe"),
        "faults.cut": st.builds(
            lambda first, length, direction: outage(first, first + length, direction)["faults.cut"],
            *(st.integers(0, 80), st.integers(11, 60), st.sampled_from(["both", "sensors", "commands"])),
        ),
    },
)


@settings(max_examples=40)
@given(seed=st.integers(0, 2**32), link=LINKS)
def test_a_bad_link_never_gets_a_broken_limit_met(tmp_path_factory, seed, link):
    """Neither side heeds the other here, so what breaks a limit on a good link happens on a bad one too."""
    dice, folder = np.random.default_rng(seed), tmp_path_factory.getbasetemp()
    lists = random_lists(dice)
    # A mean is taken from the answers between losses of a few ticks, so only an outage counts as hiding it.
    limits = random_limits(dice, with_means="network.loss" not in link)
    good, bad = (judge_table(run_of(folder, each, **lists), limits) for each in ({}, link))
    assert {verdict["met"] for verdict in good} >= {True, False}
    assert [after for before, after in zip(good, bad, strict=True) if before["met"] is False and after["met"]] == []


@pytest.mark.parametrize(
    ("link", "had", "from_s"),
    [({"network.delay_s": 0.3}, 1, 0), (outage(60, 100) | {"link.late": "safe", "link.safe.run": 5}, 5, 0.65)],
    ids=["initial", "safe"],
)
def test_a_window_on_a_command_counts_initial_values_and_safe_outputs(tmp_path, link, had, from_s):
    window = {"signal": "run", "max": 0, "answered_only": True}
    verdict = verdict_on(run_of(tmp_path, link, [0] * 200), "w", window)
    assert (verdict["met"], verdict["value"]) == (False, had)
    assert verdict["first_violation"]["time_s"] == from_s


def test_the_engines_initial_inputs_are_what_it_has_before_the_first_command():
    job = job_of({"network.delay_s": 0.05, "run.duration_s": 1})
    (name, *_), initial = [a.name for a in job.plan.setup.signals.actuators], job.build_plant().initial_inputs
    assert at_plant(run_in_memory(job), [name])[0].data[name][:2].tolist() == [initial[0]] * 2


def test_a_tunable_is_unknown_at_a_tick_whose_answer_was_lost(tmp_path):
    run = run_of(tmp_path, outage(20, 40, "commands"), [1] * 60, gains=[0] * 25 + [9] * 5 + [0] * 30)
    assert verdict_on(run, "w", {"signal": "gain", "max": 5})["met"] is False
