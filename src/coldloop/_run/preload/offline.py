"""For an offline run, and for a sweep's cases on a cluster."""

import coldloop._results.results
import coldloop._run.offline  # noqa: F401
from coldloop._run.preload.loop import for_further_runs as for_further_runs
