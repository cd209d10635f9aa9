"""Folders for what a child process unpacks. Its supervisor removes them, so none is left if it crashes."""

import atexit
import os
import secrets
import shutil
import tempfile
from pathlib import Path

#: In a child's environment, the name that its parent chose.
SCRATCH_VARIABLE = "COLDLOOP_SCRATCH"


def new_scratch_name() -> Path:
    """A name for a folder that a child process may make, and that this one removes after it."""
    return Path(os.environ.get(SCRATCH_VARIABLE) or tempfile.gettempdir(), f"coldloop-{secrets.token_hex(8)}")


def scratch_folder() -> Path:
    """Make a folder that lasts until this run ends."""
    (folder := new_scratch_name()).mkdir(mode=0o700, parents=True)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
