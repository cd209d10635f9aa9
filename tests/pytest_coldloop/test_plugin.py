"""Suites as users keep them: in a folder of their own, under a plain pytest."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from xml.etree import ElementTree

import pytest

from tests.support import PATIENCE_S, ROOT, free_address, summary_in
from tests.user_models import SCENARIO, await_no_process_in, tank, write


@pytest.fixture
def run_pytest(compiled, tmp_path):
    """Returns the output, and by test its outcome and message."""

    def run(*options, status=0):
        command = [sys.executable, "-m", "pytest", "-p", "no:benchmark", "--basetemp=temp", "--junitxml=tests.xml"]
        outside = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
        done = subprocess.run(
            [*command, *options], cwd=tmp_path, env=outside, capture_output=True, text=True, timeout=PATIENCE_S
        )
        assert done.returncode == status, done.stdout + done.stderr
        outcomes = {}
        for case in ElementTree.parse(tmp_path / "tests.xml").iter("testcase"):
            ends = [f"{part.tag}: {part.get('message')}" for part in case if part.tag != "properties"]
            outcomes[case.get("name")] = " ".join(ends) or "passed"
        return done.stdout, outcomes

    return run


@pytest.mark.parametrize(
    ("suite", "law", "edit"),
    [
        ("dc_motor", "dc_motor/speed_pi.py", ("error + self.integral", "error")),
        ("engine_suite", "pi/pi.py", ("air / references.afr, sensors.afr - references.afr", "1e-3, 0")),
    ],
    ids=["motor", "engine"],
)
def test_an_example_suite_passes_side_by_side_and_fails_with_a_broken_controller(
    run_pytest, tmp_path, suite, law, edit
):
    shutil.copytree(ROOT / "examples" / suite, tmp_path / "suite")
    _, outcomes = run_pytest("suite", "-n", "2", "--coldloop-out", "runs")
    assert list(outcomes.values()) == ["passed"] * 5
    assert [summary_in(folder)["mode"] for folder in (tmp_path / "runs").iterdir()] == ["offline"] * 5

    write(tmp_path / "broken.py", (ROOT / "examples" / law).read_text().replace(*edit))
    output, outcomes = run_pytest("suite", "--coldloop-controller", "broken.py", status=1)
    failures = [outcome for outcome in outcomes.values() if outcome != "passed"]
    reports = re.findall(r"- coldloop report -+\n(.*)", output)
    assert len(failures) == len(reports) >= 4
    assert all(re.search(r"(speed|afr).* \d[\d.]* s|\d s .*(speed|afr)", failure, re.DOTALL) for failure in failures)
    assert all((tmp_path / report).exists() for report in reports)
    await_no_process_in(tmp_path)


def test_the_readmes_test_has_at_most_ten_lines_and_passes_in_the_chosen_mode(run_pytest, tmp_path):
    (text,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    assert len(text.splitlines()) <= 10
    write(shutil.copytree(ROOT / "examples/dc_motor", tmp_path / "motor") / "test_load.py", text)
    _, outcomes = run_pytest("motor/test_load.py", "--coldloop-mode", "lockstep", "--coldloop-out", "runs")
    assert list(outcomes.values()) == ["passed"]
    assert [summary_in(folder)["mode"] for folder in (tmp_path / "runs").iterdir()] == ["lockstep"]


SUITE = """
import pytest

SHORT = {"run": {"duration_s": 1}}
UNMET = SHORT | {"requirements": {"rich": {"signal": "afr", "max": 5}}}

@pytest.fixture
def warmed(start_run):
    run = start_run(UNMET)
    run.wait(0.5)
    return run

@pytest.fixture
def runs_after(start_run):
    yield
    start_run(UNMET).wait(0.1)

def test_the_verdict_counts(warmed): pass
def test_each_run_counts(start_run): start_run(UNMET).finish(); start_run(SHORT).finish()
def test_never_waits(start_run): start_run(SHORT)
def test_expected(start_run): start_run(UNMET, expect="failed").finish()
def test_expected_in_vain(start_run): start_run(SHORT, expect="failed").finish()
def test_too_short_to_fail(start_run): start_run({"requirements": {"light_off_s": 30}}, expect="failed").wait(1)
def test_broken_in_time(start_run): start_run(UNMET, expect="failed", match="not met: rich").wait(0.1)
def test_whole_and_unmet(start_run): start_run(SHORT | {"requirements": {"light_off_s": 30}}, expect="failed").finish()
def test_another_reason(start_run): start_run(UNMET, expect="failed", match="light_off").finish()
def test_runs_after(runs_after): pass
def test_forgets_its_change(start_run): run = start_run(SHORT); run.set({"load_nm": 99}, at_s=0.8); run.wait(0.5)
def test_misspelt(start_run): start_run("nothing.toml")
def test_skips(warmed): pytest.skip("not today")
def test_skips_in_a_block(start_run):
    with start_run(SHORT): pytest.skip("not today")
def test_skips_too_late(start_run): start_run(UNMET).finish(); pytest.skip("not today")
def test_xfails_too_late(start_run): start_run(UNMET).finish(); pytest.xfail("something else")
@pytest.mark.xfail
def test_known_to_fail(start_run): start_run(UNMET).finish()

@pytest.fixture
def skips_after_a_run(start_run):
    start_run(UNMET).finish()
    pytest.skip("not today")

def test_its_fixture_skips(skips_after_a_run): pass

def test_swallows_an_abort(start_run):
    run = start_run(SHORT)
    run.set({"load_nm": 300, "inertia_kg_m2": 0.01})
    with pytest.raises(Exception):
        run.wait(1)
"""
BESIDE = f"""
import coldloop, pytest

TANK, LOG = {tomllib.loads(SCENARIO)}, {{"file": "log.csv", "column": "level"}}

def test_a_dicts_files(start_run): start_run(TANK | {{"reference": {{"level": LOG}}}}, controller="law.py").finish()
def test_not_final(start_run):
    ends_full = {{"requirements": {{"final": {{"level": {{"min": 0.9}}}}}}}}
    start_run(TANK | ends_full, controller="law.py", expect="failed").wait(0.1)
def test_an_overrides_file(start_run):
    with pytest.raises(coldloop.InputError, match="reference.afr: is 1 .*outside"):
        start_run(overrides={{"reference.afr": LOG}})
"""
SHORT = "[run]\nduration_s = 1\n[requirements]\n"


def test_no_test_passes_on_a_run_that_did_not(run_pytest, tmp_path):
    write(tmp_path / "test_suite.py", SUITE)
    write(tmp_path / "test_unmet.toml", SHORT + "light_off_s = 30")
    write(tmp_path / "test_typo.toml", SHORT + "light_of_s = 30")
    write(tmp_path / "test_unchecked.toml", SHORT + "tailpipe_hc_g = false\nticks.overrun = 0")
    write(tmp_path / "test_partly.toml", SHORT + "ticks.overrun = 0")
    write(tmp_path / "test_no_bracket.toml", "[requirements\nlight_off_s = 30")
    write(tmp_path / "test_no_table.toml", SHORT.replace("requirements", "requirments"))
    write(tmp_path / "test_another_tools.toml", "[run]\nrequirements = ['numpy']\n# [plant]\n[plantain")
    (tmp_path / "test_from_windows.toml").write_bytes(SHORT.title().replace("\n", "\r\n").encode("utf-16"))
    write(tmp_path / "test_braces.toml", "requirements = { light_off_s = 5 }")
    write(tmp_path / "test_dots.toml", "reference.afr.points = [[0, 99]]")
    write(tmp_path / "test_quoted.toml", "['requirements']\nlight_of_s = 5")
    write(tmp_path / "test_another_tools_table.toml", "[tool]\nrequirements = { numpy = '2' }")
    tank(tmp_path / "tank")
    write(tmp_path / "tank/log.csv", "time,level\n0,1\n9,1\n")
    write(tmp_path / "tank/test_beside.py", BESIDE)
    output, outcomes = run_pytest(status=1)
    expected = {
        "test_the_verdict_counts": "failure: .*rich.* at 0 s",
        "test_each_run_counts": "failure: .*rich",
        "test_never_waits": "failure: .*no tick was run",
        "test_expected": "passed",
        "test_expected_in_vain": "failure: .*expected to have failed, but it passed",
        "test_too_short_to_fail": "failure: .*broke no limit before it was ended",
        "test_not_final": "failure: .*broke no limit before it was ended",
        "test_broken_in_time": "passed",
        "test_whole_and_unmet": "passed",
        "test_another_reason": "failure: .*does not match 'light_off': not met: rich",
        "test_runs_after": "error: .*rich",
        "test_forgets_its_change": "passed",
        "test_no_bracket": "failure: .*test_no_bracket.toml.*line 1",
        "test_no_table": "failure: .*requirments",
        "test_misspelt": f"failure: .*{re.escape(str(tmp_path))}/nothing.toml",
        "test_skips": "skipped: not today",
        "test_skips_in_a_block": "skipped: not today",
        "test_skips_too_late": "failure: .*rich",
        "test_xfails_too_late": "failure: .*rich",
        "test_known_to_fail": "skipped",
        "test_its_fixture_skips": "skipped: not today error: .*rich",
        "test_braces": "failure: .*light_off_s",
        "test_dots": "failure: .*test_dots.toml: reference.afr",
        "test_quoted": "failure: .*light_of_s",
        "test_a_dicts_files": "passed",
        "test_an_overrides_file": "passed",
        "test_swallows_an_abort": "failure: .*the engine stalled",
        "test_unmet": "failure: .*light_off_s",
        "test_typo": "failure: .*test_typo.toml.*light_of_s",
        "test_unchecked": "skipped: nothing was checked",
        "test_partly": "passed",
        "test_from_windows": "passed",
    }
    assert outcomes.keys() == expected.keys()
    assert {name: end for name, end in outcomes.items() if not re.match(expected[name], end, re.DOTALL)} == {}
    assert "passed, but not checked outside real time: ticks.overrun" in output
    assert re.search(r"test_suite.py:\d+: UserWarning: .*its change at 0.8 s was never made.*\n.*test_forgets_", output)
    assert "src/coldloop/_" not in output


SUBTESTS = """
import pytest

SHORT = {"run": {"duration_s": 1}}
UNMET = SHORT | {"requirements": {"rich": {"signal": "afr", "max": 5}}}

@pytest.mark.parametrize("end", [pytest.skip, pytest.xfail, pytest.fail], ids=["skip", "xfail", "fail"])
def test_before(start_run, subtests, end):
    start_run(UNMET).wait(0.1)
    with subtests.test(): end("other")

def test_within(start_run, subtests):
    with subtests.test(): start_run(UNMET).finish(); pytest.skip("other")

def test_cut_short(start_run, subtests):
    with subtests.test(): start_run(SHORT); pytest.skip("other")
"""


@pytest.mark.skipif(not hasattr(pytest, "Subtests"), reason="needs pytest 9")
def test_a_subtest_excuses_only_the_runs_that_it_cut_short(run_pytest, tmp_path):
    write(tmp_path / "test_it.py", SUBTESTS)
    output, _ = run_pytest("-rf", "-vv", status=1)
    failed = re.findall(r"^FAILED test_it.py::(\S+) - .*rich", output, re.MULTILINE)
    assert failed == ["test_before[skip]", "test_before[xfail]", "test_before[fail]", "test_within"]
    assert "test_cut_short PASSED" in output


def test_tests_take_turns_at_one_remote_ecu(run_pytest, processes, tmp_path):
    text = "def test_NAME(start_run): start_run({}, controller='not_used.py', mode='MODE').wait(0.5)\n"
    tests = {"one": "lockstep", "two": "lockstep", "offline": "offline"}
    write(tmp_path / "test_it.py", "".join(text.replace("NAME", n).replace("MODE", m) for n, m in tests.items()))
    processes.start("ecu", "--plant", address := free_address(), "--stay")
    _, outcomes = run_pytest("-n", "2", "--coldloop-bind", address)
    assert [outcomes[f"test_{name}"][:7] for name in tests] == ["passed", "passed", "skipped"]


def test_another_suite_loads_only_the_plugins_first_module(run_pytest, tmp_path):
    write(
        tmp_path / "test_theirs.py",
        """
        import sys

        def test_it():
            assert [name for name in sys.modules if "coldloop" in name or name == "numpy"] == ["pytest_coldloop"]
        """,
    )
    assert run_pytest("-p", "no:hypothesispytest")[1] == {"test_it": "passed"}
