#!/usr/bin/env python3
"""Compose's first step, and its only one as root: open ./runs to the monitor, check the scenario, make keys."""

import fcntl
import os
import shutil
import struct
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

CONTAINER_USER, PROJECT_READERS = 10001, 10002
RUNS, PROJECT, PAIRING = Path("/work/runs"), Path("/project"), Path("/pairing")
STATE, KERNELS = Path("/state"), Path("/opt/coldloop/kernels")
BAD_INPUT = 2


class Refusal(Exception):
    """The run cannot be prepared. The message says what to do."""


def access_list(users: set[int]) -> bytes:
    """Return a POSIX access list, as Linux stores it, that lets these users write and everyone read."""
    owner, user, group, mask, other, nobody = 1, 2, 4, 16, 32, 2**32 - 1
    entries = [(owner, 7, nobody), *((user, 7, uid) for uid in sorted(users))]
    entries += [(group, 5, nobody), (mask, 7, nobody), (other, 5, nobody)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in entries)


def hand_over(path: Path) -> None:
    """Give what the container engine made as root to the owner of the project's folder, where root may."""
    with suppress(OSError):
        if path.stat().st_uid == 0:
            os.chown(path, PROJECT.stat().st_uid, PROJECT.stat().st_gid)


def as_service(command: Sequence[str | Path], output: int | None = None) -> int:
    """Run a command as the other containers will, and return its exit status."""
    user = CONTAINER_USER
    return subprocess.call(command, stdout=output, user=user, group=user, extra_groups=[PROJECT_READERS])


def open_runs() -> None:
    """Let the monitor write runs that the host's user can delete."""
    hand_over(RUNS)
    try:
        for kind in ("access", "default"):
            os.setxattr(RUNS, f"system.posix_acl_{kind}", access_list({RUNS.stat().st_uid, CONTAINER_USER}))
    except OSError:
        with suppress(OSError):
            RUNS.chmod(0o777)
        print("./runs takes no access list, so live.url may be closed to you. Give `coldloop tune` the page's address.")
    if as_service(["test", "-w", RUNS, "-a", "-x", RUNS]):
        raise Refusal(
            "The containers cannot write to ./runs, and may not change that. "
            "Run `chmod 777 runs`, or move this folder to a local disk that can be written."
        )


def renew_kernels() -> None:
    """Replace the volume's kernels with the image's, unless they came from this very image."""
    cache = STATE / "cache"
    with suppress(OSError):
        if (cache / "stamp").read_bytes() == (KERNELS / "stamp").read_bytes():
            return
    shutil.rmtree(cache, ignore_errors=True)
    # If this fails, the run compiles what it lacks.
    as_service(["cp", "-RT", KERNELS, cache])


def forget_ended_services() -> None:
    """Remove what supervise.py noted of an earlier run. A service that still lives has its file locked."""
    for path in (STATE / "services").glob("*.status"):
        with suppress(OSError), path.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            path.unlink()


def check_inside(variable: str, name: str) -> None:
    """Refuse a file that exists for the user but cannot for the containers."""
    if not (path := Path(os.path.realpath(PROJECT / name))).is_relative_to(PROJECT) and not os.path.lexists(path):
        raise Refusal(
            f"{variable}={name}: the containers see only the folder that holds docker-compose.yml. "
            "Copy the file into it, and give its path from there."
        )


def share_key() -> None:
    """Put a copy of the ECU's key where the host's user can take it."""
    copy = PAIRING / "ecu.key"
    key = (STATE / "coldloop/ecu.key").read_bytes()
    try:
        copy.unlink(missing_ok=True)
        copy.touch(0o600, exist_ok=False)
        copy.write_bytes(key)
    except OSError as error:
        raise Refusal(
            f"Cannot write ./pairing/ecu.key ({error.strerror}). Move this folder to a local disk that can be written."
        ) from None
    hand_over(PAIRING)
    hand_over(copy)
    print("Copy ./pairing/ecu.key to ~/.config/coldloop/ecu.key on the ECU's host.")


def prepare(arguments: list[str], controller: str) -> int:
    """Prepare a run of the scenario that the arguments name, and return an exit status."""
    open_runs()
    renew_kernels()
    forget_ended_services()
    if arguments:
        check_inside("SCENARIO", arguments[0])
    if controller:
        check_inside("CONTROLLER", controller)
        arguments = [*arguments, f"--controller={controller}"]
    os.chdir(PROJECT)
    status = as_service(["entrypoint.sh", "check", *arguments])
    status = status or as_service(["entrypoint.sh", "keygen"], subprocess.DEVNULL)
    if not status and PAIRING.is_dir():
        share_key()
    return status


def main() -> int:
    """Turn a failure into a message."""
    try:
        return prepare(sys.argv[1:], os.environ.get("CONTROLLER", ""))
    except Refusal as refusal:
        print(f"Error: {refusal}", file=sys.stderr)
    except OSError as error:
        remedy = "Move this folder to a local disk, or start afresh with `docker compose down --volumes`."
        print(f"Error: Cannot prepare the run ({error}). {remedy}", file=sys.stderr)
    return BAD_INPUT


if __name__ == "__main__":
    sys.exit(main())
