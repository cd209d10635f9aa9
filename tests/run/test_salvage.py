"""The process that records a run is killed. The folder must then tell of this run, and of no older one."""

import os
import shutil
import signal
from xml.etree import ElementTree

import numpy as np
import pytest

import coldloop
from tests.support import assert_same_columns, call, descendants_of, summary_in, wait_until
from tests.user_models import tank

KILLED = "process ended by signal 9 (Killed)"
#: From a controller offline, whose parent records the run.
KILL = "os.kill(os.getppid(), 9)"


@pytest.fixture
def folder(default_run, tmp_path):
    """It holds an older run that passed."""
    assert summary_in(default_run.folder)["status"] == "passed"
    return shutil.copytree(default_run.folder, tmp_path / "run")


def assert_aborted(folder, reason):
    recording, summary = coldloop.load(folder), summary_in(folder)
    assert (summary["status"], summary["reason"]) == ("aborted", reason)
    assert recording.summary == summary
    assert ElementTree.parse(folder / "junit.xml").find(".//error").text == reason
    assert reason in (folder / "report.html").read_text(encoding="utf-8")
    assert {path.name for path in folder.iterdir()} == {"recording.mcap", "summary.json", "junit.xml", "report.html"}
    return recording


def kill_monitor_of(pid):
    os.kill(descendants_of(pid)["monitor"], signal.SIGKILL)


def test_the_command_reports_the_ticks_that_a_killed_monitor_had_recorded(processes, folder):
    run = processes.start("run", "--out", "run", "--overwrite", "--set", "run.duration_s=600")
    processes.await_output(run, "0 of 30000 ticks")
    ticks = wait_until(lambda: len(coldloop.load(folder)["tick"]))
    kill_monitor_of(run.pid)
    assert "ABORTED" in processes.finish(run, status=3)
    assert assert_aborted(folder, f"the monitor {KILLED}").summary["ticks"]["recorded"] >= ticks


def test_a_script_is_told_that_its_monitor_was_killed(compiled, folder):
    with coldloop.start(mode="lockstep", out=folder, overwrite=True) as run:
        run.wait(0.1)
        kill_monitor_of(os.getpid())
        wait_until((folder / "summary.json").exists)
        with pytest.raises(coldloop.RunAborted, match="the monitor process ended by signal 9"):
            run.wait(0.1)
    assert_aborted(folder, f"the monitor {KILLED}")
    with pytest.raises(AssertionError, match="cannot pass: the monitor process"):
        run.recording.require()


def test_the_ticks_of_a_killed_offline_process_are_kept_to_the_bit(compiled, folder, tmp_path):
    scenario, law = tank(tmp_path, law_top="import os", law=f"self.ticks == 9000 and {KILL}")
    coldloop.run(
        scenario, mode="offline", controller=law, out=folder, overwrite=True, overrides={"run.duration_s": 200}
    )
    kept = assert_aborted(folder, f"the offline {KILLED}")
    assert 100 < (ticks := len(kept["tick"])) < 9000
    assert np.array_equal(kept["tick"], np.arange(ticks))
    assert "SAME" in call(tmp_path, "replay", "run", "--model", "tank.py", "--controller", tank(tmp_path)[1])


def test_a_run_that_is_killed_before_it_records_leaves_no_older_verdict(compiled, folder, default_run, tmp_path):
    scenario, law = tank(tmp_path, law_top=f"import os\n{KILL}")
    with pytest.raises(coldloop.RunAborted, match="the offline process ended by signal 9"):
        coldloop.run(scenario, mode="offline", controller=law, out=folder, overwrite=True)
    assert [path.name for path in folder.iterdir()] == ["recording.mcap"]
    assert_same_columns(coldloop.load(folder), default_run)
