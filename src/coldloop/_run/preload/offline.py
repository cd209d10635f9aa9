"""For an offline run, and for a sweep's cases on a cluster."""

import coldloop._results.results
import coldloop._run.offline
import coldloop._run.roles  # noqa: F401
from coldloop._base.jit import load_cached_kernels, start_compiler

start_compiler(None)
for_further_runs = load_cached_kernels
