"""For a monitor."""

import coldloop._monitor.monitor
import coldloop._run.roles  # noqa: F401
