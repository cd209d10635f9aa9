"""The files that Git, Docker and systemd read. `make check-compose` tries them on a real engine."""

import configparser
import re
import shutil
import subprocess
import tomllib

import pytest
import yaml

from tests.support import ROOT


def git(*arguments, folder=ROOT):
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("needs a Git checkout")
    return subprocess.run(["git", *arguments], cwd=folder, check=True, capture_output=True, text=True).stdout


def reaches_the_build(name):
    """Docker's rule: the last pattern that matches a path, or a folder above it, decides."""
    wildcards, is_sent = {"**/": "(.*/)?", "*": "[^/]*"}, True
    for line in (ROOT / ".dockerignore").read_text().splitlines():
        parts = re.split(r"(\*\*/|\*)", line.removeprefix("!"))
        if re.fullmatch("".join(wildcards.get(part, re.escape(part)) for part in parts) + "(/.*)?", name):
            is_sent = line.startswith("!")
    return is_sent


def test_git_for_windows_checks_out_scripts_that_run(tmp_path):
    shutil.copy(ROOT / ".gitattributes", tmp_path)
    shutil.copytree(ROOT / "deploy", tmp_path / "deploy", ignore=shutil.ignore_patterns("__pycache__"))
    git("init", folder=tmp_path)
    git("add", ".", folder=tmp_path)
    git("-c", "core.autocrlf=true", "checkout-index", "--all", "--prefix=clone/", folder=tmp_path)
    assert {b"\r" in path.read_bytes() for path in (tmp_path / "clone/deploy").iterdir()} == {False}


def test_every_file_of_every_package_reaches_the_build():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["hatch"]["build"]["targets"]
    names = git("ls-files", *wheel["wheel"]["only-include"]).splitlines()
    names = [name for name in names if not (ROOT / name).is_symlink()]
    assert names
    assert [name for name in names if not reaches_the_build(name)] == []


@pytest.mark.parametrize(
    "name",
    ["ecu.key", "pairing/ecu.key", "coldloop/a.key", "runs/1/report.html", "idle.csv", "bench/a.mf4", ".venv/lib/a.py"],
)
def test_keys_runs_and_logs_do_not(name):
    assert not reaches_the_build(name)


@pytest.mark.parametrize("name", ["docker-compose.yml", "docker-compose.remote.yml"])
def test_one_image_is_built_and_none_is_pulled(name):
    services = yaml.safe_load((ROOT / name).read_text())["services"].values()
    assert len({service["image"] for service in services}) == sum("build" in service for service in services) == 1
    assert {service["pull_policy"] for service in services} == {"never"}


def test_the_documented_compose_run_publishes_the_page():
    text = (ROOT / "docs/deployment.md").read_text(encoding="utf-8") + (ROOT / "docker-compose.yml").read_text()
    commands = re.findall(r"docker compose run .*?monitor", text)
    assert commands
    assert [command for command in commands if "--service-ports" not in command] == []


def test_systemd_restarts_the_ecu_however_and_however_often_it_ends():
    unit = configparser.ConfigParser(interpolation=None, strict=False)
    unit.read(ROOT / "deploy/coldloop-ecu.service")
    assert unit["Service"]["Restart"] == "always"
    assert "RestartPreventExitStatus" not in unit["Service"]
    assert unit["Unit"]["StartLimitIntervalSec"] == "0"


def test_a_remote_ecu_finds_the_udp_port_where_the_tcp_port_is():
    tcp, udp = yaml.safe_load((ROOT / "docker-compose.remote.yml").read_text())["services"]["plant"]["ports"]
    assert udp == f"{tcp}/udp"
