"""A pass is earned: absent evidence never counts as met."""

import csv
import math
import os
import signal
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import coldloop
from coldloop._cli.app import app_for
from coldloop._results.verdict import judge, status_of
from coldloop.protocol.requirement import Requirement
from tests.results.made_up import run_with, verdict_on
from tests.support import free_address, summary_in, wait_until
from tests.user_models import SCENARIO, tank
from tests.virtual import US, VirtualRun

LOOSE = {f"tracking.{name}.mean_abs_error": limit for name, limit in (("afr", 1), ("speed", 10), ("exhaust_temp", 25))}


def offline(folder, overrides, scenario=None, controller=None):
    run = coldloop.run(
        scenario, mode="offline", out=folder / "run", controller=controller, overrides=overrides, overwrite=True
    )
    return run.summary


def verdicts_of(summary):
    return {verdict["path"]: verdict for verdict in summary["requirements"]}


def test_a_run_in_which_no_command_took_effect_does_not_pass(tmp_path):
    summary = offline(tmp_path, {"network.loss": 1, "run.duration_s": 2})
    assert (summary["status"], summary["reason"]) == ("failed", "no command took effect, so nothing was controlled")
    assert "no command took effect" in ElementTree.parse(tmp_path / "run/junit.xml").find(".//failure").text


def test_an_engine_with_no_fuel_fails_the_loose_limits_and_its_error_is_printed_briefly(cli):
    fault = "faults.dry={kind='stuck', signal='fuel_cmd_kg_s', value=0}"
    output = cli("run", "--mode", "offline", "--set", fault, status=1)
    assert "not met: tracking.afr.mean_abs_error" in output
    assert "e+287" in output


def test_the_loose_limits_need_a_settled_closed_loop_and_can_be_dropped_or_replaced(tmp_path):
    def limits(overrides):
        return {
            path: v.get("max") for path, v in verdicts_of(offline(tmp_path, overrides)).items() if "tracking" in path
        }

    assert limits({"run.duration_s": 6}) == LOOSE
    assert limits({"run.duration_s": 5}) == {}
    changed = {"tracking.afr.mean_abs_error": False, "speed.mean_abs_error": 20}
    assert list(limits({"run.duration_s": 6, "requirements": changed}).values()) == [20, 25]
    excite = {"air_cmd_kg_s": {"centre": 0.0125}, "fuel_cmd_kg_s": {"centre": 0.001}, "spark_cmd_deg": {"centre": 0}}
    assert limits({"run.duration_s": 6, "controller": {"kind": "excite", "excite": excite}}) == {}


@pytest.mark.parametrize(
    ("assignment", "caveat"),
    [
        ("requirements.tailpipe_hc_g=false", "but nothing was checked"),
        ("requirements.jitter_us.max=5", "but not checked outside real time: timing.jitter_us.max"),
    ],
)
def test_the_headline_says_what_a_pass_does_not_cover(cli, tmp_path, assignment, caveat):
    output = cli("run", "--mode", "offline", "--set", "run.duration_s=1", "--set", assignment, "--out", "run")
    assert caveat in next(line for line in output.splitlines() if line.startswith("PASSED"))
    assert caveat[1:] in (tmp_path / "run/report.html").read_text(encoding="utf-8")


def test_an_ecu_that_is_killed_near_the_end_aborts_the_run(processes, tmp_path):
    address = free_address()
    scenario, law = tank(
        tmp_path, law="time_s > 1.9 and open('late', 'w').close() or __import__('time').sleep(60 * (time_s > 1.9))"
    )
    processes.start("plant", scenario, "--bind", address, "--wait-for-monitor", "--set", "link.timeout_s=3")
    ecu = processes.start("ecu", "--plant", address, "--controller", law)
    monitor = processes.start("monitor", "--plant", address, "--out", "run")
    wait_until(lambda: (tmp_path / "late").exists() or monitor.poll() is not None)
    os.kill(ecu.pid, signal.SIGKILL)
    assert "the ECU was silent for 3 s" in processes.finish(monitor, status=3)
    assert summary_in(tmp_path / "run")["ticks"]["recorded"] == 100


@pytest.mark.parametrize(("last_answer", "reason"), [(18, "silent for 5 s"), (19, "")])
def test_a_run_is_complete_only_once_its_last_question_is_answered(last_answer, reason):
    """The link takes five ticks, so earlier answers are still arriving after the end."""
    run = VirtualRun({"run.duration_s": 0.4}, lambda tick: 100_000 * US if tick <= last_answer else None)
    run.run()
    assert bool(run.reason) == bool(reason)
    assert reason in (run.reason or "")


def test_a_limit_on_latency_counts_unanswered_ticks(compiled, tmp_path):
    limits = {"loop_latency_us.max": 450_000, "quick": {"signal": "loop_latency_us", "max": 450_000}}
    overrides = {"run.duration_s": 1.5, "faults.cut": {"kind": "outage", "start_s": 0.5}, "requirements": limits}
    summary = coldloop.run(out=tmp_path, overrides=overrides).summary
    for path in ("timing.loop_latency_us.max", "quick"):
        assert verdicts_of(summary)[path]["met"] is False
        assert verdicts_of(summary)[path]["value"] > 500_000


@pytest.mark.parametrize("value", ["nan", "inf"])
def test_a_window_is_not_met_over_a_value_that_is_not_finite(tmp_path, value):
    scenario, law = tank(tmp_path, law=f"self.cost = float('{value}') if time_s == 1 else 0")
    law.write_text(law.read_text() + "    diagnostics = ['cost']\n")
    window = {"signal": "cost", "max": 1, "answered_only": True}
    plain = verdicts_of(offline(tmp_path, {"requirements.cheap": {"signal": "cost", "max": 1}}, scenario, law))["cheap"]
    assert (plain["met"], plain["why"]) == (False, "it has no finite value at 1 of its 100 ticks, first at 1 s")
    assert offline(tmp_path, {"requirements.cheap": window}, scenario, law)["status"] == "failed"


def test_a_window_is_not_met_over_lost_answers_unless_it_says_to_pass_them_over(tmp_path):
    window, lossy = {"signal": "spark_cmd_deg", "max": 45}, {"run.duration_s": 2, "network.loss": 0.05}
    assert "answered_only = true" in verdicts_of(offline(tmp_path, lossy | {"requirements.w": window}))["w"]["why"]
    assert verdicts_of(offline(tmp_path, lossy | {"requirements.w": window | {"answered_only": True}}))["w"]["met"]


def test_a_window_is_not_met_over_time_that_was_never_run(tmp_path):
    overrides = {"run.duration_s": 2, "requirements.w": {"signal": "afr", "max": 99, "end_s": 30}}
    assert verdicts_of(offline(tmp_path, overrides))["w"]["why"] == "the run ends at 2 s, before the window does"


def test_an_aborted_run_meets_only_the_windows_that_it_has_whole(tmp_path):
    windows = {"early": {"signal": "afr", "max": 99, "end_s": 1}, "late": {"signal": "afr", "max": 99}}
    overrides = {"link.late": "abort", "faults.cut": {"kind": "outage", "start_s": 6}, "requirements": windows}
    met = {path: verdict["met"] for path, verdict in verdicts_of(offline(tmp_path, overrides)).items()}
    assert met == {"emissions.tailpipe_hc_g": None, "early": True, "late": False, **dict.fromkeys(LOOSE)}


def test_a_mistyped_name_is_not_taken_for_timing(tmp_path):
    summary = offline(tmp_path, {"requirements.w": {"signal": "loop_latncy_us", "max": 5}}, *tank(tmp_path))
    assert (summary["status"], verdicts_of(summary)["w"]["why"]) == ("failed", "the run has no column 'loop_latncy_us'")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("w={signal='afr', max=99, end_s=41}", "reaches past the run"),
        ("w={signal='afr', max=99, start_s=40}", "reaches past the run"),
        ("w={signal='afr', max=99, start_s=1.0011, end_s=1.0012}", "between two steps"),
        ("w={signal='afr_ref', max=99, start_s=1.001, end_s=1.002}", "between two ticks"),
        ("w={signal='spark_cmd_deg', min=50}", "never over 45"),
        ("w={signal='spark_cmd_deg_actual', max=50}", "recorded only with"),
        ("w={signal='learnt_delay_s', max=1}", "is not a recorded column"),
        ("final_efficiency=90", "never over 0.98"),
        ("ticks.missed=-1", "never under 0"),
        ("ticks.recorded=2001", "never over 2000"),
        ("light_off_s.min=50", "never over 39.98"),
        ("afr.mean_abs_error=-0.1", "never under 0"),
        ("jitter_us.p99=-1", "never under 0"),
    ],
)
def test_check_refuses_a_limit_that_no_run_could_meet(cli, assignment, message):
    assert message in cli("check", "--set", f"requirements.{assignment}", status=2)


def test_check_knows_when_mean_errors_begin_and_takes_a_limit_on_overruns(cli, tmp_path):
    scenario, _ = tank(tmp_path, scenario=SCENARIO.replace("settle_s = 1", "settle_s = 2"))
    assert "run.settle_s" in cli("check", scenario, status=2)
    assert "valid" in cli("check", "--set", "requirements.ticks.overrun=0")
    summary = offline(tmp_path, {"run.duration_s": 1, "requirements.ticks.overrun": 0})
    assert verdicts_of(summary)["ticks.overrun"]["met"] is None


def test_a_benchmark_in_which_nothing_was_answered_is_not_within_budget(processes):
    options = ("--seconds", "0.2", "--peers", "none", "--set", "network.loss=1", "--budget", "control_law.max=5")
    assert "no command took effect" in processes.run("bench", *options, status=3)


def test_a_run_folder_has_one_owner_from_before_the_first_tick(processes, tmp_path):
    scenario, law = tank(
        tmp_path,
        law_top="import os, time\nopen('loading', 'w').close()\nwhile not os.path.exists('go'): time.sleep(0.02)",
    )
    first = processes.start("run", scenario, "--controller", law, "--mode", "offline", "--out", "run", "--overwrite")
    wait_until((tmp_path / "loading").exists)
    with pytest.raises(coldloop.InputError, match="is writing into"):
        offline(tmp_path, {"run.duration_s": 1})
    (tmp_path / "go").touch()
    assert "PASSED  tank" in processes.finish(first)


times_s = st.integers(0, 90).map(lambda tenths: tenths / 10)
faults = st.fixed_dictionaries({"start_s": times_s | st.just(0)}).flatmap(
    lambda window: st.sampled_from(
        [
            {"kind": "outage"},
            {"kind": "outage", "end_s": window["start_s"] + 0.1},
            {"kind": "loss", "probability": 0.1},
            {"kind": "delay", "delay_s": 0.03},
            {"kind": "stuck", "signal": "fuel_cmd_kg_s", "value": 0},
            {"kind": "noise", "signal": "speed_rad_s", "sigma": 0.1},
            {"kind": "step", "parameter": "load_nm", "value": 250},
        ]
    ).map(window.__or__)
)
windows = st.builds(
    lambda limits, start_s, length_s: (
        limits | {"start_s": start_s} | ({"end_s": start_s + length_s} if length_s else {})
    ),
    st.sampled_from(
        [
            {"signal": "afr", "min": 10, "max": 16},
            {"signal": "afr", "min": 0},
            {"signal": "spark_cmd_deg", "max": 45},
            {"signal": "phi_hat_air", "min": 0.1},
            {"signal": "speed_rad_s", "minus": "speed_ref_rad_s", "min": -5, "max": 5},
        ]
    ),
    times_s.map(lambda time_s: time_s / 3),
    st.sampled_from([0, 0.5, 2, 8]),
)
scenarios = st.fixed_dictionaries(
    {
        "run.duration_s": st.sampled_from([1, 3, 6, 8]),
        "run.seed": st.integers(0, 9),
        "controller.kind": st.sampled_from(["dsmc2", "dsmc2-net"]),
        "link.late": st.sampled_from(["hold", "hold", "safe", "abort"]),
        "faults": st.dictionaries(st.sampled_from("ab"), faults),
        "requirements": st.fixed_dictionaries(
            {},
            optional={
                "v": windows,
                "w": windows,
                "ticks.missed": st.sampled_from([0, 50]),
                "phi_hat.air.max": st.just(1.2),
            },
        ),
    }
)


def values_from_csv(verdict, table, duration_s):
    """What a limit is about, from the exported table alone."""
    times_s, path = table["time_s"], verdict["path"]
    if "signal" in verdict:
        end_s = verdict.get("end_s", duration_s)
        ticks = [k for k in range(round(duration_s * 50)) if verdict["start_s"] <= k * 20_000_000 / 1e9 <= end_s]
        assert end_s <= duration_s
        return [table[verdict["signal"]][k] - (table[verdict["minus"]][k] if "minus" in verdict else 0) for k in ticks]
    assert len(times_s) == round(duration_s * 50)
    if path.startswith("tracking."):
        actual, wanted = {
            "afr": ("afr", "afr_ref"),
            "speed": ("speed_rad_s", "speed_ref_rad_s"),
            "exhaust_temp": ("exhaust_temp_c", "exhaust_temp_ref_c"),
        }[path.split(".")[1]]
        errors = [abs(a - b) for time_s, a, b in zip(times_s, table[actual], table[wanted], strict=True) if time_s >= 5]
        return [sum(errors) / len(errors)]
    answered = [k for k, step in enumerate(table["cmd_step"]) if not math.isnan(step)]
    return {
        "emissions.tailpipe_hc_g": table["tailpipe_hc_g"][-1:],
        "ticks.missed": [sum(table["missed"])],
        "adaptation.phi_hat.air": [table["phi_hat_air"][k] for k in answered[-1:]],
    }[path]


def test_a_pass_had_commands_and_every_limit_called_met_is_met_by_the_exported_csv(cli, tmp_path):
    statuses = []

    @settings(max_examples=60)
    @given(scenarios)
    def check(overrides):
        summary = offline(tmp_path, overrides)
        CliRunner().invoke(
            app_for(),
            ["export", str(tmp_path / "run"), "--to", str(tmp_path / "a.csv"), "--overwrite"],
            catch_exceptions=False,
        )
        with (tmp_path / "a.csv").open() as file:
            table = {
                name: [float(cell or "nan") for cell in cells] for name, *cells in zip(*csv.reader(file), strict=True)
            }
        statuses.append(summary["status"])
        if summary["status"] == "passed":
            assert any(delay_s >= 0 for delay_s in table["cmd_delay_s"])
            assert all(verdict["met"] for verdict in summary["requirements"])
        for verdict in summary["requirements"]:
            if verdict["met"]:
                values = values_from_csv(verdict, table, overrides["run.duration_s"])
                assert values
                assert all(math.isfinite(v) and verdict.get("min", v) <= v <= verdict.get("max", v) for v in values)

    check()
    assert set(statuses) == {"passed", "failed", "aborted"}


@pytest.mark.parametrize(
    ("limit", "met"), [({"max": 3}, True), ({"max": 2}, False), ({"min": 3}, True), ({"min": 4}, False)], ids=str
)
def test_a_figure_may_reach_its_limit_and_not_pass_it(limit, met):
    requirement = Requirement(path="ticks.missed", **limit)
    assert judge(requirement, run_with(afr=[14] * 9), {"ticks": {"missed": 3}})["met"] is met


def test_one_broken_window_fails_a_run_and_so_does_one_gap_in_its_recording():
    run = run_with(afr=[14] * 9)
    assert status_of(run, [verdict_on(run, signal="afr", max=14)])[0] == "passed"
    assert status_of(run, [verdict_on(run, signal="afr", max=13)]) == ("failed", "not met: r")
    with_a_gap = replace(run, data={name: np.delete(values, 4) for name, values in run.data.items()})
    assert status_of(with_a_gap, []) == ("failed", "the recording lacks 1 ticks, so it proves nothing")
