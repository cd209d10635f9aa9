"""The ``coldloop`` command."""

import gc
import os
import sys

from loop_base.errors import InputError, RunAborted
from loop_base.streams import outlast_the_reader

#: The libraries that an install for an ECU leaves out.
_NOT_ON_AN_ECU = ("aiohttp", "control", "jinja2", "mcap", "pandas", "plotly", "puremagic", "scipy", "uvloop")


def main() -> None:
    """Run a command, and turn its errors into a message and an exit status."""
    # NumPy would start a thread for each core, and the loop needs none of them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    outlast_the_reader()
    from coldloop._cli.app import app_for
    from coldloop._cli.display import say
    from coldloop._cli.options import ABORTED, BAD_INPUT

    try:
        app_for(*sys.argv[1:2])(prog_name="coldloop")
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(BAD_INPUT)
    except RunAborted as error:
        say(f"Aborted: {error}")
        sys.exit(ABORTED)
    except ModuleNotFoundError as error:
        if (library := str(error.name).partition(".")[0]) not in _NOT_ON_AN_ECU:
            raise
        say(f"Error: this command needs {library}, which is not installed. In coldloop's folder, run: pip install .")
        sys.exit(BAD_INPUT)
    finally:
        gc.freeze()  # Python would otherwise search all of Numba for garbage before it exits.
