"""What the live page shows. Its memory is fixed: recent ticks whole, and older ones as lows and highs."""

from dataclasses import asdict
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.panels import panels_of, plotted
from coldloop._results.summary import Summary
from coldloop._results.wording import caveat_of
from coldloop.protocol.messages import Header

RECENT_TICKS = 2000
_BUCKETS = 500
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
        self._all_names = [column.name for column in header.columns]
        self._names = ["time_s", "tick", *(series.column for panel in self._panels for series in panel.series)]
        self._indices = [self._all_names.index(name) for name in self._names]
        self._recent = np.empty((0, len(self._names)))
        self._bucket_ticks = -(-header.setup.ticks // _BUCKETS)
        self._lows, self._highs = np.full((2, _BUCKETS, len(self._names)), np.nan)

    def add(self, rows: Floats) -> None:
        """Take the next rows."""
        if self.header is None or not len(rows):
            return
        self._latest = dict(zip(self._all_names, rows[-1].tolist(), strict=True))
        self._missed += int(rows[:, self._all_names.index("missed")].sum())
        answered = rows[np.isfinite(rows[:, self._all_names.index("cmd_step")])]
        self._answered_s = answered[-1, self._indices[0]] if len(answered) else self._answered_s
        sent, named = rows[:, self._all_names.index("sent")], zip(self._names, self._indices, strict=True)
        shown = np.column_stack([plotted(self.header, name, rows[:, index], sent) for name, index in named])
        recent = np.concatenate((self._recent, shown))
        older, self._recent = recent[:-RECENT_TICKS], recent[-RECENT_TICKS:]
        buckets = np.clip(older[:, 1].astype(int) // self._bucket_ticks, 0, _BUCKETS - 1)
        np.fmin.at(self._lows, buckets, older)
        np.fmax.at(self._highs, buckets, older)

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
            "knobs": [tunable.model_dump() | {"value": values[tunable.name]} for tunable in self.header.knobs],
        }

    def state(self, next_tick: int) -> dict[str, Any]:
        """The rows from a tick on. If that is too far back, the whole history, with ``whole`` set."""
        rows, whole = self._recent, not len(self._recent) or not self._recent[0, 1] < next_tick
        if whole:
            older = np.stack((self._lows, self._highs), axis=1).reshape(-1, len(self._names))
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
            "columns": dict(zip(self._names, rows.T.tolist(), strict=True)),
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
