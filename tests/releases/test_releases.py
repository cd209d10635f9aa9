"""What was written for a release must run on every later one. Never change a release's folder."""

import ctypes
import inspect
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import coldloop
from tests.boards import compile_c, terminal
from tests.support import PATIENCE_S, ROOT

HERE = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in HERE.glob("*/interface.py"))
each_release = pytest.mark.parametrize("release", RELEASES)


@pytest.fixture
def folder(release, tmp_path):
    return shutil.copytree(HERE / release, tmp_path, dirs_exist_ok=True)


def python(folder, *arguments):
    outside = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=outside, capture_output=True, text=True, timeout=PATIENCE_S
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def library(folder, name, *sources, headers="include"):
    return compile_c(
        folder / name, "-g", "-shared", "-fPIC", "-iquote", folder / headers, *map(folder.joinpath, sources)
    )


def assert_takes_every_call_of(then, now):
    old, new = inspect.signature(then).parameters, inspect.signature(now).parameters
    for position, (name, parameter) in enumerate(old.items()):
        assert name in new, f"{then.__qualname__} has lost {name}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            assert (list(new).index(name), new[name].kind) == (position, parameter.kind), f"{name} has moved"
        assert parameter.default in (parameter.empty, new[name].default), f"{name} has another default"
    assert [name for name in new.keys() - old.keys() if new[name].default is inspect.Parameter.empty] == []


@each_release
def test_every_exported_name_is_there_with_its_arguments(release):
    interface = runpy.run_path(HERE / release / "interface.py")
    names = [name for name, then in interface.items() if getattr(then, "__module__", "") == interface["__name__"]]
    assert {"__version__", "run", *names} <= set(coldloop.__all__)
    assert "run" in names
    for name in names:
        then, now = interface[name], getattr(coldloop, name)
        if inspect.isfunction(then):
            assert_takes_every_call_of(then, now)
            continue
        assert [base for base in then.__bases__ if not issubclass(now, base)] == []
        for member, value in vars(then).items():
            assert member.startswith("_") or hasattr(now, member), f"{name} has lost {member}"
            if inspect.isfunction(value):
                assert_takes_every_call_of(value, getattr(now, member))


@each_release
def test_every_command_is_there_with_its_flags(release, cli):
    for command, flags in runpy.run_path(HERE / release / "interface.py")["COMMANDS"].items():
        listed = re.findall(r"(?m)^  (--[\w-]+)(?: / (--[\w-]+))?", cli(command, "--help"))
        assert set(flags.split()) - {flag for pair in listed for flag in pair} == set(), command


@pytest.mark.parametrize(
    ("release", "program"), [*((release, "api.py") for release in RELEASES), ("73ecf3d", "live.py")]
)
def test_a_python_program_runs(compiled, folder, program):
    python(folder, program)


@each_release
def test_its_command_lines_succeed_and_write_their_files(compiled, folder, cli):
    if (folder / "generated.c").exists():
        library(folder, "generated.so", "generated.c")
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    runpy.run_path(ROOT / "examples/dc_motor/build_fmu.py")["build"](folder / "motor.fmu")
    for line in (folder / "commands.sh").read_text().splitlines():
        cli(*shlex.split(line)[1:])
        for written in re.findall(r"--(?:out|to|json|html) (\S+)", line):
            assert (folder / written).exists(), line


@each_release
@pytest.mark.parametrize("header", ["its own", "today's"])
def test_a_c_controller_commands_what_its_python_twin_does(compiled, folder, cli, header):
    library(folder, "law.so", "law.c", headers="include" if header == "its own" else cli("include").strip())
    gains = ("--set", "controller.settings.Kp=0.15", "--set", "controller.settings.gain=0.15")
    cli("run", "motor.toml", "--mode", "offline", *gains, "--controller", "law.so", "--out", "c")
    cli("run", "motor.toml", "--mode", "offline", *gains[:2], "--controller", "law.py", "--out", "python")
    cli("compare", "c", "python")


@pytest.mark.parametrize("release", ["73ecf3d"])
def test_a_c_controller_with_a_capital_in_a_setting_runs_in_lockstep(compiled, folder, cli):
    library(folder, "law.so", "law.c")
    cli("run", "motor.toml", "--mode", "lockstep", "--controller", "law.so", "--no-page")


@pytest.mark.parametrize("release", ["ed8cae6"])
def test_firmware_of_a_release_is_served_with_its_preview_diagnostics_and_tunables(compiled, folder):
    sources = ("law.c", "include/coldloop_serial.c", ROOT / "tests/desk_board.c")
    firmware, replies = ctypes.CDLL(library(folder, "board.so", *sources)), ctypes.create_string_buffer(1 << 16)
    with terminal(lambda data: ctypes.string_at(replies, firmware.exchange(data, len(data), replies))) as port:
        board = {"controller": f"serial:{port}", "baud": 115_200, "overrides": {"controller.settings.gain": 0.1}}
        with coldloop.start(folder / "motor.toml", mode="lockstep", out=folder / "run", **board) as script:
            script.set({"gain": 0.2}, at_s=0.2)
            run = script.finish()
    run.require()
    assert run["next"][:-1] == pytest.approx(run["speed_ref"][1:], abs=0.02)
    gains = np.where(run["tick"] < 10, 0.1, 0.2)
    assert run["voltage"] == pytest.approx(gains * (run["speed_ref"] - run["speed"]) + run["integral"], abs=0.01)


@pytest.mark.parametrize("release", ["ed8cae6"])
def test_firmware_of_a_release_is_refused_only_by_a_run_that_needs_more(compiled, folder):
    sources = ("law.c", "include/coldloop_serial.c", ROOT / "tests/desk_board.c")
    firmware, replies = ctypes.CDLL(library(folder, "board.so", *sources)), ctypes.create_string_buffer(1 << 16)
    with terminal(lambda data: ctypes.string_at(replies, firmware.exchange(data, len(data), replies))) as port:
        run = partial(coldloop.run, folder / "motor.toml", mode="offline", controller=f"serial:{port}", overwrite=True)
        own = {
            "plant.sensors.speed.bits": 14,
            "plant.actuators.voltage.period_s": 0.02,
            "controller.settings.gain": 0.1,
        }
        assert run(out=folder / "run", overrides=own).summary["ticks"]["missed"] == 0
        with pytest.raises(
            coldloop.InputError, match=r"version 1 .* needs version 2, since speed is a float\. Rebuild"
        ):
            run(out=folder / "run", overrides={"plant.sensors.speed.type": "float"})


@pytest.mark.parametrize("release", ["ed8cae6"])
def test_a_pytest_suite_passes(compiled, folder):
    options = ("--coldloop-mode", "offline", "--coldloop-out", "runs", "--basetemp", "temp")
    assert "3 passed" in python(folder, "-m", "pytest", "-p", "no:benchmark", *options)
    assert len(list(folder.glob("runs/*/report.html"))) == 3
