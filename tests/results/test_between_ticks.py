"""A window on the plant's own signals holds at every step."""

import numpy as np
import pytest

import coldloop
from coldloop._results.summary import summarise
from tests.support import job_of, run_in_memory, simulate
from tests.user_models import write

PLANT = """
class Plant:
    def __init__(self):
        self.steps, self.current, self.heat = 0, 0.0, 0.0

    def step(self, step_s):
        self.steps += 1
        self.current = self.heat = {47: 7.0, 48: 9.0, 113: -3.0, 199: 2.0}.get(self.steps, 0.0)
"""
SPIKE = {"signal": "current", "max": 6}


@pytest.fixture
def scenario(tmp_path):
    plant = {"model": str(write(tmp_path / "spiky.py", PLANT)), "sensors": {"current": {"low": -10, "high": 10}}}
    return {"run": {"duration_s": 0.2}, "plant": plant | {"parameters": {"heat": 0}}, "link": {"timeout_s": 60}}


def verdict_of(scenario, window, **overrides):
    return summarise(run_in_memory(job_of(scenario | {"requirements.it": window} | overrides)))["requirements"][0]


@pytest.mark.parametrize("way", [{}, {"faults.slow": {"kind": "lag", "signal": "current", "time_constant_s": 0.1}}])
@pytest.mark.parametrize(
    ("window", "met", "worst", "first_s"),
    [
        (SPIKE, False, (9, 0.048), 0.047),
        (SPIKE | {"signal": "heat"}, False, (9, 0.048), 0.047),
        (SPIKE | {"max": 9}, True, (9, 0.048), None),
        (SPIKE | {"end_s": 0.046}, True, (0, 0), None),
        (SPIKE | {"end_s": 0.047}, False, (7, 0.047), 0.047),
        (SPIKE | {"start_s": 0.048, "end_s": 0.05}, False, (9, 0.048), 0.048),
        (SPIKE | {"start_s": 0.0481, "min": -2}, False, (-3, 0.113), 0.113),
        (SPIKE | {"start_s": 0.19, "max": 1}, False, (2, 0.199), 0.199),
        (SPIKE | {"minus": "current_ref", "max": 8.6}, True, (pytest.approx(8.52), 0.048), None),
    ],
)
def test_it_finds_the_worst_step_and_the_first_broken_one(scenario, way, window, met, worst, first_s):
    verdict = verdict_of(scenario, window, **way, **{"reference.current.points": [[0, 0], [0.2, 2]]})
    assert (verdict["met"], (verdict["value"], verdict["time_s"])) == (met, worst)
    assert verdict.get("first_violation", {}).get("time_s") == first_s
    assert "checked_at" not in verdict


@pytest.mark.parametrize("mode", ["offline", "lockstep", "realtime"])
def test_a_spike_fails_in_every_mode_and_a_plant_without_it_replays_differently(
    compiled, cli, scenario, tmp_path, mode
):
    run = coldloop.run(scenario | {"requirements": {"it": SPIKE}}, mode=mode, out=tmp_path / "run")
    assert (run.summary["status"], run.summary["requirements"][0]["value"], run["current"].max()) == ("failed", 9, 0)
    assert not [name for name in run if name.startswith("coldloop_")]
    assert "SAME" in cli("replay", "run", "--model", "spiky.py")
    write(tmp_path / "spiky.py", PLANT.replace("9.0", "8.0"))
    assert "DIFFERENT" in cli("replay", "run", "--model", "spiky.py", status=1)


def test_a_window_that_comes_after_the_run_says_that_it_saw_only_the_ticks(compiled, scenario, tmp_path):
    run = coldloop.run(scenario | {"requirements": {"it": SPIKE}}, mode="offline", out=tmp_path / "run")
    with pytest.raises(AssertionError, match=r"it was 9 at 0\.048 s"):
        run.require({"renamed": SPIKE})
    with pytest.warns(UserWarning, match="late: it was checked only at the ticks"):
        run.require({"late": SPIKE | {"max": 5}})


def test_a_run_without_such_a_window_is_never_read_between_ticks(scenario, tmp_path):
    counting = (
        "\n    reads = 0\n\n    @property\n    def seen(self):\n        Plant.reads += 1\n        return Plant.reads\n"
    )
    write(tmp_path / "spiky.py", PLANT + counting)
    others = {"plant.outputs.seen": {}, "requirements.it": {"signal": "missed", "max": 0}}
    assert set(np.diff(run_in_memory(job_of(scenario | others)).data["seen"])) == {1}


def test_a_value_that_is_not_finite_between_ticks_never_passes(scenario, tmp_path):
    write(tmp_path / "spiky.py", PLANT + "        self.heat = float('nan') if self.steps == 3 else 0.0\n")
    verdict = verdict_of(scenario, SPIKE | {"signal": "heat"})
    assert (verdict["met"], verdict["first_violation"]["time_s"]) == (False, 0.003)


def test_watching_the_engine_changes_nothing_and_finds_what_its_ticks_miss():
    plain, _ = simulate({"run.duration_s": 2})
    run = run_in_memory(job_of({"run.duration_s": 2, "requirements.it": {"signal": "afr", "max": 99}}))
    for name, values in plain.items():
        assert run.data[name].tobytes() == values.tobytes()
    assert summarise(run)["requirements"][-1]["value"] > plain["afr"].max()
