"""Makes a command's work and its exit status independent of whoever reads its output."""

import io
import os
import sys
from typing import Any


class _Forgiving(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            return super().write(data) or len(data)
        except OSError:  # The reader has left, or the disk is full.
            return len(data)


def outlast_the_reader() -> None:
    """From now on, drop what cannot be written to the standard streams."""
    # A closed stream's number would go to the next file or socket, and with it all that is printed.
    while (spare := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(spare, True)
    os.close(spare)
    for name, descriptor in (("stdout", 1), ("stderr", 2)):
        old = getattr(sys, name)
        if old is getattr(sys, f"__{name}__") and not (sys.platform == "win32" and os.isatty(descriptor)):
            raw = io.BufferedWriter(_Forgiving(descriptor, "w", closefd=False))
            stream = io.TextIOWrapper(raw, old.encoding if old else "utf-8", "replace", line_buffering=True)
            setattr(sys, name, stream)
            setattr(sys, f"__{name}__", stream)
