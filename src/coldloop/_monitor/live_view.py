"""What the live page shows. Its memory is fixed: recent ticks whole, and older ones as lows and highs."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.panels import first_shown, panels_of, plotted, sensors_by_word
from coldloop._results.summary import Summary
from coldloop._results.wording import caveat_of
from coldloop.protocol.messages import Header

RECENT_TICKS = 2000
_BUCKETS = 500
#: A run with very many signals keeps fewer ticks whole, so that it keeps no more numbers than this.
_RECENT_NUMBERS = 2_000_000
#: A peer counts as silent after so long, or two ticks.
_SILENT_S = 0.5


class LiveView:
    """Takes a run's rows as they come."""

    def __init__(self) -> None:
        self.header: Header | None = None
        self.summary: Summary | None = None
        self.plant_silent_s = 0.0
        #: The value that each fault's switch was last given from here. Rows hold only what came of it.
        self.switches: dict[str, float] = {}
        self._latest: dict[str, float] = {}
        self._missed, self._answered_s = 0, 0.0

    def begin(self, header: Header) -> None:
        """Make room for a run."""
        self.header, self._panels = header, [panel for panel in panels_of(header) if not panel.minor]
        self._run_id = str(header.started_unix_ns)  # As a number, JavaScript would round it.
        self._silent_s = max(_SILENT_S, 2 * header.setup.tick_ns / 1e9)
        self._all_names = {column.name: index for index, column in enumerate(header.columns)}
        self._names = ["time_s", "tick", *(series.column for panel in self._panels for series in panel.series)]
        self._indices, sensors = [self._all_names[name] for name in self._names], sensors_by_word(header)
        self._words = [(at, sensors[name]) for at, name in enumerate(self._names) if name in sensors]
        self._places = {name: at for at, name in enumerate(self._names)}
        self._recent_ticks = min(RECENT_TICKS, _RECENT_NUMBERS // len(self._names))
        self._recent = np.empty((0, len(self._names)))
        self._bucket_ticks = -(-header.setup.ticks // _BUCKETS)
        self._lows, self._highs = np.full((2, _BUCKETS, len(self._names)), np.nan)

    def add(self, rows: Floats) -> None:
        """Take the next rows."""
        if self.header is None or not len(rows):
            return
        self._latest = dict(zip(self._all_names, rows[-1].tolist(), strict=True))
        self._missed += int(rows[:, self._all_names["missed"]].sum())
        answered = rows[np.isfinite(rows[:, self._all_names["cmd_step"]])]
        self._answered_s = answered[-1, self._indices[0]] if len(answered) else self._answered_s
        sent, shown = rows[:, self._all_names["sent"]], rows[:, self._indices]
        for at, sensor in self._words:
            shown[:, at] = plotted(sensor, shown[:, at], sent)
        recent = np.concatenate((self._recent, shown))
        older, self._recent = recent[: -self._recent_ticks], recent[-self._recent_ticks :]
        buckets = np.clip(older[:, 1].astype(int) // self._bucket_ticks, 0, _BUCKETS - 1)
        for bucket in np.unique(buckets):
            self._lows[bucket] = np.fmin(self._lows[bucket], np.fmin.reduce(older[buckets == bucket]))
            self._highs[bucket] = np.fmax(self._highs[bucket], np.fmax.reduce(older[buckets == bucket]))

    def layout(self) -> dict[str, Any] | None:
        """What does not change during the run, or None before it begins."""
        if self.header is None:
            return None
        setup, values = self.header.setup, self._tunable_values()
        return {
            "run": self._run_id,
            "name": self.header.brief.name,
            "about": f"Controller {self.header.ecu.name}, {setup.mode}, a tick of {setup.tick_ns / 1e6:g} ms.",
            "duration_s": setup.ticks * setup.tick_ns / 1e9,
            "panels": [asdict(panel) for panel in self._panels],
            "shown": sorted(first_shown(self._panels)),
            "knobs": [tunable.model_dump() | {"value": values[tunable.name]} for tunable in self.header.knobs],
        }

    def state(self, next_tick: int, panels: Iterable[int] | None = None) -> dict[str, Any]:
        """These panels' rows from a tick on. If that is too far back, their whole history, with ``whole`` set."""
        chosen = self._panels if panels is None else [self._panels[i] for i in set(panels) if i < len(self._panels)]
        names = ["time_s", "tick", *(series.column for panel in chosen for series in panel.series)]
        places = [self._places[name] for name in names]
        rows, whole = self._recent[:, places], not len(self._recent) or not self._recent[0, 1] < next_tick
        if whole:
            older = np.stack((self._lows[:, places], self._highs[:, places]), axis=1).reshape(-1, len(names))
            rows = np.concatenate((older[np.isfinite(older[:, 0])], rows))
        else:
            rows = rows[rows[:, 1] >= next_tick]
        time_s, link = self._latest.get("time_s", 0.0), "up"
        if self.plant_silent_s >= self._silent_s:
            link = "plant silent"
        elif time_s - self._answered_s >= self._silent_s:
            link = "no commands"
        summary = self.summary
        verdict = summary and {"status": summary["status"], "reason": summary["reason"], "caveat": caveat_of(summary)}
        return {
            "run": self._run_id,
            "whole": whole,
            "columns": dict(zip(names, rows.T.tolist(), strict=True)),
            "time_s": time_s,
            "missed": self._missed,
            "link": link,
            "faults": [
                name.removeprefix("fault_") for name, on in self._latest.items() if name.startswith("fault_") and on
            ],
            "knobs": self._tunable_values(),
            "verdict": verdict,
        }

    def _tunable_values(self) -> dict[str, float]:
        tunables = self.header.knobs if self.header else ()
        return {
            t.name: (self.switches if t.name.startswith("fault_") else self._latest).get(t.name, t.value)
            for t in tunables
        }
