"""The charts of a whole run, or of two laid over each other."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from coldloop._base.errors import InputError, suggest
from coldloop._base.names import find_name
from coldloop._pages.charts import LIMIT_COLOUR, MAX_POINTS, Chart, Trace, line, tail_chart, text, titled
from coldloop._results.over_time.charts import marks_on
from coldloop._results.over_time.evidence import Verdict
from coldloop._results.panels import Curve, Group, Panel, first_shown, panels_of, plotted, sensors_by_word
from coldloop._results.reader import Run
from coldloop._results.summary import TIMINGS
from coldloop._results.wording import TIMING_LABELS

#: The lines that are not drawn at first share so many points, but each keeps the second number.
_HIDDEN_POINTS, _FEWEST_POINTS = 400_000, 100
#: One panel of each run, by the run's tag.
_Overlay = dict[str, Panel]


class RunCharts:
    """Each run's tag goes before the names of its lines. The violations in its verdicts are marked.

    If there are ``signals``, only their charts are drawn at first.
    """

    def __init__(
        self,
        runs: dict[str, Run],
        verdicts: Mapping[str, Sequence[Verdict]] | None = None,
        signals: Collection[str] = (),
    ) -> None:
        self._runs, self._sensors = runs, {tag: sensors_by_word(run.header) for tag, run in runs.items()}
        self._broken = defaultdict[tuple[str, str], list[Verdict]](list)
        for tag, own in (verdicts or {}).items():
            for verdict in (verdict for verdict in own if "first_violation" in verdict):
                self._broken[tag, verdict["first_violation"]["signal"]].append(verdict)
        overlays = defaultdict[tuple[str, str, str], _Overlay](dict)
        for tag, run in runs.items():
            for panel in panels_of(run.header):
                overlays[panel.group, panel.title, panel.unit][tag] = panel
        self._overlays = list(overlays.values())
        self._shown = self._showing(signals) if signals else first_shown([_first(each) for each in self._overlays])
        hidden = (panel for i, each in enumerate(self._overlays) if i not in self._shown for panel in each.values())
        lines = sum(len(panel.series) + (panel.group == "Tracking") for panel in hidden)
        #: How many points each line has at most, in the charts that are not drawn at first.
        self.hidden_points = min(max(_HIDDEN_POINTS // max(lines, 1), _FEWEST_POINTS), MAX_POINTS)

    def of(self, group: Group) -> Iterator[Chart]:
        """One group's charts."""
        own = [(each, i in self._shown) for i, each in enumerate(self._overlays) if _first(each).group == group]
        for draw in (self._course, self._errors) if group == "Tracking" else (self._course,):
            for each, is_shown in own:
                yield replace(draw(each, MAX_POINTS if is_shown else self.hidden_points), is_shown=is_shown)
        timed = {tag: run for tag, run in self._runs.items() if run.header.setup.mode == "realtime"}
        if group == "Timing and link" and timed:
            tails = {tag + TIMING_LABELS[name]: run.data[name] for tag, run in timed.items() for name in TIMINGS[::-1]}
            yield tail_chart("Tails", tails)

    def _showing(self, signals: Collection[str]) -> set[int]:
        places = {s.column: i for i, each in enumerate(self._overlays) for panel in each.values() for s in panel.series}
        if stray := [name for name in signals if not find_name(name, places)]:
            raise InputError(f"--signal {stray[0]}: has no chart. {suggest(stray[0], places)}")
        return {places[find_name(name, places) or ""] for name in signals}

    def _course(self, overlay: _Overlay, points: int) -> Chart:
        if (first := _first(overlay)).scale == "flag":
            return self._flags(overlay, points)
        traces = [self._trace(tag, series, points) for tag, panel in overlay.items() for series in panel.series]
        limits = dict.fromkeys(limit for panel in overlay.values() for limit in panel.limits)
        traces += [line(x.label, [x.start_s, x.end_s], [x.value] * 2, LIMIT_COLOUR, "dot") for x in limits]
        for tag, panel in overlay.items():
            for column in (series.column for series in panel.series):
                traces += marks_on(column, self._runs[tag], self._broken.get((tag, column), ()), tag)
        axis, title = {"type": "log", "dtick": 1} if first.scale == "log" else {}, first.title
        return Chart(title, "Time (s)", titled(title if len(title) < 26 else "Value", first.unit), traces, y=axis)

    def _trace(self, tag: str, series: Curve, points: int) -> Trace:
        data = self._runs[tag].data
        values = plotted(self._sensors[tag].get(series.column), data[series.column], data["sent"])
        behind = {"opacity": 0.5, "zorder": -1} if series.is_behind else {}
        return line(tag + series.label, data["time_s"], values, None, series.dash, points, **behind)

    def _errors(self, overlay: _Overlay, points: int) -> Chart:
        first, traces = _first(overlay), []
        for tag, panel in overlay.items():
            data, (actual, reference, *_) = self._runs[tag].data, panel.series
            settled = data["time_s"] >= self._runs[tag].header.brief.settle_s
            settled |= not settled.any()
            errors = (data[actual.column] - data[reference.column])[settled]
            traces.append(line(f"{tag}Error", data["time_s"][settled], errors, most=points))
        return Chart(f"{first.title}: error once settled", "Time (s)", titled("Error", first.unit), traces)

    def _flags(self, overlay: _Overlay, points: int) -> Chart:
        """Each flag has a lane, and is raised in it while it is set."""
        lanes = [(tag + s.label, self._runs[tag].data, s.column) for tag, own in overlay.items() for s in own.series]
        traces = [
            line(label, data["time_s"], lane + 0.7 * data[column], most=points)
            for lane, (label, data, column) in enumerate(lanes)
        ]
        names = [text(lane[0]) for lane in lanes]
        axis = {"tickvals": list(range(len(lanes))), "ticktext": names, "range": [-0.2, len(lanes)]}
        return Chart(_first(overlay).title, "Time (s)", "", traces, y=axis, layout={"showlegend": False})


def _first(overlay: _Overlay) -> Panel:
    return next(iter(overlay.values()))
