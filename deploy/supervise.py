#!/usr/bin/env python3
"""Runs one of Compose's services, and ends it when another has failed: ``supervise.py FOLDER NAME COMMAND...``.

Compose itself would leave the others waiting for the one that is gone. Each service keeps a file in a shared folder
locked while it lives, and writes its exit status there. One that is killed writes nothing, but loses its lock.
"""

import fcntl
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

_POLL_S = 0.25
#: Longer than the link's default timeout: a run that ends by itself records the better reason.
_GRACE_S = 6.0
#: How long a plant or a controller has to heed a request to stop.
_TIMEOUT_S = 5.0
_ABORTED = 3


def failure(folder: Path) -> str:
    """Describe the service that was the first to end badly, if any has."""
    found = []
    for path in folder.glob("*.status"):
        with suppress(OSError), path.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            if (status := file.read()) != "0":
                how = f"failed with status {status}" if status else "was killed"
                found.append((path.stat().st_mtime_ns, f"the {path.stem} service {how}"))
    return min(found)[1] if found else ""


def has_ended(child: subprocess.Popen[bytes], within_s: float) -> bool:
    """Wait for the command, but no longer than this."""
    # Popen.wait with a timeout would wake many times as often, beside a real-time loop.
    give_up_s = time.monotonic() + within_s
    while child.poll() is None and time.monotonic() < give_up_s:
        time.sleep(_POLL_S)
    return child.returncode is not None


def watch(child: subprocess.Popen[bytes], folder: Path, name: str) -> int:
    """Return the command's exit status, having stopped it if it was waiting in vain."""
    while not has_ended(child, _POLL_S):
        # Asked twice, because the service may have been started again meanwhile.
        if failure(folder) and not has_ended(child, _GRACE_S) and (reason := failure(folder)):
            print(f"Stopping, because {reason}. To see why, run: docker compose logs", file=sys.stderr, flush=True)
            child.terminate()
            # The monitor runs no user's code, and may need a while to write its report.
            if name != "monitor" and not has_ended(child, _TIMEOUT_S):
                child.kill()
            return _ABORTED if child.wait() < 0 else child.returncode
    return child.returncode if child.returncode >= 0 else 128 - child.returncode


def main(folder: Path, name: str, command: list[str]) -> int:
    """Run the command as the named service."""
    folder.mkdir(exist_ok=True)
    with (folder / f"{name}.starting").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        Path(file.name).replace(folder / f"{name}.status")  # Only now, so that it is never seen without its lock.
        child = subprocess.Popen(command)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            signal.signal(number, lambda received, _: child.send_signal(received))
        status = watch(child, folder, name)
        file.write(str(status))
    return status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]), sys.argv[2], sys.argv[3:]))
