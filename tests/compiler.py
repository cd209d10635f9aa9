"""The C compiler. What several tests build alike is built once."""

import hashlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

#: The fixture of that name, once the tests have begun.
made_once = None
_LASTING = (str(Path(__file__).parent.parent), sys.prefix)


def cc(target, *arguments):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")

    def build(out):
        subprocess.run(["cc", *arguments, "-o", out], check=True)

    if made_once and (digest := _digest_of(arguments)):
        shutil.copy(made_once(f"cc-{digest}", lambda folder: build(folder / "out")) / "out", target)
    else:
        build(target)
    return target


def _digest_of(arguments):
    """None if the build may read a test's own files other than the sources that it names."""
    digest = hashlib.sha256()
    for argument in arguments:
        if isinstance(argument, Path) and argument.suffix == ".c" and not any(argument.parent.glob("*.h")):
            digest.update(argument.name.encode() + argument.read_bytes())
        elif "/" in (text := str(argument).removeprefix("-I")) and not text.startswith(_LASTING):
            return None
        else:
            digest.update(f"{argument}\0".encode())
    return digest.hexdigest()
