"""Text that is not UTF-8: Python keeps such bytes of a file's name or a message as lone surrogates."""

import pytest

import coldloop
from tests.support import call, summary_in
from tests.user_models import c_law, rows_in, tank, write

CAFE = "caf\udce9"
TOP = "def fail():\n    raise ValueError('caf\\udce9 \\ud800 é')\n"
SAID = "ValueError: caf? ? é"


@pytest.mark.parametrize(
    ("mode", "side"), [("offline", "plant"), ("offline", "law"), ("lockstep", "plant"), ("realtime", "law")]
)
def test_a_models_exception_is_the_runs_reason_though_all_files_have_such_names(compiled, tmp_path, mode, side):
    line = {"plant": "self.steps == 9 and fail()", "law": "self.ticks == 5 and fail()"}[side]
    scenario, law = tank(tmp_path / CAFE, **{side: line, f"{side}_top": TOP})
    law = law.rename(law.with_stem(CAFE))
    output = call(tmp_path, "run", scenario, "--controller", law, "--mode", mode, "--no-page", "--out", CAFE, status=3)
    summary = summary_in(tmp_path / CAFE)
    assert (summary["status"], summary["controller"]) == ("aborted", "caf?.py")
    assert f"{SAID} ({'tank' if side == 'plant' else 'caf?'}.py, line 2)" in summary["reason"]
    assert SAID in output


def test_a_scripts_exception_reaches_its_caller_and_the_recording(compiled, tmp_path):
    with pytest.raises(ValueError, match="caf"), coldloop.start(mode="offline", out=tmp_path) as run:
        run.wait(0.1)
        raise ValueError(CAFE)
    assert summary_in(tmp_path)["reason"] == "the script raised ValueError: caf?"


def test_a_library_with_such_a_name_runs_or_is_refused_in_words(compiled, tmp_path):
    scenario, _ = tank(tmp_path / CAFE)
    law = c_law(tmp_path / CAFE)
    options = {"mode": "offline", "controller": law, "overwrite": True, "out": tmp_path / "run"}
    assert coldloop.run(scenario, **options).summary["status"] == "passed"
    law.write_bytes(b"")
    with pytest.raises(coldloop.InputError, match=r"law\.so: "):
        coldloop.run(scenario, **options)


def test_a_sweep_gives_such_a_reason_for_a_case_that_cannot_start(compiled, tmp_path):
    tank(tmp_path, law_top=TOP)
    law = tmp_path / "law.py"
    starting = "setup.settings['n'] and fail(); self.setup, self.ticks ="
    law.write_text(law.read_text(encoding="utf-8").replace("self.setup, self.ticks =", starting), encoding="utf-8")
    write(tmp_path / "sweep.toml", "scenario = 'tank.toml'\ncontroller = 'law.py'\ngrid.controller.settings.n = [0, 1]")
    call(tmp_path, "sweep", "sweep.toml", "--jobs", 1, "--out", "out", status=1)
    assert [(row["status"], SAID in row["reason"]) for row in rows_in(tmp_path / "out")] == [
        ("passed", False),
        ("invalid", True),
    ]
