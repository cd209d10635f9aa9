"""For a plant or an ECU."""

from contextlib import suppress
from functools import cache
from importlib import import_module

import coldloop._run.serving  # noqa: F401
from coldloop._base.jit import load_cached_kernels, start_compiler

start_compiler(None)


@cache
def for_further_runs(*libraries: str) -> None:
    """A fork server calls this before each run but its first."""
    load_cached_kernels()
    for name in libraries:
        with suppress(Exception):  # The run that needs it will say what is wrong.
            import_module(name)
