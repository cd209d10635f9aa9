"""The ``coldloop`` command."""

import gc
import os
import sys
from typing import NoReturn

from coldloop import _IS_COMMAND, _process
from coldloop._base.errors import InputError, RunAborted
from coldloop._base.streams import outlast_the_reader
from coldloop._base.text import printable
from coldloop._cli.interrupts import plain_interrupts

PASSED, FAILED, BAD_INPUT, ABORTED = range(4)
#: The libraries that an install for an ECU leaves out.
_NOT_ON_AN_ECU = ("aiohttp", "control", "jinja2", "mcap", "pandas", "plotly", "puremagic", "scipy", "uvloop")


def main() -> None:
    """Run a command, and turn its errors into a message and an exit status."""
    # NumPy would start a thread for each core, and the loop needs none of them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    _process.is_clean = _IS_COMMAND
    try:
        with plain_interrupts():
            outlast_the_reader()
            from coldloop._cli.app import app_for

            app_for(*sys.argv[1:2])(prog_name="coldloop")
    except KeyboardInterrupt:
        _leave("Aborted: interrupted", ABORTED)
    except InputError as error:
        _leave(f"Error: {error}", BAD_INPUT)
    except RunAborted as error:
        _leave(f"Aborted: {error}", ABORTED)
    except ModuleNotFoundError as error:
        if (library := str(error.name).partition(".")[0]) not in _NOT_ON_AN_ECU:
            raise
        advice = "In coldloop's folder, run: pip install ."
        _leave(f"Error: this command needs {library}, which is not installed. {advice}", BAD_INPUT)
    finally:
        gc.freeze()  # Python would otherwise search all of Numba for garbage before it exits.


def _leave(message: str, status: int) -> NoReturn:
    """It imports nothing, since Ctrl-C may have left a library half loaded."""
    print(printable(message), file=sys.stderr, flush=True)
    sys.exit(status)
