"""The figures of the summary that a requirement may limit, and the short names by which it may."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

from coldloop._results.effort import TARGET_FIGURES
from coldloop.protocol.messages import Metric, Setup

_HARNESS_FIGURES = (
    *("ticks.missed", "ticks.overrun"),
    *(f"timing.{name}.{at}" for name in ("jitter_us", "loop_latency_us") for at in ("p50", "p99", "max")),
)
#: These must be written whole. A bare signal's name would be taken for one of them, which is seldom what is meant.
_WHOLE_PATHS = ("saturation.", "activity.", "target.")
_BOUND = {"lower": "max", "higher": "min", None: None}


class Figures(dict[str, str | None]):
    """By each figure's path, the bound that a bare number sets."""

    def __init__(self, metrics: Sequence[Metric], setup: Setup) -> None:
        super().__init__({metric.path: _BOUND[metric.better] for metric in metrics})
        sensors, actuators = setup.signals.sensors, setup.signals.actuators
        maxima = (
            *(path for metric in metrics for path in metric.further_paths),
            *_HARNESS_FIGURES,
            *(f"saturation.{signal.name}" for signal in (*sensors, *actuators)),
            *(f"activity.{signal.name}" for signal in actuators),
            *TARGET_FIGURES,
        )
        self.update(dict.fromkeys(maxima, "max") | {"ticks.recorded": "min"})

    def matching(self, name: str) -> Sequence[str]:
        """The figures whose path is, or ends in, a dotted name. Letter case counts only if that finds any."""
        alike = self._endings.get(name.lower(), [])
        found = [path for path in alike if f".{path}".endswith(f".{name}")] or alike
        # A plant's own output may be called as the RMS or the peak error is.
        return [f"final.{name}"] if name in ("rms_error", "peak_error") and f"final.{name}" in found else found

    def has_within(self, name: str) -> bool:
        """Whether some path has a dotted name as some of its parts, in any letter case."""
        return name.lower() in self._parts

    @cached_property
    def _endings(self) -> dict[str, list[str]]:
        found = defaultdict[str, list[str]](list)
        for path in self:
            parts = path.lower().split(".")
            for first in range(1 if path.startswith(_WHOLE_PATHS) else len(parts)):
                found[".".join(parts[first:])].append(path)
        return found

    @cached_property
    def _parts(self) -> set[str]:
        split = (path.lower().split(".") for path in self)
        return {".".join(parts[i:j]) for parts in split for i, j in combinations(range(len(parts) + 1), 2)}
