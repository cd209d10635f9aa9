"""Every way of starting a run. Each is given a `Request`, makes its run in ``out``, and checks what it alone tells."""

import csv
import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import coldloop
from tests.support import PATIENCE_S, call


class Request(NamedTuple):
    folder: Path
    scenario: Path
    controller: str
    mode: str
    #: With the plant's model.
    overrides: dict
    #: What a script sets: pairs of a time and a change.
    changes: list

    @property
    def out(self):
        return self.folder / "run"

    @property
    def arguments(self):
        return {"controller": self.controller, "mode": self.mode, "overrides": self.overrides, "out": str(self.out)}

    def has_passed(self):
        return coldloop.load(self.out).summary["status"] == "passed"


def _as_toml(value):
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_as_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value)


def _command(request, *words):
    """Run a command whose exit status and headline must be those of its run's verdict."""
    status, printed = call(request.folder, *words, "--mode", request.mode, "--out", request.out, status=None)
    assert status in (0, 1), printed
    assert (status == 0, "PASSED" in printed, "FAILED" not in printed) == (request.has_passed(),) * 3


def command_line(request):
    settings = [word for key, value in request.overrides.items() for word in ("--set", f"{key}={_as_toml(value)}")]
    _command(request, "run", request.scenario, "--controller", request.controller, "--no-page", *settings)


def api(request):
    coldloop.run(request.scenario, **request.arguments)


def script(request):
    seen = []
    with coldloop.start(request.scenario, **request.arguments) as run:
        for at_s, change in request.changes:
            run.set(change, at_s=at_s)
        run.wait_until(lambda now: seen.append(dict(now)) or now["tick"] == 55)
        recording = run.finish()
    first = int(seen[0]["tick"])
    for name in ("T_oil", "Stage", "Wear"):
        assert [now[name] for now in seen] == recording[name][first:56].tolist()
    if request.mode != "realtime":  # What it reads of a command is what then drives the plant.
        driven = np.array([now["pump"] * now["Run"] for now in seen])
        assert (driven[:-1] == recording["Flow"][1:56]).all() or not request.has_passed()


def under_pytest(request):
    (request.folder / "test_oven.py").write_text(
        "def test_it(start_run):\n"
        f"    run = start_run({str(request.scenario)!r}, overrides={request.overrides!r}, out={str(request.out)!r})\n"
        f"    for at_s, change in {request.changes!r}:\n"
        "        run.set(change, at_s=at_s)\n"
        "    run.finish()\n"
    )
    options = "--coldloop-mode", request.mode, "--coldloop-controller", request.controller
    others = [
        word
        for plugin in ("cacheprovider", "hypothesispytest", "xdist", "benchmark")
        for word in ("-p", f"no:{plugin}")
    ]
    command = [sys.executable, "-m", "pytest", "-q", *others, *options]
    done = subprocess.run(command, cwd=request.folder, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode == (0 if request.has_passed() else 1), done.stdout


def sweep(request):
    """Its cases run offline. One of them is then run in the mode, as a user looks into a row."""
    heads = {"scenario": str(request.scenario), "controller": request.controller, "grid": {"run.seed": [0]}}
    lines = [f"{key} = {_as_toml(value)}" for key, value in (heads | {"set": request.overrides}).items()]
    (request.folder / "sweep.toml").write_text("\n".join(lines))
    command = [sys.executable, "-m", "coldloop", "sweep", "sweep.toml", "--out", "sweep", "--jobs", "1"]
    done = subprocess.run(command, cwd=request.folder, capture_output=True, text=True, timeout=PATIENCE_S)
    assert done.returncode in (0, 1), done.stderr
    _command(request, "sweep", "sweep.toml", "--case", 0)
    with (request.folder / "sweep/cases.csv").open(encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert done.returncode == (row["status"] != "passed")
    if request.mode != "realtime":
        summary = coldloop.load(request.out).summary
        assert row["status"] == summary["status"]
        for verdict in summary["requirements"]:
            assert (float(row[verdict["path"]]) if row[verdict["path"]] else None) == verdict["value"]


STARTS = {"command": command_line, "api": api, "script": script, "pytest": under_pytest, "sweep": sweep}
#: Those that can make a request's changes.
SCRIPTED = ("script", "pytest")
