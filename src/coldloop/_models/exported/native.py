"""Why a native library cannot be loaded on this host, and what to do about it."""

import platform
import re

from coldloop._base.errors import InputError

#: By the ELF header's word size and machine.
_PROCESSORS = {(2, 62): "x86_64", (2, 183): "aarch64", (1, 3): "i686", (1, 40): "32-bit ARM", (2, 243): "riscv64"}


def foreign_processor(header: bytes) -> str:
    """Given a library's first 20 bytes, name its processor if that is surely not this host's."""
    if len(header) < 20 or header[:4] != b"\x7fELF":
        return ""
    found = _PROCESSORS.get((header[4], int.from_bytes(header[18:20], "little")), "another processor")
    host = platform.machine()
    return found if host in ("x86_64", "aarch64") and found != host else ""


def missing_library(source: object, name: str) -> InputError:
    """The error for a library that another needs."""
    cause = f"needs the system library {name}, which this host lacks. Install the package that has it"
    return InputError(f"{source}: {cause}, or add its folder to LD_LIBRARY_PATH.")


def missing_version(source: object, version: str) -> InputError:
    """The error for a version of a library's symbols, such as GLIBC_2.38."""
    return InputError(f"{source}: needs {version}, which is newer than this host's. Build it on this host.")


def missing_symbol(source: object, symbol: str) -> InputError:
    """The error for a function or a variable that nothing defines."""
    return InputError(f"{source}: lacks {symbol}. Build it again, with the file or library that defines that.")


def load_failure(source: object, error: Exception) -> InputError:
    """Explain the system loader's message."""
    text = str(error)
    if missing := re.search(r"([^\s/]+): cannot open shared object file", text):
        return missing_library(source, missing[1])
    if version := re.search(r"version `([^']+)' not found", text):
        return missing_version(source, version[1])
    if symbol := re.search(r"undefined symbol: ([^\s,]+)", text):
        return missing_symbol(source, symbol[1])
    if "failed to map segment" in text:
        return InputError(f"{source}: lies where no program may run. Set TMPDIR to a folder that allows it.")
    return InputError(f"{source}: cannot be loaded ({text.rpartition(': ')[2][:200]}). Build it for this host.")
