import ast
import re
import shlex
import shutil
import tomllib

import pytest
from typer.main import get_command

import coldloop
from coldloop import _models
from coldloop._cli.app import app_for
from coldloop._models.kinds import KINDS
from coldloop._sweep.file import read_sweep
from tests.support import ROOT, job_of, run_in_memory
from tests.user_models import SCENARIO, tank, write

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_commands_options_and_named_tests_exist(page):
    text, commands = page.read_text(encoding="utf-8"), get_command(app_for()).commands
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]
    for line in re.findall(r"(?:^    |`)coldloop ([^`\n]+)", text, re.MULTILINE):
        name, *words = shlex.split(line, comments=True)
        known = (
            {"--help", *(flag for option in commands[name].params for flag in option.opts)} if name[0] != "-" else ()
        )
        assert [word for word in words if word.startswith("--") and word not in known] == []
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py|\.toml)?)`", text)
    assert [
        path
        for path in paths
        if (ROOT / path.split("/")[0]).is_dir() and path[:4] != "runs" and not (ROOT / path).exists()
    ] == []
    tests = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}(" not in tests] == []


def test_the_scenarios_and_the_sweep_in_the_docs_are_valid(tmp_path):
    (tmp_path / "idle.csv").write_text("Time,Engine speed\n0,0\n3,1200\n60,900\n")
    (tmp_path / "motor.py").touch()
    for text in (
        *blocks("scenarios.md", "toml"),
        *blocks("logs.md", "toml"),
        *blocks("faults.md", "toml"),
        *blocks("requirements.md", "toml"),
        *blocks("own-code.md", "toml"),
        *blocks("signals.md", "toml"),
    ):
        (tmp_path / "cold_start.toml").write_text(text, encoding="utf-8")
        assert job_of(path=tmp_path / "cold_start.toml").plan.brief.scenario.keys() >= tomllib.loads(text).keys()
    (tmp_path / "sweep.toml").write_text(blocks("sweeps.md", "toml")[0])
    assert read_sweep(tmp_path / "sweep.toml").count == 150


def test_the_python_control_example_closes_its_loop(tmp_path):
    (tmp_path / "systems.py").write_text(blocks("exported-models.md", "python")[0])
    (tmp_path / "s.toml").write_text(SCENARIO.replace("tank.py", "systems.py:tank"))
    run = coldloop.run(
        tmp_path / "s.toml", controller=f"{tmp_path}/systems.py:pi", mode="offline", out=tmp_path / "run"
    )
    assert run.summary["requirements"][0]["value"] < 0.05


def test_the_examples_of_scripts_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples/dc_motor", tmp_path / "motor"))
    exec("\n".join(blocks("scripts.md", "python")), names := {})
    assert capsys.readouterr().out.splitlines()[1] == names["recording"].summary["status"] == "passed"
    assert names["table"]["level"].iloc[-1] == pytest.approx(1, abs=0.01)


def test_the_python_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(blocks("recordings.md", "python")[0], {})
    assert capsys.readouterr().out.startswith("passed 1.0")


def test_the_new_kind_of_controller_needs_its_folder_and_one_line(tmp_path, monkeypatch):
    code, line = blocks("extending.md", "python")
    write(tmp_path / "kinds/gain/kind.py", code)
    monkeypatch.setattr(_models, "__path__", [*_models.__path__, str(tmp_path / "kinds")])
    (scenario, _), law = tank(tmp_path), str(write(tmp_path / "p.gain", "40"))
    with pytest.raises(coldloop.InputError, match="is no kind of controller"):
        job_of(path=scenario, controller=law)
    monkeypatch.setitem(KINDS, *ast.literal_eval(f"{{{line}}}").popitem())
    assert run_in_memory(job_of(path=scenario, controller=law)).data["level"][-1] == pytest.approx(40 / 40.5, abs=1e-3)
    with pytest.raises(coldloop.InputError, match=r"cannot run in the mode realtime\. Use offline or lockstep"):
        job_of(mode="realtime", path=scenario, controller=law)
