"""Builds firmware, starts it in an emulator, and runs a coldloop command with that as its controller.

python scripts/emulate.py m4f run examples/cold_start.toml --mode lockstep
python scripts/emulate.py --source examples/pi/pi.c m4f replay runs/pi
python scripts/emulate.py uno run examples/dc_motor/motor.toml --mode lockstep
"""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from coldloop._process.child import end_with_parent

ROOT = Path(__file__).resolve().parent.parent
INCLUDE = ROOT / "src" / "coldloop" / "include"
_ARDUINO, _ARDUINO_BUILDER = Path("/usr/share/arduino/hardware"), Path("/usr/share/arduino-builder")


class Unbuilt(Exception):
    """A tool has failed. The message is what it printed."""


def _succeeds(*command: str | Path, text: str = "") -> bool:
    return (
        bool(shutil.which(command[0]))
        and not subprocess.run(command, input=text, text=True, capture_output=True).returncode
    )


def _has_header(compiler: str, header: str) -> bool:
    return _succeeds(compiler, "-E", "-", text=f"#include <{header}>")


#: How to tell that each of Debian's packages, or its like, is there.
_PACKAGES: dict[str, Callable[[], object]] = {
    "make": lambda: shutil.which("make"),
    "gcc": lambda: shutil.which("cc"),
    "gcc-arm-none-eabi": lambda: shutil.which("arm-none-eabi-gcc"),
    "libnewlib-arm-none-eabi": lambda: _has_header("arm-none-eabi-gcc", "string.h"),
    "qemu-system-arm": lambda: shutil.which("qemu-system-arm"),
    "arduino-builder": lambda: shutil.which("arduino-builder"),
    "arduino-core-avr": lambda: (_ARDUINO / "arduino" / "avr").is_dir(),
    "gcc-avr": lambda: shutil.which("avr-gcc"),
    "avr-libc": lambda: _has_header("avr-gcc", "string.h"),
    "libsimavr-dev": lambda: _has_header("cc", "simavr/sim_avr.h"),
    "libelf-dev": lambda: _has_header("cc", "libelf.h"),
}


def _build(*command: str | Path) -> None:
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace")
    if done.returncode:
        raise Unbuilt(done.stdout)


def build_m4f(source: Path, folder: Path) -> Path:
    """Build a controller's C file into the firmware of ``examples/cortex_m4f``."""
    firmware = folder / "firmware.elf"
    _build("make", "-sC", ROOT / "examples/cortex_m4f", f'CONTROLLER="{source.resolve()}"', f"OUT={firmware}")
    return firmware


def _start_m4f(firmware: Path, descriptor: int) -> list[str | Path]:
    # Without nodelay there are 20 round trips a second. With icount, time is a count of instructions.
    return [
        *("qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-monitor", "none", "-nic", "none"),
        *("-icount", "shift=7", "-kernel", firmware, "-serial", "chardev:uart"),
        *("-chardev", f"socket,id=uart,fd={descriptor},server=on,wait=off,nodelay=on"),
    ]


def build_uno(sketch: Path, folder: Path) -> Path:
    """Build a sketch's folder for an Uno, and beside it the program that runs it on simavr."""
    sketch = sketch.resolve().parent if sketch.is_file() else sketch.resolve()
    copy, built = shutil.copytree(sketch, folder / "sketch" / sketch.name), folder / "built"
    shutil.copytree(INCLUDE, copy, dirs_exist_ok=True)
    built.mkdir()
    # Debian's AVR compiler does not give C++ the DECIMAL_DIG that the Arduino core needs.
    flags = "-DDECIMAL_DIG=__DECIMAL_DIG__ '-DCYCLES_ARE=\"emulated cycles\"'"
    _build(
        *("arduino-builder", "-hardware", _ARDUINO, "-hardware", _ARDUINO_BUILDER, "-tools", _ARDUINO_BUILDER),
        *("-fqbn", "arduino:avr:uno", "-build-path", built, f"-prefs=compiler.cpp.extra_flags={flags}"),
        *("-prefs=compiler.c.extra_flags=-Wall -Wextra -Werror", "-warnings", "all", copy / f"{sketch.name}.ino"),
    )
    host = ROOT / "scripts" / "simavr_uno.c"
    _build("cc", "-O2", "-Wall", "-Wextra", "-Werror", host, "-o", folder / "simavr_uno", "-lsimavr")
    return Path(shutil.copy(built / f"{sketch.name}.ino.elf", folder / "firmware.elf"))


def _start_uno(firmware: Path, descriptor: int) -> list[str | Path]:
    return [firmware.with_name("simavr_uno"), firmware, str(descriptor)]


class Emulator(NamedTuple):
    """A chip without a board: what it needs, what it runs unless told otherwise, and how to build and start that."""

    title: str
    packages: Sequence[str]
    source: Path
    build: Callable[[Path, Path], Path]
    command: Callable[[Path, int], list[str | Path]]

    def lacks(self) -> str:
        """A sentence that names the missing packages, if any are."""
        missing = " ".join(name for name in self.packages if not _PACKAGES[name]())
        return missing and f"{self.title} needs these packages. On Debian: sudo apt install {missing}"

    @contextmanager
    def running(self, firmware: Path) -> Iterator[str]:
        """Yield what ``--controller`` takes. The socket listens before the emulator is up, so nothing has to wait."""
        with socket.create_server(("127.0.0.1", 0)) as server:
            port, command = server.getsockname()[1], self.command(firmware, server.fileno())
            log = firmware.with_name(f"emulator-{port}.log")
            with log.open("w") as file:
                process = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=file,
                    stderr=file,
                    pass_fds=[server.fileno()],
                    process_group=0,
                    preexec_fn=end_with_parent,
                )
        try:
            yield f"serial:socket://127.0.0.1:{port}"
        finally:
            if process.poll() is not None:
                print(f"The emulator had stopped:\n{log.read_text(errors='replace')}", file=sys.stderr)
            process.kill()
            process.wait()


EMULATORS = {
    "m4f": Emulator(
        "A Cortex-M4F on QEMU",
        ("make", "gcc-arm-none-eabi", "libnewlib-arm-none-eabi", "qemu-system-arm"),
        ROOT / "examples/dsmc/dsmc.c",
        build_m4f,
        _start_m4f,
    ),
    "uno": Emulator(
        "An Arduino Uno on simavr",
        ("gcc", "arduino-builder", "arduino-core-avr", "gcc-avr", "avr-libc", "libsimavr-dev", "libelf-dev"),
        ROOT / "examples/arduino/motor_pi",
        build_uno,
        _start_uno,
    ),
}


def main() -> int:
    """Return the command's exit status, or 2 if there is no firmware to run."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--source", type=Path, help="your controller: a C file for m4f, a sketch's folder for uno")
    parser.add_argument("chip", choices=EMULATORS)
    parser.add_argument("command", choices=("run", "replay", "bench", "ecu"))
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="the command's own")
    given = parser.parse_args()
    emulator = EMULATORS[given.chip]
    if lacking := emulator.lacks():
        parser.exit(2, f"Error: {lacking}\n")
    if not (source := given.source or emulator.source).exists():
        parser.exit(2, f"Error: --source {source}: there is no such file. Check the path.\n")
    with TemporaryDirectory() as folder:
        try:
            firmware = emulator.build(source, Path(folder))
        except Unbuilt as error:
            parser.exit(2, f"{error}Error: {source} did not build.\n")
        print(f"{emulator.title} runs {os.path.relpath(source)}. It is an emulation, not a board.", flush=True)
        with emulator.running(firmware) as spec:
            signal.signal(signal.SIGINT, lambda *_: None)  # The command has it too, and closes its run.
            command = [sys.executable, "-m", "coldloop", given.command, *given.arguments, "--controller", spec]
            return subprocess.run(command, preexec_fn=end_with_parent).returncode


if __name__ == "__main__":
    sys.exit(main())
