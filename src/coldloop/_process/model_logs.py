"""The log messages of a model's process. Its supervisor saves them, so they are kept even if the model crashes.

They wait in memory that the two share, because no tick may write to disk.
"""

import mmap
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from coldloop._base.errors import InputError
from coldloop._base.files import write_text
from coldloop._base.text import printable

MAX_LOG_BYTES = 1_000_000
#: Without a run folder, how many of the last messages are printed.
_PRINTED_LINES = 20
_logs: dict[str, "_Log"] = {}


class _Log:
    """The first half of the room keeps the first messages, and the second half the latest."""

    def __init__(self) -> None:
        self._text, self._written = mmap.mmap(-1, MAX_LOG_BYTES), memoryview(mmap.mmap(-1, 8)).cast("q")

    def add(self, data: bytes) -> None:
        half = MAX_LOG_BYTES // 2
        while data:
            at = self._written[0] if self._written[0] < half else half + self._written[0] % half
            part, data = data[: MAX_LOG_BYTES - at], data[MAX_LOG_BYTES - at :]
            self._text[at : at + len(part)] = part
            self._written[0] += len(part)

    def text(self) -> str:
        half, written = MAX_LOG_BYTES // 2, self._written[0]
        if written <= MAX_LOG_BYTES:
            return self._text[:written].decode(errors="replace")
        at = half + written % half
        first = self._text[:half].rpartition(b"\n")[0]
        last = (self._text[at:] + self._text[half:at]).partition(b"\n")[2]
        gap = f"\n[{written - len(first) - len(last):,} bytes of messages are left out here]\n"
        return first.decode(errors="replace") + gap + last.decode(errors="replace")


def log_message(side: str, line: str) -> None:
    """Keep a line for the ``plant``'s or the ``controller``'s log, if a supervisor collects that."""
    if log := _logs.get(side):
        log.add(line.encode(errors="replace") + b"\n")


@contextmanager
def collecting_logs(files: dict[str, Path | None]) -> Iterator[None]:
    """Around a fork: save each side's messages in its file. With no file, or no run, print the last of them."""
    _logs.update({side: _Log() for side in files})
    try:
        yield
        for side, file in files.items():
            with suppress(InputError):
                if file and (text := _logs[side].text()):
                    write_text(file, printable(text))
                    del _logs[side]
    finally:
        for side in (side for side in files if side in _logs):
            for line in _logs.pop(side).text().splitlines()[-_PRINTED_LINES:]:
                print(f"The {side}'s FMU: {printable(line)}", file=sys.stderr, flush=True)
