"""From Python, a run's processes are forks of a server. Each must still be as a new interpreter would be."""

import json
import os
import signal
import subprocess
import sys

import pytest

import coldloop
from tests.support import PATIENCE_S, is_alive, wait_until
from tests.user_models import tank, write

TOP = "import json, numpy, os\n"
NOTE = """
server = int(open(f"/proc/{os.getppid()}/stat").read().rpartition(")")[2].split()[1])
facts = dict(server=server, folder=os.getcwd(), wanted=os.environ.get("WANTED"), dice=numpy.random.random())
json.dump(facts | dict(count=getattr(os, "count", 0)), open(__file__ + ".json", "w"))
os.count = 1
"""


def facts_of_a_run(folder, mode="offline"):
    scenario, law = tank(folder, law_top=TOP + NOTE)
    assert coldloop.run(scenario, mode=mode, controller=law, out=folder / "run").summary["status"] == "passed"
    return json.loads((folder / "law.py.json").read_text())


@pytest.mark.parametrize("mode", ["offline", "lockstep"])
def test_a_further_run_has_the_same_server_and_nothing_of_the_last(compiled, tmp_path, monkeypatch, mode):
    first = facts_of_a_run(tmp_path / "first", mode)
    monkeypatch.chdir(tmp_path)
    second = facts_of_a_run(tmp_path / "second", mode)
    assert first["server"] == second["server"] != os.getpid()
    assert (second["folder"], second["count"]) == (str(tmp_path), 0)
    assert first["dice"] != second["dice"]


def test_a_changed_environment_reaches_the_run_and_a_killed_server_is_replaced(compiled, tmp_path, monkeypatch):
    first = facts_of_a_run(tmp_path / "first")
    monkeypatch.setenv("WANTED", "this")
    second = facts_of_a_run(tmp_path / "second")
    assert (first["wanted"], second["wanted"]) == (None, "this")
    wait_until(lambda: not is_alive(first["server"]))
    os.kill(second["server"], signal.SIGKILL)
    wait_until(lambda: not is_alive(second["server"]))
    assert facts_of_a_run(tmp_path / "third")["server"] != second["server"]


@pytest.mark.parametrize("leave", ["pass", "os.kill(os.getpid(), 9)"])
def test_the_server_ends_with_its_caller(compiled, tmp_path, leave):
    tank(tmp_path, law_top=TOP + NOTE)
    text = f"import coldloop, os\ncoldloop.run('tank.toml', mode='offline', controller='law.py')\n{leave}"
    subprocess.run([sys.executable, write(tmp_path / "script.py", text)], cwd=tmp_path, timeout=PATIENCE_S)
    wait_until(lambda: not is_alive(json.loads((tmp_path / "law.py.json").read_text())["server"]))
