"""What the tests' fork server has loaded, and the life of a command that it forks."""

# ruff: noqa: E402

import atexit
import ctypes
import gc
import os
import signal
import sys
import tempfile
from importlib import import_module

os.environ["OPENBLAS_NUM_THREADS"] = "1"
gc.disable()

from coldloop import _cli
from coldloop._base.jit import load_compiler
from coldloop._cli.app import app_for
from coldloop._run.preload import for_further_runs

app_for()
for name in ("_run.preload.loop", "_run.preload.offline", "_run.preload.monitor", "_sweep.sweep", "_sweep.page"):
    import_module(f"coldloop.{name}")
load_compiler()
for_further_runs("fmpy", "aiohttp.web")
gc.freeze()
gc.enable()


def run_command(arguments, folder, log, environment, namespaces):
    for name in namespaces:
        with open(f"/run/netns/{name}") as namespace:  # noqa: PTH123
            assert ctypes.pythonapi.setns(namespace.fileno(), 0) == 0
    os.environ.clear()
    os.environ.update(environment)
    tempfile.tempdir = None
    os.chdir(folder)
    for stream in (1, 2):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.argv, _cli._IS_COMMAND = ["coldloop", *arguments], True
    try:
        _cli.main()
    finally:
        atexit._run_exitfuncs()
