"""For a plant or an ECU."""

import coldloop._run.serving  # noqa: F401
from coldloop._base.jit import load_cached_kernels, start_compiler

start_compiler(None)
for_further_runs = load_cached_kernels
