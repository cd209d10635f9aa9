import numpy as np
import pytest

import coldloop
from coldloop._results.reader import read_run
from coldloop._results.recorder import Recorder
from coldloop._run.offline import run_in_memory
from coldloop._run.replay import ReplayTolerance, replay_controller
from coldloop._run.replay_ticks import ecu_sessions
from coldloop._run.replay_verdict import verdict_of
from tests.support import ROOT, free_address, job_of


@pytest.fixture(scope="module")
def faulty_run(compiled, made_once):
    """In real time, with whatever lateness this host adds."""
    return coldloop.load(made_once("faulty", lambda out: coldloop.run(ROOT / "examples/every_fault.toml", out=out)))


def edited_copy(source, target, column, tick):
    run = read_run(source)
    run.data[column][tick] += 1
    target.mkdir()
    recorder = Recorder(target, run.header, overwrite=False)
    recorder.add(0, np.column_stack([run.data[column.name] for column in run.header.columns]))
    recorder.close(run.ending)
    return target


def test_a_real_time_run_with_faults_replays_bit_for_bit(cli, faulty_run):
    assert "In all 600 ticks, states, sensor words and command words agree bit for bit" in cli(
        "replay", faulty_run.folder
    )


def test_injected_faults_strike_the_same_ticks_in_real_time(faulty_run, tmp_path):
    offline = coldloop.run(ROOT / "examples/every_fault.toml", mode="offline", out=tmp_path)
    in_time = faulty_run["jitter_us"] < 20_000
    assert (faulty_run["sent"] == offline["sent"])[in_time].all()
    assert not np.isfinite(faulty_run["cmd_step"][np.isnan(offline["cmd_step"])]).any()
    assert np.nanmin(faulty_run["cmd_step"] - offline["cmd_step"]) == 0


@pytest.mark.parametrize("column", ["speed_rad_s_word", "fuel_cmd_kg_s_word", "air_cmd_kg_s_word_7", "catalyst_temp_c"])
def test_one_changed_word_fails_the_replay_at_its_tick(cli, faulty_run, tmp_path, column):
    tick = int(np.flatnonzero(np.isfinite(faulty_run["cmd_step"]))[300])
    output = cli("replay", edited_copy(faulty_run.folder, tmp_path / "edited", column, tick), status=1)
    assert f"First at tick {tick} " in output


def test_recorded_frames_can_be_fed_to_another_ecu(processes, cli, faulty_run, tmp_path):
    address = free_address()
    processes.start("ecu", "--stay", "--plant", address)
    assert "the ECU's command words agree bit for bit" in cli("replay", faulty_run.folder, "--bind", address)
    tick = int(np.flatnonzero(np.isfinite(faulty_run["cmd_step"]))[30])
    edited = edited_copy(faulty_run.folder, tmp_path / "edited", "spark_cmd_deg_word", tick)
    assert f"tick {tick} " in cli("replay", edited, "--bind", address, status=1)
    cli("replay", edited, "--bind", address, "--tolerance", 1)


@pytest.mark.parametrize(
    "overrides",
    [
        {"network.delay_s": 0.1},
        {"link.late": "abort", "faults.cut": {"kind": "outage", "start_s": 1}},
        {"link.late": "safe", "link.late_limit_ticks": 2, "network.loss": 0.1, "run.duration_s": 100},
    ],
    ids=["diverged", "aborted", "safe"],
)
def test_a_run_that_went_wrong_replays_too(cli, tmp_path, overrides):
    coldloop.run(mode="offline", out=tmp_path / "run", overrides=overrides)
    assert "SAME" in cli("replay", "run")


@pytest.mark.parametrize(
    ("lost_unseen", "end_s", "edited_tick", "word", "words"),
    [
        (False, 3, None, "SAME", "bit for bit"),
        (False, 3, 170, "DIFFERENT", "First at tick 170"),
        (True, 2.2, None, "SAME", "bit for bit"),
        (True, 2.2, 170, "DIFFERENT", "First at tick 170"),
        (True, 3, None, "INCOMPLETE", "over 52 ticks before tick 150"),
        (True, 3, 30, "DIFFERENT", "First at tick 30"),
    ],
)
def test_a_wrong_guess_at_what_the_ecu_computed_in_a_cut_is_no_difference(lost_unseen, end_s, edited_tick, word, words):
    """No answer comes from 1 s on, and the ECU misses the first ten questions. Real loss has those marked as sent."""
    faults = {
        "answers": {"kind": "outage", "direction": "commands", "start_s": 1, "end_s": end_s},
        "questions": {"kind": "outage", "direction": "sensors", "start_s": 1, "end_s": 1.2},
    }
    run = run_in_memory(job_of({"run.duration_s": 4, "controller.kind": "dsmc2-net", "faults": faults}))
    if lost_unseen:
        run.data["sent"][50:60] = 1
    if edited_tick:
        run.data["spark_cmd_deg_word"][edited_tick] += 1
    verdict = verdict_of(
        run,
        None,
        [replay_controller(run, session, None, ReplayTolerance()) for session in ecu_sessions(run)],
        ReplayTolerance(),
    )
    assert (verdict.word, words in verdict.sentence) == (word, True)


def test_compare_names_the_first_tick_and_signal_beyond_the_tolerance(cli, default_run, tmp_path):
    fault = {"kind": "offset", "signal": "exhaust_temp_c", "value": 1, "start_s": 10}
    coldloop.run(mode="offline", out=tmp_path / "b", overrides={"faults.it": fault})
    coldloop.run(mode="offline", out=tmp_path / "short", overrides={"run.duration_s": 30})
    a = default_run.folder
    assert "SAME" in cli("compare", a, a)
    assert "First at tick 500 (10 s), spark_cmd_deg" in cli("compare", a, "b", status=1)
    assert "tick 502 (10.04 s), exhaust_temp_c" in cli("compare", a, "b", "--tolerance", "0.5", status=1)
    cli("compare", a, "b", "--tolerance", "0.5", "--tolerance", "exhaust_temp_c=2", "--relative", "0.01")
    cli("compare", a, "b", "--signal", "speed_rad_s")
    assert "tick 1500" in cli("compare", a, "short", "--tolerance", "1e9", status=1)
    assert "Did you mean 'afr'" in cli("compare", a, "b", "--tolerance", "af=1", status=2)


def test_a_replay_says_how_much_it_compared(cli, tmp_path):
    run = coldloop.run(mode="offline", out=tmp_path / "run", overrides={"run.duration_s": 2, "network.loss": 0.05})
    answered = np.isfinite(run["cmd_step"]).sum()
    assert f"100 of the run's 100 ticks, with {answered} of its {answered} recorded commands" in cli("replay", "run")


def test_a_recording_that_is_cut_off_is_never_the_same(cli, tmp_path):
    data = (
        coldloop.run(mode="offline", out=tmp_path / "run", overrides={"run.duration_s": 80}).folder / "recording.mcap"
    ).read_bytes()
    (tmp_path / "run/recording.mcap").write_bytes(data[: len(data) // 4])
    assert "INCOMPLETE" in cli("replay", "run", status=1)
    assert "INCOMPLETE" in cli("compare", "run", "run", status=1)


@pytest.mark.parametrize("column", ["phi_hat_air", "actuators_saturated"])
def test_what_the_controller_reports_is_compared_too(cli, default_run, tmp_path, column):
    edited = edited_copy(default_run.folder, tmp_path / "edited", column, 700)
    assert f"First at tick 700 (14 s), {column}" in cli("replay", edited, status=1)
    if column == "phi_hat_air":
        assert f"Not compared: {column}," in cli("replay", edited, "--ignore", column)


def test_a_replay_that_compared_no_command_is_not_the_same(cli, tmp_path):
    coldloop.run(mode="offline", out=tmp_path / "lost", overrides={"run.duration_s": 1, "network.loss": 1})
    assert "holds no command" in cli("replay", "lost", status=1)
    assert "no value to compare" in cli("compare", "lost", "lost", status=1)
    coldloop.run(
        mode="offline", out=tmp_path / "own", controller=ROOT / "examples/pi/pi.py", overrides={"run.duration_s": 1}
    )
    output = cli("replay", "own")
    assert "No command was compared" in output
    assert "SAME" not in output


def test_a_command_of_no_known_ecu_keeps_a_replay_from_being_the_same():
    run = run_in_memory(job_of({"run.duration_s": 1}))
    run.data["ecu"][-5:] = float("nan")
    ecus = [replay_controller(run, session, None, ReplayTolerance()) for session in ecu_sessions(run)]
    verdict = verdict_of(run, None, ecus, ReplayTolerance())
    assert (verdict.word, "which ECU gave" in verdict.sentence) == ("INCOMPLETE", True)
