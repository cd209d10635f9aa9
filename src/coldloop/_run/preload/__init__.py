"""What is imported before one of our own processes starts: in a fork server, once for all of its forks."""

import sys
from contextlib import suppress
from functools import cache
from importlib import import_module

from coldloop.adc.table import Data


@cache
def for_further_runs(*libraries: str) -> None:
    """A fork server calls this before each run but its first. It does what each fork would otherwise do for itself."""
    for message in Data.__subclasses__():
        message.model_rebuild()
    if pages := sys.modules.get("coldloop._pages.page"):
        pages.fill("page.html", page=pages.Page("", "", "plain"), plotly="")
    if jit := sys.modules.get("coldloop._base.jit"):
        jit.load_cached_kernels()
    for name in libraries if jit else ():
        with suppress(Exception):  # The run that needs it will say what is wrong.
            import_module(name)
