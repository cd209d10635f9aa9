"""Seeded random limits are judged alike by ``run``, a script and pytest, and again afterwards."""

import json
import subprocess
import sys

import numpy as np
import pytest

import coldloop
from tests.random_limits import random_limits, random_lists
from tests.scripted_loop import outage, scenario_for
from tests.support import PATIENCE_S, assert_same_columns

LINKS = [{}, {"network.delay_s": 0.02, "network.loss": 0.05}, outage(30, 50) | {"link.late": "safe"}]
SUITE = """
import json, pathlib, pytest

@pytest.mark.parametrize("file", sorted(pathlib.Path(__file__).parent.glob("*.json")))
def test_it(start_run, file):
    start_run(**json.loads(file.read_text()), out=file.with_suffix(".pytest")).finish()
"""


def test_a_limit_is_judged_the_same_however_the_run_was_started(compiled, tmp_path):
    runs = []
    for seed, link in enumerate(LINKS):
        dice = np.random.default_rng(seed)
        scenario, controller = scenario_for(tmp_path, **random_lists(dice))
        scenario["requirements"] = random_limits(dice)
        arguments = {"scenario": scenario, "controller": controller, "overrides": link, "mode": "offline"}
        (tmp_path / f"{seed}.json").write_text(json.dumps(arguments))
        with coldloop.start(**arguments, out=tmp_path / f"{seed}.script") as script:
            script.finish()
        runs.append((coldloop.run(**arguments, out=tmp_path / f"{seed}.run"), script.recording, scenario))
    (tmp_path / "test_all.py").write_text(SUITE)
    done = subprocess.run(
        [sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert f"{len(LINKS)} failed" in done.stdout
    for seed, (plain, scripted, scenario) in enumerate(runs):
        verdicts = plain.summary["requirements"]
        assert {verdict["met"] for verdict in verdicts} >= {True, False}
        for other in (scripted, coldloop.load(tmp_path / f"{seed}.pytest")):
            assert_same_columns(other, plain)
            assert other.summary["requirements"] == verdicts
        assert json.loads((plain.folder / "summary.json").read_text())["requirements"] == verdicts
        with pytest.raises(AssertionError) as failure:
            plain.require(scenario["requirements"])
        unmet = [line.partition(" ")[0] for line in str(failure.value).splitlines()]
        assert unmet == [verdict["path"] for verdict in verdicts if verdict["met"] is False]
