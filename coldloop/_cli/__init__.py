"""The ``coldloop`` command."""

import gc
import io
import os
import sys

from loop_base.errors import InputError, RunAborted


def main() -> None:
    """Run a command, and turn its errors into a message and an exit status."""
    # NumPy would start a thread for each core, and the loop needs none of them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    from coldloop._cli.app import app
    from coldloop._cli.display import say
    from coldloop._cli.options import ABORTED, BAD_INPUT

    try:
        app(prog_name="coldloop")
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except RunAborted as error:
        say(f"Aborted: {error}")
        sys.exit(ABORTED)
    finally:
        gc.freeze()  # Python would otherwise search all of Numba for garbage before it exits.
