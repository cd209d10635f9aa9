"""Compose's services, started through the image's entry point but with no container."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support import PATIENCE_S, ROOT, free_address, summary_in, wait_until

MOTOR = ROOT / "examples/dc_motor"


class Services:
    def __init__(self, folder):
        self.folder, self.address, self.started = folder, free_address(), {}

    def start(self, name, *arguments, **variables):
        path = os.pathsep.join([str(ROOT / "deploy"), str(Path(sys.executable).parent), os.environ["PATH"]])
        variables = {"PATH": path, "COLDLOOP_SERVICES": str(self.folder / "services"), "CONTROLLER": ""} | variables
        command = ["sh", ROOT / "deploy/entrypoint.sh", name, "--bind" if name == "plant" else "--plant", self.address]
        with (self.folder / f"{name}.txt").open("w") as log:
            self.started[name] = subprocess.Popen(
                [*command, "--wait", "0", *arguments],
                cwd=self.folder,
                env=os.environ | variables,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def output(self, name):
        return (self.folder / f"{name}.txt").read_text(encoding="utf-8")

    def kill(self, name):
        with suppress(ProcessLookupError):
            os.killpg(self.started[name].pid, signal.SIGKILL)

    def statuses(self):
        found = {name: process.wait(PATIENCE_S) for name, process in self.started.items()}
        assert not any("Traceback" in self.output(name) for name in found)
        return found


@pytest.fixture
def services(compiled, tmp_path):
    yield (made := Services(tmp_path))
    for name, process in made.started.items():
        if process.poll() is None:
            made.kill(name)
        process.wait()


def test_controller_names_the_ecus_controller_for_a_users_own_plant(services, tmp_path):
    services.start("plant", MOTOR / "motor.toml", "--mode", "lockstep", "--wait-for-monitor")
    services.start("ecu", CONTROLLER=str(MOTOR / "speed_pi.py"))
    services.start("monitor", "--no-page", "--out", "run")
    assert services.statuses() == {"plant": 0, "ecu": 0, "monitor": 0}
    assert summary_in(tmp_path / "run")["status"] == "passed"


def test_services_that_would_wait_for_ever_end_when_another_fails(services):
    services.start("plant")
    services.start("monitor", "--no-page")
    wait_until(lambda: "Waiting" in services.output("plant") and "Looking" in services.output("monitor"))
    services.start("ecu", CONTROLLER="missing.py")
    assert services.statuses() == {"plant": 3, "monitor": 3, "ecu": 2}
    assert "because the ecu service failed with status 2" in services.output("plant") + services.output("monitor")


def test_a_service_that_was_killed_before_another_began_ends_it_too(services):
    services.start("plant")
    wait_until(lambda: "Waiting" in services.output("plant"))
    services.kill("plant")
    services.start("ecu")
    assert services.statuses() == {"plant": -signal.SIGKILL, "ecu": 3}
    assert "because the plant service was killed" in services.output("ecu")


def test_a_controller_that_hangs_does_not_keep_its_service_alive(services, tmp_path):
    (tmp_path / "hangs.py").write_text("import time\nprint('loading', flush=True)\ntime.sleep(1000)\n")
    services.start("plant")
    services.start("ecu", CONTROLLER="hangs.py")
    wait_until(lambda: "loading" in services.output("ecu"))
    services.kill("plant")
    assert services.statuses()["ecu"] == 3
    services.kill("ecu")  # A container would take the service's own children with it.


def test_a_request_to_stop_reaches_the_command(services):
    services.start("plant")
    wait_until(lambda: "Waiting" in services.output("plant"))
    services.started["plant"].terminate()
    assert services.statuses() == {"plant": 3}
    assert "Aborted" in services.output("plant")
