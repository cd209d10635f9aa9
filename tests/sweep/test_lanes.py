"""A case that runs in a lane gives exactly what a run of its own gives, whatever runs beside it."""

import coldloop
from coldloop._results.summary import summarise
from coldloop._run.offline import run_in_memory
from coldloop._sweep import lane_runs
from coldloop._sweep.cases import CaseRange, figures_of, row_of
from coldloop._sweep.file import read_sweep
from coldloop._sweep.worker import run_cases
from tests.support import assert_same_columns
from tests.user_models import write

# Some of these engines stall, and at an AFR of 21 the equations call the library's cosine.
SWEEP = """
samples = 60
[set]
run.settle_s = 1
link = { late_limit_ticks = 3, safe.spark_cmd_deg = 3 }
faults.noise = { kind = "noise", signal = "afr", sigma = 0.05 }
faults.hill = { kind = "step", parameter = "load_nm", value = 9, start_s = 1, end_s = 1.5 }
requirements.hill = { signal = "speed_rad_s", start_s = 1, peak_error = 20 }
[random]
plant.phi.air = { uniform = [0.05, 1.5] }
plant.phi.speed = { choice = [1, 1.2, 3] }
plant.load_nm = { choice = [0, 0, 5, 300] }
plant.step_s = { choice = [0.001, 0.002] }
plant.reaction_heat = { choice = ["regrouped", "printed"] }
controller.kind = { choice = ["dsmc2", "dsmc2-net"] }
reference.afr.points = { choice = [[[0, 13]], [[0, 14], [1, 21], [2, 14]]] }
run.duration_s = { choice = [2, 3] }
run.tick_s = { choice = [0.01, 0.02] }
run.command_delay_steps = { choice = [0, 1, 4] }
run.seed = { integers = [0, 99] }
network.loss = { choice = [0, 0.2] }
link.late = { choice = ["hold", "safe", "abort"] }
"""
NOT_IN_LANES = """
plant.integrator = { choice = ["rk4", "rk4", "euler"] }
faults.slow = { choice = [
    { kind = "offset", signal = "afr", value = 0.1 },
    { kind = "offset", signal = "afr", value = 0.2 },
    { kind = "lag", signal = "air_cmd_kg_s", time_constant_s = 0.01 },
] }
"""


def planned(folder, text):
    """The sweep, and each case's job or the reason why it has none."""
    sweep, jobs = read_sweep(write(folder / "sweep.toml", text)), {}
    for case in range(sweep.count):
        try:
            jobs[case] = sweep.job(case)
        except coldloop.InputError as error:
            jobs[case] = str(error)
    return sweep, jobs


def test_lanes_give_every_column_of_a_run_on_its_own_and_the_same_rows(tmp_path, monkeypatch):
    """One test, so that only one process compiles the lanes."""
    jobs = {case: job for case, job in planned(tmp_path, SWEEP)[1].items() if not isinstance(job, str)}
    alone, runs = {case: run_in_memory(job) for case, job in jobs.items()}, dict(lane_runs.runs_of(jobs))
    assert list(runs) == [case for case, run in alone.items() if run.ending.completed]
    for case, run in runs.items():
        assert_same_columns(run.data, alone[case].data)
        assert run.ending == alone[case].ending
    reasons = " ".join(run.ending.reason for run in alone.values())
    assert all(cause in reasons for cause in ("stalled", "late or lost"))
    assert sum(run.data["afr"].max() > 20 for run in runs.values()) > 3

    monkeypatch.setattr(lane_runs, "FEWEST_TICKS", 0)
    sweep, jobs = planned(tmp_path, SWEEP + NOT_IN_LANES)
    valid = [job for job in jobs.values() if not isinstance(job, str)]
    assert 10 < sum(lane_runs.suits_a_lane(job, sweep.count) for job in valid) < len(valid) - 10
    order = CaseRange(sweep, figures_of(valid[0]), range(sweep.count))
    summaries = {
        case: {"status": "invalid", "reason": job} if isinstance(job, str) else summarise(run_in_memory(job))
        for case, job in jobs.items()
    }
    assert {summary["status"] for summary in summaries.values()} == {"passed", "failed", "aborted", "invalid"}
    assert run_cases(order).rows == [row_of(order, case, summary) for case, summary in summaries.items()]
