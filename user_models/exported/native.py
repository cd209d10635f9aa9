"""Why a native library cannot be loaded on this host, and what to do about it."""

import platform
import re

from loop_base.errors import InputError

#: By the ELF header's word size and machine.
_PROCESSORS = {(2, 62): "x86_64", (2, 183): "aarch64", (1, 3): "i686", (1, 40): "32-bit ARM", (2, 243): "riscv64"}


def foreign_processor(header: bytes) -> str:
    """Given a library's first 20 bytes, name its processor if that is surely not this host's."""
    if len(header) < 20 or header[:4] != b"\x7fELF":
        return ""
    found, own = (
        _PROCESSORS.get((header[4], int.from_bytes(header[18:20], "little")), "another processor"),
        platform.machine(),
    )
    return found if own in ("x86_64", "aarch64") and found != own else ""


def load_failure(source: object, error: Exception) -> InputError:
    """Explain the system loader's message."""
    text = str(error)
    if missing := re.search(r"([^\s/]+): cannot open shared object file", text):
        cause = f"needs the system library {missing[1]}, which this host lacks. Install the package that has it"
        return InputError(f"{source}: {cause}, or add its folder to LD_LIBRARY_PATH.")
    if version := re.search(r"version `([^']+)' not found", text):
        return InputError(f"{source}: needs {version[1]}, which is newer than this host's. Build it on this host.")
    if symbol := re.search(r"undefined symbol: (\S+)", text):
        return InputError(f"{source}: lacks {symbol[1]}. Build it again, with the file or library that defines that.")
    if "failed to map segment" in text:
        return InputError(f"{source}: lies where no program may run. Set TMPDIR to a folder that allows it.")
    return InputError(f"{source}: cannot be loaded ({text.rpartition(': ')[2][:200]}). Build it for this host.")
