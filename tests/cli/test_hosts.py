"""Commands whose output nobody reads, and systems that lack a part of Linux. Those are imitated here."""

import os
import subprocess
import sys

import pytest

from tests.support import COLDLOOP, PATIENCE_S, ROOT, summary_in
from tests.user_models import tank, write

LIKE_WINDOWS = """
import os, signal, sys, time, subprocess, random, threading, multiprocessing.connection, concurrent.futures, logging
sys.modules.update(dict.fromkeys(["fcntl", "uvloop", "resource", "termios"]))
of_os = "fork register_at_fork WNOHANG waitid sched_getaffinity getxattr"
for module, names in {os: of_os, signal: "SIGHUP", time: "CLOCK_MONOTONIC"}.items():
    for name in names.split():
        delattr(module, name)
"""
LIKE_MACOS = """
import os
for name in ("waitid", "getxattr", "setxattr"):
    delattr(os, name)
"""


@pytest.mark.parametrize(
    ("mode", "listener"),
    [
        ("lockstep", "2>&1 | head -1"),
        ("lockstep", "<&- >&- 2>&-"),
        ("offline", "2>&1 | true"),
        ("offline", ">/dev/full 2>&1"),
    ],
)
def test_a_run_and_its_verdict_do_not_depend_on_who_is_listening(compiled, tmp_path, mode, listener):
    tank(tmp_path, plant="print('plant')", law="print('controller', flush=True)")
    line = f'set -o pipefail; "$@" run tank.toml --controller law.py --mode {mode} --out run {listener}'
    assert subprocess.run(["bash", "-c", line, "-", *COLDLOOP], cwd=tmp_path, timeout=PATIENCE_S).returncode == 0
    assert summary_in(tmp_path / "run")["status"] == "passed"


def test_a_failure_is_still_a_failure_with_nobody_listening(compiled, tmp_path):
    line = '"$@" run --mode offline --set run.duration_s=1 --set requirements.tailpipe_hc_g=0 >/dev/full'
    done = subprocess.run(["bash", "-c", line, "-", *COLDLOOP], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)


def imitating(text, folder):
    return os.environ | {"PYTHONPATH": str(write(folder / "system/sitecustomize.py", text).parent)}


def test_without_unix_files_can_still_be_read_and_the_rest_points_to_docker(processes, tmp_path):
    environment = imitating(LIKE_WINDOWS, tmp_path)
    assert processes.run("--version", env=environment).startswith("coldloop 0.")
    assert "valid" in processes.run("check", env=environment)
    processes.run("report", ROOT / "tests/samples/format1", "--out", "report.html", env=environment)
    load = f"import coldloop; coldloop.load({str(ROOT / 'tests/samples/format1')!r})"
    subprocess.run([sys.executable, "-c", load], env=environment, check=True, timeout=PATIENCE_S)
    for command in ("run", "ecu", "keygen"):
        (sentence,) = processes.run(command, env=environment, status=2).splitlines()
        assert "Docker" in sentence
        assert "WSL" in sentence


def test_a_run_needs_no_waitid(processes, tmp_path):
    options = ("--mode", "lockstep", "--set", "run.duration_s=1")
    assert "PASSED" in processes.run("run", *options, env=imitating(LIKE_MACOS, tmp_path))
