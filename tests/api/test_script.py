"""Scripts against real runs. Most use the engine offline, which starts no new Python."""

import gc
import os
import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import coldloop
from coldloop.protocol.keys import make_keys
from tests.boards import DSMC, DeskBoard, library_of, terminal
from tests.fmus import tank_fmu
from tests.support import PATIENCE_S, assert_same_columns, free_address, simulate
from tests.user_models import SCENARIO, await_no_process_in, processes_in, tank, write

SHORT = {"run.duration_s": 3, "run.settle_s": 1}
NOISE = {"kind": "noise", "signal": "afr", "sigma": 0.05}
LOSS = {"kind": "loss", "probability": 0.3}


@pytest.fixture
def start(tmp_path):
    def started(mode="offline", out="run", overrides=None, **more):
        return coldloop.start(mode=mode, out=tmp_path / out, overrides=SHORT | (overrides or {}), **more)

    return started


def step(parameter, value, start_s, **more):
    return {"kind": "step", "parameter": parameter, "value": value, "start_s": start_s, **more}


def assert_has(recording, columns, but=()):
    for name in columns.keys() - but:
        assert recording[name].tobytes() == np.ascontiguousarray(columns[name]).tobytes(), name


@pytest.mark.parametrize("mode", ["offline", pytest.param("lockstep", marks=pytest.mark.slow)])
def test_scripted_changes_give_the_run_of_the_same_faults_and_replay(start, cli, mode):
    lag = {"kind": "lag", "signal": "speed_rad_s", "time_constant_s": 0.002}
    declared, _ = simulate(
        SHORT
        | {"faults.noise": NOISE | {"start_s": 0.5, "end_s": 1.01}, "faults.loss": LOSS | {"start_s": 2}}
        | {"faults.lag": lag, "faults.load": step("load_nm", 12, 1.01), "faults.phi": step("phi.fuel", 1.1, 2.5)}
    )
    off = {"enabled": False}
    with start(mode, overrides={"faults.noise": NOISE | off, "faults.loss": LOSS | off, "faults.lag": lag}) as run:
        assert run.set({"plant.phi.fuel": 1.1}, at_s=2.5) == 2.5
        run.wait(0.5)
        assert run.set({"faults.noise": "on"}) == run.time_s == 0.5
        for _ in range(17):  # No whole number of ticks, and reading changes nothing.
            run.wait(0.03)
            assert run["afr"] == declared["afr"][round(run.time_s / 0.02) - 1]
        assert run.set({"fault_noise": False, "load_nm": 12}) == 1.02
        assert run.wait_until(lambda now: now["time_s"] > 1.97) == 1.98
        run.set({"fault_loss": "on"})
        run.wait(until_s=3)
    assert_has(run.recording, declared, but=("fault_load", "fault_phi"))
    assert set(declared) - set(run.recording) == {"fault_load", "fault_phi"}
    assert set(run.recording) < set(declared)
    assert run.recording["load_nm"].tolist() == (12 * declared["fault_load"]).tolist()
    assert run.recording.summary["reason"] == ""
    assert "SAME" in cli("replay", "run")


def test_a_script_that_only_waits_gives_the_plain_run(start, default_run):
    with start(overrides={"run.duration_s": 40, "run.settle_s": 5}) as run:
        first = {name: run[name] for name in ("time_s", "afr", "speed_ref_rad_s", "beta_air", "load_nm")}
        assert_same_columns(run.finish(), default_run)
    assert first == {name: default_run[name][0] if name in default_run else 0 for name in first}
    assert run.recording.summary["requirements"] == default_run.summary["requirements"]


def test_a_ramp_is_straight_starts_from_the_value_in_force_and_gives_way_to_a_later_change(start, cli):
    with start() as run:
        run.set({"load_nm": 4}, at_s=0.2)
        assert run.ramp({"load_nm": 14, "speed_ref_rad_s_offset": -5, "beta_air": 0.55}, 1, at_s=1) == 1
        run.wait(1.5)
        assert (run["load_nm"], run["beta_air"]) == pytest.approx((8.8, 0.29))
        run.set({"controller.beta.air": 0.1})
        recording = run.finish()
    times_s = recording["time_s"]
    assert recording["load_nm"] == pytest.approx(np.interp(times_s, [1, 2], [4, 14]) * (times_s >= 0.2))
    assert recording["speed_ref_rad_s_offset"] == pytest.approx(np.interp(times_s, [1, 2], [0, -5]))
    assert set(recording["beta_air"][75:]) == {0.1}
    assert "SAME" in cli("replay", "run")


def test_a_refused_change_says_why_and_changes_nothing(start):
    with start(overrides={"faults.hill": step("load_nm", 5, 2)}) as run:
        run.wait(1)
        for call, message in (
            (partial(run.set, {"beta_air": 0.2, "lode_nm": 1}), "Did you mean 'load_nm'"),
            (partial(run.set, {"beta_air": 0.2, "load_nm": 301}), "from -90 to 300"),
            (partial(run.set, {"load_nm": float("nan")}), "finite"),
            (partial(run.set, {"load_nm": "1,5"}), "decimal point"),
            (partial(run.set, {"load_nm": "auto"}), "Only a stimulus or a fault"),
            (partial(run.set, {"phi.air": 1, "phi_air": 2}), "twice"),
            (partial(run.set, "load_nm"), "a dict"),
            (partial(run.set, {"beta_air": 0.2}, at_s=0.98), "0.98 s has passed"),
            (partial(run.set, {"beta_air": 0.2}, at_s=3), "last tick is at 2.98 s"),
            (partial(run.set, {"load_nm": 1}, at_s=2.5), "The fault hill holds load_nm"),
            (partial(run.ramp, {"adaptive": 0}, 1), "cannot ramp"),
            (partial(run.wait, -1), "from 0 up"),
            (partial(run.wait, until_s=0.5), "has passed"),
            (partial(run.wait_until, run["afr"] > 1), "is a function"),
            (partial(run.wait_until, lambda now: now["speed"]), "Did you mean"),
            (partial(run.wait_until, lambda now: (now.afr > 99, now.afr < 0)), "not true or false"),
            (partial(run.wait_settled, "afr", within=1, for_s=1, timeout_s=1), "includes the stay"),
            (lambda: run.recording, "not been ended"),
        ):
            with pytest.raises(coldloop.InputError, match=message):
                call()
        run.set({"load_nm": 1, "fault_hill": "off"}, at_s=2.5)
        recording = run.finish()
    assert set(recording["beta_air"]) == {0.05}
    assert recording["load_nm"][[99, 100, 124, 125]].tolist() == [0, 5, 5, 1]
    with pytest.raises(coldloop.InputError, match="the run ended at 3 s"):
        run.set({"load_nm": 2})


def test_a_condition_sees_each_tick_from_now_on_and_a_timeout_says_what_it_saw(start):
    with start(overrides={"faults.cut": {"kind": "outage", "start_s": 0.5, "end_s": 0.54}}) as run:
        seen = []
        assert run.wait_until(lambda now: seen.append(dict(now)) or now["tick"] == 29) == 0.58
        # It held at the last tick, which no longer counts.
        with pytest.raises(coldloop.WaitTimeout) as timeout:
            run.wait_until(lambda now: now["tick"] == 29 or now["Speed_rad_s"] > 500, timeout_s=0.4)
        assert run.time_s == 1
        with pytest.raises(coldloop.WaitTimeout, match=r"ended at 3 s\. Raise run.duration_s\. afr was between"):
            run.wait_until(lambda now: now["afr"] > 20, timeout_s=5)
        with pytest.raises(coldloop.WaitTimeout, match=r"until 3\.02 s, but the run ended at 3 s"):
            run.wait(0.02)
    speeds, spark = run.recording["speed_rad_s"][30:50], run.recording["spark_cmd_deg"]
    assert "from 0.6 s to 1 s for now['tick'] == 29 or now['Speed_rad_s'] > 500 (test_script.py" in str(timeout.value)
    assert f"between {speeds.min():.6g} and {speeds.max():.6g}, and ended at {speeds[-1]:.6g} rad/s" in str(
        timeout.value
    )
    assert [now["afr"] for now in seen] == run.recording["afr"][:30].tolist()
    assert np.isnan(spark[25:27]).all()
    assert [now["spark_cmd_deg"] for now in seen[24:28]] == spark[[24, 24, 24, 27]].tolist()


def test_a_signal_has_settled_only_after_a_whole_stay_in_its_band(start):
    with start(overrides={"run.duration_s": 6, "reference.speed.points": [[0, 125]]}) as run:
        run.wait(1)
        run.set({"speed_ref_rad_s_offset": 10})
        run.set({"speed_ref_rad_s_offset": 20}, at_s=1.4)
        entered_s = run.wait_settled("speed_rad_s", within=0.5, for_s=0.5)
        assert run.time_s == pytest.approx(entered_s + 0.52)
        with pytest.raises(coldloop.WaitTimeout, match=r"speed_rad_s to stay within 0\.5 of 125 for 0\.2 s, in vain"):
            run.wait_settled("speed_rad_s", within=0.5, for_s=0.2, at=125, timeout_s=0.5)
        with pytest.raises(coldloop.WaitTimeout, match="of one value"):  # It is still warming up.
            run.wait_settled("catalyst_temp_c", within=0.1, for_s=0.5, timeout_s=1)
        now_s = run.time_s
        assert run.wait_settled("catalyst_temp_c", within=50, for_s=0.5) == pytest.approx(now_s)
    outside = np.abs(run.recording["speed_rad_s"] - run.recording["speed_ref_rad_s"]) > 0.5
    assert not outside[65]
    assert entered_s == run.recording["time_s"][np.flatnonzero(outside)[-1] + 1] > 1.4


def test_a_command_that_is_held_through_an_outage_has_not_settled(start):
    faults = {"cut": {"kind": "outage", "start_s": 0.1, "end_s": 0.4}}
    with start(overrides={"faults": faults, "network.delay_s": 0.03, "controller.kind": "dsmc2-net"}) as run:
        run.wait(0.2)
        with pytest.raises(coldloop.WaitTimeout):
            run.wait_settled("spark_cmd_deg", within=100, for_s=0.1, timeout_s=0.16)
        run.wait_settled("spark_cmd_deg", within=100, for_s=0.1, timeout_s=0.3)
        with pytest.raises(coldloop.WaitTimeout, match="returned None at every tick"):
            run.wait_until(lambda now: None, timeout_s=0.1)
        with pytest.raises(coldloop.WaitTimeout):
            run.wait_until(lambda now: float("nan"), timeout_s=0.1)
    assert set(run.recording["load_nm"]) == {0}


@pytest.mark.filterwarnings("ignore:.*was never made")
@pytest.mark.parametrize("mode", ["offline", pytest.param("lockstep", marks=pytest.mark.slow)])
def test_leaving_early_ends_the_run_in_order_and_what_it_was_too_short_for_is_not_met(start, cli, mode):
    windows = {name: {"signal": "afr", "min": 5, "end_s": end_s} for name, end_s in (("soon", 1), ("late", 2.5))}
    with start(mode, overrides={"requirements": windows, "link.timeout_s": 2}) as run:
        run.set({"load_nm": 1}, at_s=2.5)
        run.wait(1)
        assert coldloop.load(run.folder).summary["status"] == "running"
        threading.Event().wait(2.5)  # Longer than any peer would wait in silence.
        run.wait(1)
    summary = run.recording.summary
    assert (summary["status"], summary["ticks"]["recorded"], summary["ticks"]["unrecorded"]) == ("failed", 100, [])
    assert summary["reason"].startswith("not met: late; the script ended the run at 2 s, before 1 of its changes")
    assert_has(run.recording, simulate(SHORT | {"run.duration_s": 2})[0])
    assert "SAME" in cli("replay", "run")


def test_a_short_script_is_judged_as_a_short_run_and_one_that_never_waits_does_not_pass(start):
    with start(overrides={"run.settle_s": 2}) as run:
        run.wait(1)
    assert run.recording.summary["status"] == "passed"
    assert start(out="idle").stop().summary["status"] == "failed"


def test_a_run_that_aborts_breaks_off_the_wait(start):
    with start() as run, pytest.raises(coldloop.RunAborted, match=r"the engine stalled.*speed_rad_s stayed at 125"):
        run.set({"load_nm": 300, "inertia_kg_m2": 0.01})
        run.wait_until(lambda now: now["speed_rad_s"] > 200)
    assert run.recording.summary["status"] == "aborted"


@pytest.mark.parametrize("mode", ["offline", "realtime"])
def test_an_exception_aborts_the_run_and_leaves_no_process(compiled, cli, tmp_path, monkeypatch, mode):
    monkeypatch.chdir(tmp_path)
    scenario, law = tank(tmp_path, scenario=SCENARIO.replace("duration_s = 2", "duration_s = 600"))
    # The first run of a process starts its fork servers, which stay.
    coldloop.run(scenario, controller=law, mode=mode, out="first", overrides={"run.duration_s": 0.1})
    gc.collect()
    threads, files = threading.active_count(), len(list(Path("/proc/self/fd").iterdir()))
    with pytest.raises(ZeroDivisionError), coldloop.start(scenario, controller=law, mode=mode, out="run") as run:
        run.wait(0.5)
        landed_s = run.set({"level_ref_offset": 0.25})
        run.wait(0.1)
        print(1 / 0)
    assert processes_in(tmp_path) == [os.getpid()]
    assert run.recording.summary["status"] == "aborted"
    assert run.recording.summary["reason"] == "the script raised ZeroDivisionError: division by zero"
    assert run.recording["time_s"][run.recording["level_ref"] == 1.25][0] == landed_s
    assert "SAME" in cli("replay", "run", "--model", "tank.py", "--controller", law)
    del run
    gc.collect()
    assert threading.active_count() <= threads
    assert len(list(Path("/proc/self/fd").iterdir())) <= files


@pytest.mark.parametrize(("ending", "reason"), [("pass", "left without ending"), ("os.kill(os.getpid(), 9)", "")])
def test_a_script_that_exits_or_is_killed_leaves_no_process(compiled, tmp_path, ending, reason):
    text = f"import coldloop, os\nrun = coldloop.start(mode='lockstep', out='run')\nrun.wait(1)\n{ending}"
    done = subprocess.run([sys.executable, "-c", text], cwd=tmp_path, timeout=PATIENCE_S)
    assert done.returncode == (0 if reason else -signal.SIGKILL)
    await_no_process_in(tmp_path)
    summary = coldloop.load(tmp_path / "run").summary
    assert summary["status"] == "aborted"
    assert reason in summary["reason"]


def test_a_mistake_before_the_first_tick_is_raised_by_start(compiled, tmp_path):
    scenario, law = tank(tmp_path, law_top="import nothing_of_this_name\n")
    with pytest.raises(coldloop.InputError, match="nothing_of_this_name"):
        coldloop.start(scenario, controller=law, mode="offline", out=tmp_path / "run")
    for arguments, message in (
        ({"mode": "offline", "bind": "tcp://127.0.0.1:1"}, "no remote ECU"),
        ({"controller": law, "bind": "tcp://127.0.0.1:1"}, "its own controller"),
        ({"insecure": True}, "Give bind too"),
    ):
        with pytest.raises(coldloop.InputError, match=message):
            coldloop.start(**arguments)


def test_a_remote_ecu_with_keys_and_a_board_follow_a_script_as_their_code_does_here(processes, start, tmp_path):
    def steer(run):
        with run:
            run.wait(1)
            run.set({"load_nm": 10, "speed_ref_rad_s_offset": 3})
            run.wait_until(lambda now: now["time_s"] >= 1.5)
        return run.recording

    library, address = library_of(DSMC, tmp_path), free_address()
    make_keys(tmp_path / "keys", ["ecu"])
    ecu = processes.start("ecu", "--plant", address, "--controller", library, "--key", "keys/ecu.key")
    remote = steer(start("lockstep", "remote", bind=address, key=tmp_path / "keys/plant.key"))
    processes.finish(ecu)
    assert_same_columns(remote, steer(start(controller=library)))
    with terminal(DeskBoard(DSMC, tmp_path)) as port:
        assert_has(steer(start(out="board", controller=f"serial:{port}")), remote)


@pytest.mark.parametrize("model", ["tank.py", "tank.fmu"])
def test_a_parameter_of_a_users_plant_is_set_as_a_fault_steps_it(compiled, cli, tmp_path, model):
    scenario, law = tank(tmp_path, law="gain = self.drain")
    law.write_text(law.read_text().replace("setup, 0", "setup, 0; self.drain, self.tunables = 4, {'drain': (0, 9)}"))
    write(
        tmp_path / "tank.py",
        """
        class Plant:
            def __init__(self, drain=0.5, first=0.2):
                self.level, self.drain = first, drain

            def step(self, step_s, pump):
                self.level += step_s * (pump - self.drain * self.level)
        """,
    )
    tank_fmu(tmp_path / "tank.fmu", edit=lambda text: text.replace("outlet.drain", "drain"))
    listed = {"plant.parameters": {"drain": 0.5, "first": 0.3}} if model == "tank.py" else {}
    arguments = {"controller": law, "plant": tmp_path / model, "mode": "offline"}
    declared = coldloop.run(
        scenario, out=tmp_path / "declared", overrides=listed | {"faults.f": step("drain", 0.7, 1)}, **arguments
    )
    with coldloop.start(scenario, out=tmp_path / "run", overrides=listed, **arguments) as run:
        assert run["level"] == declared["level"][0]
        run.wait(1)
        with pytest.raises(coldloop.InputError, match=r"Write 'plant\.drain' or 'controller\.drain'"):
            run.set({"drain": 0.7})
        with pytest.raises(coldloop.InputError, match="cannot be changed"):
            run.set({"first" if listed else "pump": 1})
        run.set({"plant.drain": 0.7})
        assert_has(run.finish(), declared, but=["fault_f"])
    assert run.recording["plant_drain"][[49, 50]].tolist() == [0.5, 0.7]
    assert "SAME" in cli("replay", "run", "--model", model, "--controller", law)
