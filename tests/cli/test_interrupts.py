"""Ctrl-C before a run has taken it over. The signal comes with a chosen import, so that no test depends on timing."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import COLDLOOP, PATIENCE_S, children_of, wait_until
from tests.user_models import tank, write

SITE = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # A job in the background starts without it.

def press():
    signal.raise_signal(signal.SIGINT)

def press_in_an_extension():
    try:
        press()
    except KeyboardInterrupt:
        raise ImportError("the extension failed to start") from None

def press_in_a_finaliser():
    type("Litter", (), {{"__del__": lambda self: press()}})()

def press_in_generated_code():
    exec("press()")

class Finder:
    def find_spec(name, *_):
        if name == {module!r}:
            sys.meta_path.remove(Finder)
            {press}()

sys.meta_path.insert(0, Finder)
"""
SCRIPT = [Path(sys.executable).with_name("coldloop")]


@pytest.mark.parametrize(
    ("command", "module", "press"),
    [
        ([*SCRIPT, "run"], "coldloop._base.errors", "press"),
        ([*COLDLOOP, "run"], "coldloop._base.streams", "press"),
        ([*SCRIPT, "report", "run"], "typer", "press"),
        ([*COLDLOOP, "--help"], "coldloop._cli.options", "press_in_an_extension"),
        ([*COLDLOOP, "run", "--mode", "offline"], "coldloop._cli.app", "press_in_a_finaliser"),
        ([*COLDLOOP, "check"], "pydantic", "press_in_generated_code"),
        ([*COLDLOOP, "run"], "coldloop._scenario.planning", "press"),
    ],
    ids=["package", "module", "library", "extension", "finaliser", "dataclass", "command"],
)
def test_ctrl_c_while_a_command_loads_aborts_it_in_one_line(tmp_path, command, module, press):
    write(tmp_path / "site/sitecustomize.py", SITE.format(module=module, press=press))
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=PATIENCE_S)
    assert (done.returncode, done.stderr) == (3, "Aborted: interrupted\n")
    assert not (tmp_path / "runs").exists()


def test_ctrl_c_while_the_offline_process_starts_is_no_crash_of_it(processes, tmp_path):
    scenario, law = tank(tmp_path)
    slow = "import os, time\nos.register_at_fork(after_in_child=lambda: time.sleep(2))"
    write(tmp_path / "site/sitecustomize.py", slow)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    run = processes.start("run", scenario, "--controller", law, "--mode", "offline", env=environment)
    wait_until(lambda: children_of(run))
    run.send_signal(signal.SIGINT)
    assert processes.finish(run, status=3) == "Aborted: interrupted\n"
