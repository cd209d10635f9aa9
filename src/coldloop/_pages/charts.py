"""Charts, as the plain data that Plotly's script draws."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coldloop._base.arrays import Floats

#: Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f", "#000000", "#8c510a")
LIMIT_COLOUR, _RED = 6, "#b3261e"
_MARKS = ("x", "circle-open", "diamond-open", "square-open", "triangle-up-open")
MAX_POINTS = 2000
_DIGITS = 7
#: A legend of more names than this would leave little of a narrow chart's height.
_NARROW_LEGEND = 4
Trace = dict[str, Any]


@dataclass(frozen=True)
class Chart:
    """Axis titles carry their units. ``x`` and ``y`` hold further Plotly options for each axis."""

    title: str
    x_title: str
    y_title: str
    traces: Sequence[Trace]
    x: dict[str, Any] = field(default_factory=dict)
    y: dict[str, Any] = field(default_factory=dict)
    layout: dict[str, Any] = field(default_factory=dict)
    #: Whether it has a row of the page to itself.
    is_wide: bool = field(default=False, kw_only=True)
    #: Whether it is drawn before the user has chosen any.
    is_shown: bool = field(default=True, kw_only=True)

    def figure(self) -> dict[str, Any]:
        """What the page's script is given."""
        axes: dict[str, Any] = {
            "xaxis": {"title": {"text": text(self.x_title)}, **self.x},
            "yaxis": {"title": {"text": text(self.y_title)}, **self.y},
        }
        if any(trace.get("yaxis") == "y2" for trace in self.traces):
            axes["yaxis2"] = {"overlaying": "y", "range": [0, 1], "visible": False}
        return {"data": list(self.traces), "layout": {"colorway": COLOURS, **axes, **self.layout}}


def text(words: str) -> str:
    """Plotly reads tags in its labels, so they are escaped like any HTML."""
    return html.escape(words, quote=False)


def titled(name: str, unit: str) -> str:
    """An axis title. A pure number has a dash for its unit."""
    return f"{name} ({unit or '–'})"


def numbers(values: ArrayLike) -> list[float | None]:
    """Round to more digits than a screen shows. JSON has no NaN, and Plotly leaves a gap at a null."""
    given = np.asarray(values, float)
    with np.errstate(all="ignore"):
        places = np.clip(_DIGITS - 1 - np.floor(np.log10(np.abs(given))), -308, 308)
        places = np.where(np.abs(given) <= 2**32, np.maximum(places, 0), places)  # A count keeps its last digits.
        # Only whole powers of ten are exact, and an inexact one would leave a tail of digits.
        up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
        rounded = (np.round(given * up / down) * down / up).astype(object)
    rounded[~np.isfinite(given)] = None
    return list(rounded)


def keep_peaks(values: Floats, most: int = MAX_POINTS) -> Any:
    """Return the indices of at ``most`` so many samples, among them the lowest and highest of each stretch."""
    if len(values) <= most:
        return np.arange(len(values))
    width = -(-len(values) // (most // 2 - 1))
    stretches = np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)
    starts, blank = np.arange(len(stretches)) * width, np.isnan(stretches)
    lowest = np.where(blank, np.inf, stretches).argmin(axis=1)
    highest = np.where(blank, -np.inf, stretches).argmax(axis=1)
    return np.unique(np.concatenate(([0, len(values) - 1], starts + lowest, starts + highest)))


def line(
    name: str,
    x: ArrayLike,
    y: ArrayLike,
    colour: int | None = None,
    dash: str = "solid",
    most: int = MAX_POINTS,
    **more: Any,
) -> Trace:
    """A line, thinned if it is long."""
    kept = keep_peaks(np.asarray(y, float), most)
    style = {"width": 1.5, "dash": dash} | ({} if colour is None else {"color": COLOURS[colour % len(COLOURS)]})
    points = {"x": numbers(np.asarray(x)[kept]), "y": numbers(np.asarray(y)[kept])}
    return {"type": "scatter", "mode": "lines", "name": text(name), "line": style, **points, **more}


def mark(name: str, x: float, y: float | None, kind: int = 0, **more: Any) -> Trace:
    """A point that calls for attention. Where there is no value to put it at, it is a line across the chart."""
    trace = {"type": "scatter", "name": text(name), "hoverlabel": {"namelength": -1}, **more}
    if y is None or not math.isfinite(y):
        return trace | {"mode": "lines", "x": numbers([x, x]), "y": [0, 1], "yaxis": "y2", "line": {"color": _RED}}
    style = {"symbol": _MARKS[kind % len(_MARKS)], "size": 11, "color": _RED, "line": {"width": 2 * bool(kind)}}
    return trace | {"mode": "markers", "x": numbers([x]), "y": numbers([y]), "marker": style, "cliponaxis": False}


def tail_chart(title: str, samples_us: dict[str, Floats]) -> Chart:
    """For each series, the share of its samples that took at least a given time."""
    traces = []
    for name, samples in samples_us.items():
        falling = np.sort(samples[np.isfinite(samples)])[::-1]
        if len(falling):
            ranks = np.unique(np.geomspace(1, len(falling), 400).round().astype(int))
            # A logarithmic axis has no zero.
            traces.append(line(name, np.maximum(falling[ranks - 1], 0.01), 100 * ranks / len(falling)))
    logarithmic = {"type": "log", "dtick": 1, "exponentformat": "none"}
    is_wide = len(traces) > _NARROW_LEGEND
    return Chart(title, "Time (µs)", "Ticks at least this slow (%)", traces, logarithmic, logarithmic, is_wide=is_wide)
