"""Fits one output as an offset plus a first-order response to each input.

For given time constants and dead times the gains and offsets are a linear problem, so only the former are
searched for. Each record starts at rest at its first inputs, and has an offset of its own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import least_squares
from scipy.signal import lfilter

from coldloop._analysis.records import Record
from coldloop._analysis.response import respond
from coldloop._base.arrays import Floats

#: A channel has no effect worth a time constant if it explains less than this share of the output's spread.
_NEGLIGIBLE = 0.02
_GRID_POINTS = 13


@dataclass(frozen=True)
class Fit:
    """One output's channels, in the order of the inputs."""

    gains: Floats
    time_constants_s: Floats
    dead_times_s: Floats
    #: Which channels have too little effect for dynamics of their own, and borrow the strongest one's.
    negligible: list[bool]
    #: Of the gains, then the time constants' logarithms, then the dead times.
    covariance: Floats
    #: Over all samples, the records end to end.
    modelled: Floats


class OutputProblem:
    """One output of some records. ``used`` marks the samples that count in the fit.

    If not ``at_rest``, each channel may also be on its way somewhere when a record starts.
    """

    def __init__(
        self, records: Sequence[Record], output: int, dead_time: bool, used: Floats | None = None, at_rest: bool = True
    ) -> None:
        self._records, self._dead_time, self._at_rest = records, dead_time, at_rest
        self._times_s = [record.outputs[output].times_s for record in records]
        self.measured = np.concatenate([record.outputs[output].values for record in records])
        self._used = np.ones(len(self.measured), bool) if used is None else used > 0
        self._offsets = block_diag(*(np.ones((len(times_s), 1)) for times_s in self._times_s))
        self._count = len(records[0].inputs)
        self.longest_s = max(float(np.ptp(times_s)) for times_s in self._times_s)
        self.interval_s = float(np.median(np.concatenate([np.diff(times_s) for times_s in self._times_s])))
        self.bounds_s = self.interval_s / 10, 10 * self.longest_s
        self.max_dead_time_s = self.longest_s / 5

    def solve(self) -> Fit:
        """Search from a coarse grid, one channel at a time, and then refine all together."""
        everything = list(range(self._count))
        logs, delays_s = self._refine(*self._coarse_search(), everything)
        design = self._design(logs, delays_s)
        best = self._residuals(design).var()
        effects = [self._residuals(np.delete(design, j, axis=1)).var() - best for j in everything]
        strongest = int(np.argmax(effects))
        floor = _NEGLIGIBLE**2 * self.measured[self._used].var()
        negligible = [j != strongest and bool(effects[j] < floor) for j in everything]
        free = [j for j in everything if not negligible[j]]
        if any(negligible):
            logs[negligible], delays_s[negligible] = logs[strongest], delays_s[strongest]
            logs, delays_s = self._refine(logs, delays_s, free)
        design = self._design(logs, delays_s)
        weights = self._weights(design)
        covariance = self._covariance(design, weights, logs, delays_s, free)
        return Fit(weights[: self._count], np.exp(logs), delays_s, negligible, covariance, design @ weights)

    def least_variance(self, fit: Fit) -> float:
        """The variance of the errors, after a search from another fit's channels and from a common time constant."""
        everything = list(range(self._count))
        starts = (np.log(fit.time_constants_s), fit.dead_times_s), self._common_start()
        return min(float(self._residuals(self._design(*self._refine(a, b, everything))).var()) for a, b in starts)

    def variance_after_a_decay(self, fit: Fit) -> float:
        """The least variance of a fit's errors if a decay from each record's start is added, with no search."""
        design = self._design(np.log(fit.time_constants_s), fit.dead_times_s)
        return min(float(self._residuals(np.hstack((design, self._decays(log)))).var()) for log in self._grid())

    def _grid(self) -> Floats:
        return np.linspace(math.log(self.interval_s / 2), math.log(2 * self.longest_s), _GRID_POINTS)

    def _decays(self, log_time_constant: float, delay_s: float = 0.0) -> Floats:
        since_s = (np.maximum(times_s - times_s[0] - delay_s, 0)[:, None] for times_s in self._times_s)
        return np.asarray(block_diag(*(np.exp(-part / math.exp(log_time_constant)) for part in since_s)), float)

    def _response(self, j: int, log_time_constant: float, delay_s: float) -> Floats:
        parts = [np.empty(len(times_s)) for times_s in self._times_s]
        for record, times_s, part in zip(self._records, self._times_s, parts, strict=True):
            source = record.inputs[j]
            respond(source.times_s, source.values, times_s - delay_s, math.exp(log_time_constant), part)
        return np.concatenate(parts)

    def _design(self, logs: Floats, delays_s: Floats) -> Floats:
        responses = (self._response(j, logs[j], delays_s[j]) for j in range(self._count))
        decays = () if self._at_rest else map(self._decays, logs, delays_s)
        return np.column_stack([*responses, self._offsets, *decays])

    def _weights(self, design: Floats) -> Floats:
        design = design[self._used]
        norms = np.linalg.norm(design, axis=0)
        norms[norms == 0] = 1
        weights: Floats = np.linalg.lstsq(design / norms, self.measured[self._used], rcond=1e-10)[0] / norms
        return weights

    def _residuals(self, design: Floats) -> Floats:
        residuals: Floats = (self.measured - design @ self._weights(design))[self._used]
        return residuals

    def _common_start(self) -> tuple[Floats, Floats]:
        none = np.zeros(self._count)
        return none + min(self._grid(), key=lambda log: self._residuals(self._design(none + log, none)).var()), none

    def _coarse_search(self) -> tuple[Floats, Floats]:
        grid = self._grid()
        delays = [0.0, *np.geomspace(self.interval_s, self.max_dead_time_s, 7)] if self._dead_time else [0.0]
        logs, delays_s = self._common_start()
        design = self._design(logs, delays_s)
        for j in [*range(self._count)] * 2:
            costs = {}
            for log in grid:
                for delay_s in delays:
                    design[:, j] = self._response(j, log, delay_s)
                    costs[log, delay_s] = self._residuals(design).var()
            logs[j], delays_s[j] = min(costs, key=costs.__getitem__)
            design[:, j] = self._response(j, logs[j], delays_s[j])
        return logs, delays_s

    def _refine(self, logs: Floats, delays_s: Floats, free: list[int]) -> tuple[Floats, Floats]:
        # Dead times are searched for in sampling intervals, and from 1 up, to be of the logarithms' size.
        count, spread = self._count, self.measured.std() or 1.0
        point = np.concatenate((logs, 1 + delays_s / self.interval_s))
        chosen = [*free, *(count + j for j in free if self._dead_time)]
        low = np.repeat([math.log(self.bounds_s[0]), 1], count)[chosen]
        high = np.repeat([math.log(self.bounds_s[1]), 1 + self.max_dead_time_s / self.interval_s], count)[chosen]

        def residuals(values: Floats) -> Floats:
            point[chosen] = values
            return self._residuals(self._design(point[:count], (point[count:] - 1) * self.interval_s)) / spread

        start = np.clip(point[chosen], low, high)
        point[chosen] = least_squares(residuals, start, bounds=(low, high), max_nfev=100).x
        return point[:count], (point[count:] - 1) * self.interval_s

    def _covariance(self, design: Floats, weights: Floats, logs: Floats, delays_s: Floats, free: list[int]) -> Floats:
        """The least-squares covariance, for errors that are correlated from one sample to the next.

        What a first-order model leaves over is seldom white. Taking it for white would give intervals that are
        many times too narrow, so it is taken as a first-order autoregression.
        """
        count, nudge_s = self._count, 1e-3 * self.interval_s
        slopes = np.zeros((len(design), 2 * count))
        for j in free:
            slopes[:, j] = weights[j] * (self._response(j, logs[j] + 1e-5, delays_s[j]) - design[:, j]) / 1e-5
            if self._dead_time:
                later = self._response(j, logs[j], delays_s[j] + nudge_s)
                slopes[:, count + j] = weights[j] * (later - design[:, j]) / nudge_s
        jacobian = np.column_stack((design[:, :count], slopes, self._offsets))[self._used]
        norms = np.linalg.norm(jacobian, axis=0)
        moves = norms > 0
        jacobian = jacobian[:, moves] / norms[moves]

        residuals = self._residuals(design)
        power = float(residuals @ residuals)
        memory = min(max(float(residuals[1:] @ residuals[:-1]) / (power or 1.0), 0.0), 1 - 2 / len(residuals))
        forward, backward = (lfilter([1], [1, -memory], jacobian[::way], axis=0)[::way] for way in (1, -1))
        correlated = jacobian.T @ (forward + backward - jacobian)
        # The tiny ridge turns a direction that the data does not touch into a huge variance, not an error.
        inverse = np.linalg.inv(jacobian.T @ jacobian + 1e-13 * np.eye(len(correlated)))
        freedom = max(len(residuals) - np.trace(inverse @ correlated), 1.0)
        scaled = power / freedom * inverse @ (correlated + 1e-13 * np.eye(len(correlated))) @ inverse
        covariance = np.zeros((len(norms), len(norms)))
        covariance[np.ix_(moves, moves)] = scaled / np.outer(norms[moves], norms[moves])
        return covariance[: 3 * count, : 3 * count]
