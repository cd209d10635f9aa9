"""Whatever a user's code does, the run ends with the cause named, its ticks recorded and no process left."""

import signal
import subprocess

import pytest

import coldloop
from tests.support import COLDLOOP, PATIENCE_S, free_address, summary_in, wait_until
from tests.user_models import await_no_process_in, c_law, processes_in, tank

TOP = "import ctypes, os, subprocess, sys\n"
# It holds Python's lock, so no other thread or signal handler of its process can run.
HANG = "open('hung', 'w').close() or any(iter(int, 1))"
MISDEEDS = {
    "crash": ("ctypes.string_at(8)", "Segmentation fault"),
    "exit": ("subprocess.Popen(['sleep', '200']) and os._exit(0)", "ended its process with status 0"),
    "hang": (HANG, "2 s"),
}


def misbehaving(folder, side, misdeed):
    """It happens after the 51st sample."""
    line = {"plant": f"self.steps == 101 and ({misdeed})", "law": f"self.ticks == 51 and ({misdeed})"}[side]
    scenario, law = tank(folder, **{side: line, f"{side}_top": TOP})
    return "run", scenario, "--controller", law, "--out", "run"


def assert_aborted(folder, side, cause):
    summary = summary_in(folder / "run")
    assert (summary["status"], summary["ticks"]["unrecorded"]) == ("aborted", [])
    assert cause in summary["reason"]
    assert {"plant": "the plant", "law": "controller"}[side] in summary["reason"]
    await_no_process_in(folder)
    return summary["ticks"]["recorded"]


@pytest.mark.parametrize("misdeed", MISDEEDS)
@pytest.mark.parametrize("side", ["plant", "law"])
@pytest.mark.parametrize("mode", ["offline", "lockstep"])
def test_code_that_crashes_leaves_or_hangs_ends_the_run_in_order(processes, tmp_path, mode, side, misdeed):
    line, cause = MISDEEDS[misdeed]
    processes.run(*misbehaving(tmp_path, side, line), "--mode", mode, "--set", "link.timeout_s=2", status=3)
    assert assert_aborted(tmp_path, side, cause) == 51


@pytest.mark.parametrize("side", ["plant", "law"])
def test_so_it_does_in_real_time_with_each_process_started_by_itself(processes, tmp_path, side):
    (_, scenario, _, law, *_), address = misbehaving(tmp_path, side, "os._exit(0)"), free_address()
    started = [
        processes.start("plant", scenario, "--bind", address, "--wait-for-monitor", "--set", "run.duration_s=600"),
        processes.start("ecu", "--plant", address, "--controller", law),
        processes.start("monitor", "--plant", address, "--out", "run"),
    ]
    for process in started:
        assert "with status 0" in processes.finish(process, status=3)
    assert assert_aborted(tmp_path, side, "with status 0") >= 51


@pytest.mark.parametrize(
    ("side", "how"), [("law", signal.SIGINT), ("law", signal.SIGTERM), ("law", signal.SIGHUP), ("plant", signal.SIGINT)]
)
def test_offline_a_hung_model_does_not_keep_the_run_from_being_interrupted(processes, tmp_path, side, how):
    run = processes.start(*misbehaving(tmp_path, side, HANG), "--mode", "offline", "--set", "link.timeout_s=3600")
    wait_until((tmp_path / "hung").exists)
    run.send_signal(how)
    processes.finish(run, status=3)
    assert assert_aborted(tmp_path, side, "interrupted") == 51


@pytest.mark.parametrize("mode", ["offline", "lockstep"])
def test_hung_native_code_does_not_outlive_a_killed_launcher(processes, tmp_path, mode):
    scenario, _ = tank(tmp_path)
    law = c_law(tmp_path, step='if (tick == 50) { int creat(const char *, unsigned); creat("hung", 0644); for (;;); }')
    run = processes.start("run", scenario, "--controller", law, "--mode", mode, "--set", "link.timeout_s=3600")
    wait_until((tmp_path / "hung").exists)
    assert len(processes_in(tmp_path)) > 1
    run.kill()
    await_no_process_in(tmp_path)


@pytest.mark.parametrize("side", ["plant", "law"])
def test_code_that_leaves_while_it_loads_is_named(processes, tmp_path, side):
    scenario, law = tank(tmp_path, **{f"{side}_top": "import os\nos._exit(0)"})
    output = processes.run("run", scenario, "--controller", law, "--mode", "offline", status=3)
    assert f"before the run, the {side.replace('law', 'controller')} ended its process with status 0" in output


def test_code_that_leaves_in_a_replay_is_no_success(processes, tmp_path):
    scenario, law = tank(tmp_path)
    coldloop.run(scenario, mode="offline", controller=law, out=tmp_path / "run")
    for side, name in (("law", "controller"), ("plant", "plant")):
        misbehaving(tmp_path, side, "os._exit(0)")
        output = processes.run("replay", "run", "--model", "tank.py", "--controller", law, status=3)
        assert f"the {name} ended its process" in output


def test_a_change_of_folder_loses_nothing(processes, tmp_path):
    tank(tmp_path, plant_top="import os\nos.chdir('/')", law_top="import os", law="os.chdir('/usr')")
    processes.run("run", "tank.toml", "--controller", "law.py", "--mode", "offline", "--out", "run")
    assert summary_in(tmp_path / "run")["status"] == "passed"


def test_print_and_breakpoint_work_offline_and_open_files_are_completed(compiled, tmp_path):
    top = "import atexit\nlog = open('log.txt', 'w')\natexit.register(print, 'goodbye')"
    tank(
        tmp_path,
        plant="self.steps == 3 and print('stepping')",
        law="log.write('.'); self.ticks == 7 and breakpoint()",
        law_top=top,
    )
    command = [*COLDLOOP, "run", "tank.toml", "--controller", "law.py", "--mode", "offline"]
    done = subprocess.run(
        command, input="p self.ticks * 111\nc\n", cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert done.returncode == 0, done.stderr
    assert all(text in done.stdout for text in ("stepping", "(Pdb) 777", "goodbye"))
    assert (tmp_path / "log.txt").read_text() == "." * 100


def test_print_and_input_go_where_a_notebook_has_put_them(tmp_path, capsys, monkeypatch):
    scenario, law = tank(tmp_path, law="self.ticks == 1 and print(input().upper())")
    monkeypatch.setattr("builtins.input", lambda: "hello")
    coldloop.run(scenario, mode="offline", controller=law, out=tmp_path / "run")
    assert capsys.readouterr().out == "HELLO\n"
