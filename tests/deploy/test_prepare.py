"""The step that Compose runs first, as root."""

import fcntl
import importlib.util
import os
import subprocess
import tempfile
from pathlib import Path

import pytest

from tests.support import ROOT, is_recording, wait_until

HOST_USER = 4321


@pytest.fixture
def prepare(monkeypatch):
    """deploy/prepare.py, with the container's folders in one that every user can enter, and coldloop as a script."""
    if os.geteuid() != 0:
        pytest.skip("needs root, to act as other users")
    spec = importlib.util.spec_from_file_location("prepare", ROOT / "deploy/prepare.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        top = Path(name)
        top.chmod(0o755)
        for constant in ("RUNS", "PROJECT", "STATE", "KERNELS"):
            (top / constant.lower()).mkdir()
            (top / constant.lower()).chmod(0o755)
            setattr(module, constant, top / constant.lower())
        module.PAIRING = top / "pairing"
        os.chown(module.PROJECT, HOST_USER, HOST_USER)
        os.chown(module.STATE, module.CONTAINER_USER, module.CONTAINER_USER)
        (module.KERNELS / "stamp").write_text("first")
        (top / "entrypoint.sh").write_text('#!/bin/sh\necho "$(id -u) $*" >&2\n')
        (top / "entrypoint.sh").chmod(0o755)
        with monkeypatch.context() as patch:
            patch.setenv("PATH", f"{top}:{os.environ['PATH']}")
            patch.delenv("CONTROLLER", raising=False)
            patch.setattr("sys.argv", ["prepare.py", "my.toml"])
            patch.chdir(top)
            yield module


@pytest.fixture
def freeze(prepare):
    """Makes a folder one that not even root can change."""
    frozen = []

    def make_immutable(folder):
        if subprocess.run(["chattr", "+i", folder], capture_output=True).returncode:
            pytest.skip("folders cannot be made immutable here")
        frozen.append(folder)

    yield make_immutable
    for folder in frozen:
        subprocess.run(["chattr", "-i", folder], check=True)


def can_read(path, user, group):
    return subprocess.run(["cat", path], user=user, group=group, extra_groups=[], capture_output=True).returncode == 0


def test_the_scenario_and_the_controller_are_checked_as_the_containers_user(prepare, monkeypatch, capfd):
    assert prepare.main() == 0
    assert capfd.readouterr().err == "10001 check my.toml\n10001 keygen\n"
    monkeypatch.setenv("CONTROLLER", "my laws/pi.py:Gentle")
    assert prepare.main() == 0
    assert "10001 check my.toml --controller=my laws/pi.py:Gentle\n" in capfd.readouterr().err


@pytest.mark.parametrize("name", ["../pi.py", "/home/someone/pi.py"])
def test_a_file_outside_the_project_is_refused_with_the_reason(prepare, monkeypatch, capfd, name):
    monkeypatch.setenv("CONTROLLER", name)
    assert prepare.main() == 2
    assert "Copy the file into it" in capfd.readouterr().err


def test_runs_that_root_cannot_change_are_refused_with_a_remedy(prepare, freeze, capfd):
    freeze(prepare.RUNS)
    assert prepare.main() == 2
    assert "chmod 777 runs" in capfd.readouterr().err


def test_runs_that_root_cannot_change_will_do_if_all_can_write_there(prepare, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    prepare.RUNS.chmod(0o777)
    with monkeypatch.context() as patch:
        for name in ("chown", "chmod", "setxattr"):
            patch.setattr(os, name, refuse)
        assert prepare.main() == 0


def test_a_key_that_cannot_be_shared_is_refused_with_a_remedy(prepare, freeze, capfd):
    (prepare.STATE / "coldloop").mkdir()
    (prepare.STATE / "coldloop/ecu.key").touch()
    prepare.PAIRING.mkdir()
    freeze(prepare.PAIRING)
    assert prepare.main() == 2
    assert "Cannot write ./pairing/ecu.key" in capfd.readouterr().err


def test_the_volume_keeps_its_kernels_until_the_image_changes(prepare):
    cache = prepare.STATE / "cache"
    prepare.renew_kernels()
    (cache / "compiled here").touch()
    prepare.renew_kernels()
    assert (cache / "compiled here").exists()
    (prepare.KERNELS / "stamp").write_text("second")
    prepare.renew_kernels()
    assert {path.name: path.read_text() for path in cache.iterdir()} == {"stamp": "second"}
    assert cache.stat().st_uid == prepare.CONTAINER_USER


def test_only_the_services_that_have_ended_are_forgotten(prepare):
    (folder := prepare.STATE / "services").mkdir()
    (folder / "ecu.status").write_text("2")
    with (folder / "plant.status").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        prepare.forget_ended_services()
    assert [path.name for path in folder.iterdir()] == ["plant.status"]


def test_the_hosts_user_and_nobody_else_can_read_the_live_address(prepare, processes, capfd):
    prepare.open_runs()
    if "no access list" in capfd.readouterr().out:
        pytest.skip("this file system has no access lists")
    folder = prepare.RUNS / "run"
    run = processes.start("run", "--out", folder, "--set", "run.duration_s=600")
    wait_until(lambda: is_recording(folder, 0))
    assert can_read(folder / "live.url", HOST_USER, HOST_USER)
    for group in (HOST_USER, (folder / "live.url").stat().st_gid):
        assert can_read(folder / "recording.mcap", HOST_USER + 1, group)
        assert not can_read(folder / "live.url", HOST_USER + 1, group)
    run.terminate()
    processes.finish(run, status=3)
