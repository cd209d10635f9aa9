"""What the tests' fork server has loaded, and the life of a command that it forks."""

import atexit
import os
import signal
import sys
from importlib import import_module

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from coldloop import _cli
from coldloop._base.jit import load_cached_kernels, load_compiler
from coldloop._cli.app import app_for

app_for()
for name in ("_run.preload.loop", "_run.preload.offline", "_run.preload.monitor", "_sweep.sweep", "_sweep.page"):
    import_module(f"coldloop.{name}")
for name in ("control", "fmpy", "pint"):
    import_module(name)
load_compiler()
load_cached_kernels()


def run_command(arguments, folder, log):
    os.chdir(folder)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv, _cli._IS_COMMAND = ["coldloop", *arguments], True
    try:
        _cli.main()
    finally:
        atexit._run_exitfuncs()
