"""How much processor time and memory the processes of a run use, as Linux counts them."""

import re
import time
from contextlib import suppress
from pathlib import Path

_INTERVAL_S = 0.25


class Meter:
    """Watches processes from outside, so that they spend nothing on being measured."""

    def __init__(self) -> None:
        self._folders: dict[str, Path] = {}
        #: For each role, its first and its latest reading: the time, and its processor time, in ns.
        self._readings: dict[str, list[tuple[int, int]]] = {}
        self._peaks_mb: dict[str, float] = {}
        self._next_s = 0.0

    def watch(self, role: str, pid: int) -> None:
        """Follow this process for a role from now on: the first was only its supervisor."""
        self._folders[role], self._readings[role] = Path(f"/proc/{pid}"), []

    def read(self, during_run: bool) -> None:
        """Take a reading. Only those during the run count towards the share of a core."""
        if during_run and time.monotonic() < self._next_s:
            return
        self._next_s = time.monotonic() + _INTERVAL_S * during_run
        for role, folder in self._folders.items():
            with suppress(OSError):
                if peak := re.search(r"VmHWM:\s*(\d+)", (folder / "status").read_text()):
                    self._peaks_mb[role] = int(peak[1]) * 1024 / 1e6
                if during_run:
                    used_ns = sum(int(path.read_text().split()[0]) for path in folder.glob("task/*/schedstat"))
                    self._readings[role][1:] = [(time.monotonic_ns(), used_ns)]

    def usage(self) -> dict[str, dict[str, float]]:
        """For each process that was read twice during the run, its ``cpu_share`` and ``peak_mb``."""
        spans = {role: readings for role, readings in self._readings.items() if len(readings) == 2}
        return {
            role: {"cpu_share": (last[1] - first[1]) / (last[0] - first[0]), "peak_mb": self._peaks_mb[role]}
            for role, (first, last) in spans.items()
            if last[1] > first[1] and role in self._peaks_mb
        }
