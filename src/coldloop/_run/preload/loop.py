"""For a plant or an ECU."""

import coldloop._run.serving  # noqa: F401
from coldloop._base.jit import start_compiler

start_compiler(None)
