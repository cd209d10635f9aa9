"""Each actuator's activity, and the figures that a board reports of itself."""

import math
from dataclasses import replace
from xml.etree.ElementTree import fromstring, parse

import numpy as np
import pytest

import coldloop
from coldloop._pages.page import save
from coldloop._results.junit import junit_xml
from coldloop._results.report import report_of
from coldloop._results.summary import summarise
from coldloop._run.offline import run_in_memory
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run
from tests.support import job_of
from tests.user_models import SCENARIO, TANK

BOARD = """
from math import inf, nan

class Controller:
    diagnostics = DIAGNOSTICS

    def __init__(self, setup):
        pass

    def step(self, time_s, sensors, references):
        tick = round(time_s / 0.02)
        self.target_cycles, self.target_stack_bytes = CYCLES, 200 + min(tick, 40)
        return 9 * (tick % 2) if time_s < 0.99 else 3 * (tick % 2)
"""
BOTH = ("target_cycles", "target_stack_bytes")
NO_TRACKING = {"requirements.tracking.level.mean_abs_error": False}


def write_board(folder, cycles="1000 + tick", diagnostics=BOTH):
    (folder / "tank.py").write_text(TANK.replace("EXTRA", "pass"))
    (folder / "tank.toml").write_text(SCENARIO)
    (folder / "board.py").write_text(BOARD.replace("CYCLES", cycles).replace("DIAGNOSTICS", repr(diagnostics)))


def board_run(folder, overrides, **board):
    write_board(folder, **board)
    scenario = load_scenario(folder / "tank.toml", NO_TRACKING | overrides)
    return run_in_memory(plan_run(scenario, "offline", str(folder / "board.py")))


def test_activity_is_the_mean_change_of_the_command_once_settled(tmp_path):
    summary = summarise(board_run(tmp_path, {"requirements.activity.pump": 2.9}))
    assert summary["activity"] == {"pump": pytest.approx(3)}
    assert (summary["status"], summary["reason"]) == ("failed", "not met: activity.pump")


def test_lost_answers_neither_lower_the_activity_nor_let_it_pass_unseen(tmp_path):
    limit = {"requirements.activity.pump": 3.1}
    lossy = summarise(board_run(tmp_path, limit | {"network.loss": 0.3}))
    assert (lossy["activity"]["pump"], lossy["status"]) == (pytest.approx(3), "passed")
    cut = summarise(board_run(tmp_path, limit | {"faults.cut": {"kind": "outage", "start_s": 1.01}}))
    assert (cut["activity"]["pump"], cut["status"]) == (None, "failed")
    assert "no two ticks in a row" in cut["requirements"][0]["why"]


def test_activity_is_not_taken_across_a_gap_in_the_recording(tmp_path):
    run = board_run(tmp_path, {})
    holed = replace(run, data={name: np.delete(values, 70) for name, values in run.data.items()})
    assert summarise(holed)["activity"]["pump"] == pytest.approx(3)


def test_a_limit_on_activity_that_no_run_could_meet_is_known_beforehand():
    assert "run.settle_s" in job_of({"run.duration_s": 5.02, "requirements.activity.air_cmd_kg_s": 1}).unmeetable[0]
    assert not job_of({"run.duration_s": 5.04, "requirements.activity.air_cmd_kg_s": 1}).unmeetable
    assert "never over 0.1" in job_of({"requirements.activity.air_cmd_kg_s.min": 1}).unmeetable[0]
    with pytest.raises(coldloop.InputError, match="is not a figure"):
        job_of({"requirements.air_cmd_kg_s": 1})


def test_the_figures_reach_the_terminal_the_report_and_junit(cli, tmp_path):
    write_board(tmp_path)
    limits = ("target.cycles.p99=1098", "target.cycles.max=1098", "target.stack_bytes=240")
    settings = [word for limit in limits for word in ("--set", f"requirements.{limit}")]
    run = ("run", "tank.toml", "--controller", "board.py", "--mode", "offline", "--out", "out")
    printed = " ".join(cli(*run, *settings, status=1).split())
    summary = coldloop.load(tmp_path / "out").summary
    assert summary["target"] == {
        "cycles": {"p50": 1049, "p99": 1098, "max": 1099, "samples": 100, "unit": "cycles"},
        "stack_bytes": 240,
    }
    assert [verdict["met"] for verdict in summary["requirements"][1:]] == [True, False, True]
    for shown in ("Activity of pump 3", "max 1099 cycles <= 1098 NOT MET", "Stack on the target 240 bytes <= 240 met"):
        assert shown in printed
    assert "1099 cycles" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    suite = parse(tmp_path / "out/junit.xml").find("testsuite")
    assert suite.find("properties/property[@name='target.cycles.p50']").get("value") == "1049.0 cycles"
    assert suite.get("tests") == "5"


def test_what_is_counted_is_named_wherever_the_figure_is(tmp_path):
    run = board_run(tmp_path, {"requirements.target.cycles.max": 5})
    ecu = run.header.ecu
    counted = ecu.diagnostics[0].model_copy(update={"unit": "emulated instructions"})
    ecu = ecu.model_copy(update={"diagnostics": (counted, ecu.diagnostics[1])})
    run = replace(run, header=run.header.model_copy(update={"ecu": ecu}))
    summary = summarise(run)
    assert summary["target"]["cycles"]["unit"] == "emulated instructions"
    save(report_of([("", run)]), tmp_path / "report.html")
    assert "1099 emulated instructions" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Was 1099.0 emulated instructions" in fromstring(junit_xml(run, summary)).find(".//failure").text


@pytest.mark.parametrize(
    ("board", "overrides", "met", "why"),
    [
        ({}, {"network.loss": 0.2}, False, "ticks whose answers were lost may have broken it"),
        ({}, {"network.loss": 0.2, "requirements.target.cycles.max.answered_only": True}, True, "it passes over"),
        ({}, {"network.loss": 1}, False, "nothing was counted"),
        ({"cycles": "0"}, {}, False, "nothing was counted"),
        ({"cycles": "nan"}, {}, False, "nothing was counted"),
        ({"cycles": "inf if tick == 7 else 5"}, {}, False, "not finite in 1 answers"),
        ({"cycles": "-1 if tick == 7 else 5"}, {}, False, "negative"),
        ({"diagnostics": BOTH[1:]}, {}, False, "does not report target_cycles"),
    ],
)
def test_a_limit_on_cycles_is_met_only_on_evidence(tmp_path, board, overrides, met, why):
    run = board_run(tmp_path, {"requirements.target.cycles.max": {"max": 1e6}} | overrides, **board)
    (verdict,) = summarise(run)["requirements"]
    assert verdict["met"] is met
    assert why in verdict["why"]
    assert verdict["value"] is None or math.isfinite(verdict["value"])


@pytest.mark.parametrize("figure", ["cycles.p99", "stack_bytes"])
def test_a_built_in_controller_is_refused_a_limit_of_a_board(default_run, figure):
    with pytest.raises(coldloop.InputError, match=f"requirements.target.{figure}.*dsmc2 is built in"):
        job_of({f"requirements.target.{figure}": 100})
    assert job_of({f"requirements.target.{figure}": False})
    assert "target" not in default_run.summary
