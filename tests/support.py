"""What several test modules share."""

import io
import itertools
import json
import os
import socket
import subprocess
import sys
import time
import zlib
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from unittest import mock

import msgpack
import numpy as np
import pytest

from coldloop._cli import main
from coldloop._run.offline import run_in_memory
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run
from tests.forked_command import ForkedCommand

ROOT = Path(__file__).parent.parent
SHARED_DATA = ROOT.parent / "shared" / "data"
COLDLOOP = [sys.executable, "-m", "coldloop"]
#: Only a hang takes this long.
PATIENCE_S = 120
_PORTS = itertools.count(os.getpid())
TRACKED = {"afr": "afr_ref", "speed_rad_s": "speed_ref_rad_s", "exhaust_temp_c": "exhaust_temp_ref_c"}


def job_of(overrides=None, mode="offline", path=None, controller=None):
    return plan_run(load_scenario(path, overrides or {}), mode, controller)


def simulate(overrides=None):
    """Run offline with no recording. Return the columns and the ending."""
    run = run_in_memory(job_of(overrides))
    return run.data, run.ending


def mean_errors(data):
    return np.array([np.abs(data[a] - data[b])[data["time_s"] >= 5].mean() for a, b in TRACKED.items()])


def assert_same_columns(first, second):
    assert list(first) == list(second)
    for name in first:
        assert first[name].tobytes() == second[name].tobytes(), name


def seal(*fields):
    """A frame made as docs/protocol.md says, with none of coldloop's code."""
    data = msgpack.packb([*fields, bytes(4)])[:-4]
    return data + zlib.crc32(data).to_bytes(4, "little")


def unseal(data):
    *fields, checksum = msgpack.unpackb(data)
    assert checksum == zlib.crc32(data[:-4]).to_bytes(4, "little")
    return fields


def free_address():
    """Each process of a test run has ports of its own, below those that the system hands out by itself."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
    while True:
        port = 20_000 + 1000 * (worker % 10) + next(_PORTS) % 1000
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return f"tcp://127.0.0.1:{port}"


def wait_until(condition):
    give_up = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.02)
    return result


def summary_in(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def is_recording(folder, size=40_000):
    """Whether a real-time run is about a second in."""
    return (folder / "recording.mcap").exists() and (folder / "recording.mcap").stat().st_size > size


def children_of(process):
    return [int(pid) for pid in Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()]


def descendants_of(pid):
    """By name, which for the processes of a run is their role."""
    found = {}
    with suppress(OSError):
        for child in " ".join(path.read_text() for path in Path(f"/proc/{pid}/task").glob("*/children")).split():
            found |= descendants_of(child) | {Path(f"/proc/{child}/comm").read_text().strip(): int(child)}
    return found


def await_workers(launcher):
    """Return the plant's, the ECU's and the monitor's ids, as soon as each is there."""

    def started():
        found = [descendants_of(launcher.pid).get(role) for role in ("plant", "ecu", "monitor")]
        return all(found) and found

    return wait_until(started)


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def call(folder, *arguments, status=0):
    """Run a command in this process, which spares it a second of starting, and return what it printed.

    With None as the status, any will do, and it is returned first.
    """
    output, command = io.StringIO(), ["coldloop", *map(str, arguments)]
    with (
        chdir(folder),
        redirect_stdout(output),
        redirect_stderr(output),
        mock.patch("sys.argv", command),
        pytest.raises(SystemExit) as end,
    ):
        main()
    if status is None:
        return end.value.code, output.getvalue()
    assert end.value.code == status, output.getvalue()
    return output.getvalue()


class Processes:
    """Starts coldloop commands in a folder, and kills those that a test leaves running."""

    def __init__(self, folder):
        self.folder, self._logs = folder, {}

    def start(self, *arguments, prefix=(), **options):
        """It gets a new interpreter only if a fork could not have its prefix, options or environment."""
        log, arguments = self.folder / f"output-{len(self._logs)}.txt", list(map(str, arguments))
        with log.open("w") as file:
            if options or not ForkedCommand.can_serve(prefix):
                command = [*prefix, *COLDLOOP, *arguments]
                process = subprocess.Popen(command, cwd=self.folder, stdout=file, stderr=file, **options)
            else:
                process = ForkedCommand(arguments, self.folder, log, prefix)
        self._logs[process] = log
        return process

    def output(self, process):
        return self._logs[process].read_text(encoding="utf-8")

    def await_output(self, process, text):
        wait_until(lambda: text in self.output(process) or process.poll() is not None)
        assert text in self.output(process)

    def finish(self, process, status=0):
        process.wait(PATIENCE_S)
        output = self.output(process)
        assert process.returncode == status, output
        assert "Traceback" not in output
        return output

    def run(self, *arguments, status=0, **options):
        return self.finish(self.start(*arguments, **options), status)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._logs:
            process.kill()
            process.wait()
