"""For an offline run, and for a sweep's cases on a cluster."""

import coldloop._results.results
import coldloop._run.offline
import coldloop._run.preload.loop  # noqa: F401
