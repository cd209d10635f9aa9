"""Uses coldloop with each library at its lower bound. `make check-lowest` installs those, and gives their folder."""

import json
import os
import shutil
import socket
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).parent.parent.absolute()
INSTALLS = Path(sys.argv[1]).absolute()
PYTHON, COLDLOOP, ECU_ONLY = (INSTALLS / name for name in ("all/bin/python", "all/bin/coldloop", "ecu/bin/coldloop"))
#: Only a hang takes this long.
TIMEOUT_S = 300
SHORT = ("--mode", "lockstep", "--set", "run.duration_s=1")


@contextmanager
def running(*command: str | Path, says: str = "", status: int = 0, **environment: str) -> Iterator[None]:
    """Run a command beside the block. It must end with this status, say this, and give no warning."""
    print(*(str(word).removeprefix(f"{INSTALLS}/") for word in command), flush=True)
    with subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            yield
            output, _ = process.communicate(timeout=TIMEOUT_S)
        finally:
            process.kill()
    if process.returncode != status or says not in output or "Warning:" in output or "Traceback" in output:
        sys.exit(f"{output}\nWith the lowest versions, that ended with status {process.returncode} and these words.")


def run(*command: str | Path, says: str = "", status: int = 0, **environment: str) -> None:
    with running(*command, says=says, status=status, **environment):
        pass


def check_the_engine() -> None:
    run(COLDLOOP, "run", *SHORT, "--out", "engine", says="PASSED")
    run(COLDLOOP, "replay", "engine", says="SAME")
    run(COLDLOOP, "export", "engine", "--to", "engine.mf4")


def check_the_ecu_only_install() -> None:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"
    with (
        running(COLDLOOP, "plant", "--bind", address, *SHORT, "--set", "link.transport=udp", "--wait-for-monitor"),
        running(COLDLOOP, "monitor", "--plant", address, "--out", "served", says="PASSED"),
    ):
        run(ECU_ONLY, "ecu", "--plant", address)
    summary = json.loads(Path("served/summary.json").read_text(encoding="utf-8"))
    if summary.get("transport") != "udp":  # It needs the libsodium in pyzmq's wheel.
        sys.exit(f"The run fell back on ZeroMQ: {summary['notes']}")
    run(ECU_ONLY, "doctor", says="Word size")


def check_an_fmu_under_python_control() -> None:
    """The FMU's current is in A and the scenario's in mA, which only Pint converts."""
    run(PYTHON, "build_fmu.py", "plain.fmu", "3")
    with zipfile.ZipFile("plain.fmu") as plain, zipfile.ZipFile("motor.fmu", "w") as with_unit:
        for name in plain.namelist():
            with_unit.writestr(name, plain.read(name).replace(b'name="current"', b'name="current" unit="A"'))
    Path("pi.py").write_text("import control\n\npi = 0.15 + 0.8 / control.tf('s')\n")
    overrides = (
        "plant.model=motor.fmu",
        "plant.outputs.current.unit=mA",
        "requirements.gentle={signal = 'current', min = 1000, max = 2000, start_s = 7}",
    )
    settings = (f"--set={override}" for override in overrides)
    run(COLDLOOP, "run", "motor.toml", "--mode", "offline", "--controller", "pi.py", *settings, says="PASSED")


def check_the_plugin() -> None:
    pytest = (PYTHON, "-m", "pytest", "-q", "--basetemp=temp")
    run(*pytest, "test_brake.toml", "test_motor.py::test_the_motor_takes_a_load", says="2 passed")
    # Every pytest on this Python loads the plugin, also one that is too old to use it.
    Path("other").mkdir()
    Path("other/test_other.py").write_text("def test_nothing():\n    pass\n")
    Path("other/test_other.toml").write_text("[tool]\n")
    for older in ("pytest5", "pytest6", "pluggy1.0"):
        run(*pytest, "other", "--assert=plain", says="1 passed", PYTHONPATH=str(INSTALLS / older))
    run(*pytest, "test_brake.toml", says="pluggy 1.2", status=4, PYTHONPATH=str(INSTALLS / "pluggy1.0"))


if __name__ == "__main__":
    # The two installs share their kernels. In the usual cache, these would replace those of the newest Numba.
    os.environ["NUMBA_CACHE_DIR"] = str(INSTALLS / "kernels")
    # Without its bytecode, every process would compile each library again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with TemporaryDirectory() as scratch, chdir(shutil.copytree(ROOT / "examples/dc_motor", Path(scratch, "motor"))):
        check_the_engine()
        check_the_ecu_only_install()
        check_an_fmu_under_python_control()
        check_the_plugin()
    print("coldloop works with the lowest versions that it allows.")
