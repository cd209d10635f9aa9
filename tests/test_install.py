"""The built wheel, in a new environment that borrows its libraries from this one."""

import os
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import coldloop
from tests.support import PATIENCE_S, ROOT, assert_same_columns, free_address, summary_in

DEPENDENCIES = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["dependencies"]
FOR_AN_ECU = [line for line in (ROOT / "deploy/ecu-requirements.txt").read_text().splitlines() if line[0] != "#"]


def files_of(requirements):
    """All that pip would install for these, relative to site-packages."""
    names, waiting = set(), list(requirements)
    while waiting:
        wanted = Requirement(waiting.pop())
        if wanted.name not in names and (not wanted.marker or wanted.marker.evaluate({"extra": ""})):
            names.add(wanted.name)
            waiting += distribution(wanted.name).requires or []
    return {file: Path(file.locate()) for name in names for file in distribution(name).files if file.parts[0] != ".."}


def borrow(requirements, environment):
    packages = next(environment.glob("lib/*/site-packages"))
    tops = {
        file.parts[0]: path.parents[len(file.parts) - 2] if len(file.parts) > 1 else path
        for file, path in files_of(requirements).items()
    }
    for name, source in tops.items():
        if not (packages / name).exists():
            (packages / name).symlink_to(source)


def test_a_built_wheel_serves_as_an_ecu_with_few_libraries_and_does_all_with_the_rest(processes, tmp_path, default_run):
    alone = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def run(*command, status=0):
        done = subprocess.run(command, cwd=tmp_path, env=alone, capture_output=True, text=True, timeout=PATIENCE_S)
        assert done.returncode == status, done.stderr
        return done.stdout + done.stderr

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    venv.create(tmp_path / "venv")
    python, command, address = tmp_path / "venv/bin/python", tmp_path / "venv/bin/coldloop", free_address()
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", *tmp_path.glob("*.whl"))
    assert run(python, "-c", "import coldloop.bench; print(coldloop.bench.__file__)").startswith(str(tmp_path))
    (tmp_path / "protocol.py").write_text("raise SystemExit('the user has a module of this name')")

    borrow(FOR_AN_ECU, tmp_path / "venv")
    run(python, "-c", "import scipy", status=1)
    processes.start("plant", "--bind", address, "--mode", "lockstep", "--wait-for-monitor")
    monitor = processes.start("monitor", "--plant", address, "--out", "served")
    run(command, "ecu", "--plant", address)
    processes.finish(monitor)
    assert_same_columns(coldloop.load(tmp_path / "served"), default_run)
    assert "Word size" in run(command, "doctor")
    for arguments in (("report", "served"), ("run", "--mode", "lockstep")):
        assert "run: pip install ." in run(command, *arguments, status=2)

    borrow(DEPENDENCIES, tmp_path / "venv")
    run(command, "run", "--mode", "lockstep", "--out", "run")
    assert summary_in(tmp_path / "run")["status"] == "passed"


def test_the_wheel_has_two_packages_and_the_same_code_from_a_checkout_its_sdist_and_a_clone_without_links(tmp_path):
    def contents_of_wheel(source, *how):
        out = tmp_path / f"wheel-{len(list(tmp_path.iterdir()))}"
        command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", out, *how, source]
        subprocess.run(command, check=True, capture_output=True, timeout=PATIENCE_S)
        with zipfile.ZipFile(*out.glob("*.whl")) as wheel:
            return {name: wheel.read(name) for name in wheel.namelist() if ".dist-info/" not in name}

    clone = tmp_path / "clone"
    for name in subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines():
        (clone / name).parent.mkdir(parents=True, exist_ok=True)
        if (ROOT / name).is_symlink():  # As Git makes it with core.symlinks=false.
            (clone / name).write_text(str((ROOT / name).readlink()))
        else:
            shutil.copy(ROOT / name, clone / name)
    direct = contents_of_wheel(ROOT, "--wheel")
    assert {name.partition("/")[0] for name in direct} == {"coldloop", "pytest_coldloop"}
    assert {"coldloop/adc/table.py", "coldloop/include/coldloop.h", "coldloop/bench/echo.c"} < direct.keys()
    assert contents_of_wheel(ROOT) == direct  # With no option, the wheel is built from the sdist.
    assert contents_of_wheel(clone, "--wheel") == direct


def test_an_ecus_libraries_are_among_ours_and_take_at_most_half_the_room():
    def size(requirements):
        return sum(path.stat().st_size for path in files_of(requirements).values() if path.exists())

    assert set(FOR_AN_ECU) < set(DEPENDENCIES)
    assert size(FOR_AN_ECU) <= size(DEPENDENCIES) / 2


@pytest.mark.parametrize(("system", "has_uvloop"), [("win32", False), ("darwin", True), ("linux", True)])
def test_windows_is_not_asked_for_uvloop_which_it_cannot_have(system, has_uvloop):
    wanted = [r for r in map(Requirement, DEPENDENCIES) if not r.marker or r.marker.evaluate({"sys_platform": system})]
    assert ("uvloop" in [requirement.name for requirement in wanted]) == has_uvloop
