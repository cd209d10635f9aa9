"""Identifies every channel, and says which parameters the data does not determine."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from coldloop._analysis.checks import DOES_NOT_FIT, check_fit, rest_doubt
from coldloop._analysis.fit import Fit, OutputProblem
from coldloop._analysis.records import Record
from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError

MODEL_FORMAT = 1
_Z95 = 1.959964
#: Inputs move together if the others explain more than this share of one's variance.
_TOGETHER = 0.98
#: A gain is determined if its interval is within this share of it; a time constant, within this factor.
_GAIN_SHARE, _TIME_FACTOR = 0.3, 1.5
#: A gain near zero is determined if its interval is small: this share of the output's spread, for the input's.
_SMALL_EFFECT = 0.1
Identified = dict[str, Any]


def identify(records: Sequence[Record], dead_time: bool = False) -> tuple[Identified, list[Floats]]:
    """Return the model as ``--json`` saves it, and each output as the model gives it."""
    inputs, outputs = records[0].inputs, records[0].outputs
    least = 5 * (len(inputs) * (2 + dead_time) + len(records))
    for record in records:
        for series in record.outputs:
            if len(series.values) < least:
                raise InputError(
                    f"{record.name}: {series.name!r} has {len(series.values)} samples. The fit needs {least}."
                )
    input_spreads, input_doubts = _examine_inputs(records)
    fits, channels, errors = [], [], []
    for i, output in enumerate(outputs):
        problem = OutputProblem(records, i, dead_time)
        fits.append(fit := problem.solve())
        errors.append({"output": output.name, "unit": output.unit, **check_fit(records, i, dead_time, problem, fit)})
        # A start that is not at rest spoils all else, so it is the reason to give.
        error = "" if errors[-1]["fits"] else DOES_NOT_FIT
        error = error if errors[-1]["starts_at_rest"] else rest_doubt(records[0].has_rest)
        for j, source in enumerate(inputs):
            doubt = (
                (error if input_spreads[j] else "")
                or input_doubts[j]
                or ("" if np.ptp(problem.measured) else "the output never moves")
            )
            small_gain = _SMALL_EFFECT * problem.measured.std() / (input_spreads[j] or math.inf)
            channel = _channel(problem, fit, j, doubt, small_gain, dead_time)
            channels.append({"output": output.name, "input": source.name, **channel})
    model = {
        "format": MODEL_FORMAT,
        "inputs": [series.name for series in inputs],
        "outputs": [series.name for series in outputs],
        "gain": [fit.gains.tolist() for fit in fits],
        "time_constant_s": [fit.time_constants_s.tolist() for fit in fits],
        "dead_time_s": [fit.dead_times_s.tolist() for fit in fits],
        "covariance": [fit.covariance.tolist() for fit in fits],
        "channels": channels,
        "errors": errors,
    }
    return model, [fit.modelled for fit in fits]


def _examine_inputs(records: Sequence[Record]) -> tuple[Floats, list[str]]:
    """Return each input's spread, and why it cannot be told from the others, if it cannot."""
    blocks = []
    for record in records:
        times_s = record.outputs[0].times_s
        held = [s.values[np.maximum(np.searchsorted(s.times_s, times_s, "right") - 1, 0)] for s in record.inputs]
        changes = np.column_stack([values - values[0] for values in held])
        if record.has_rest:  # The time before the first row shows as much as a stretch of the record does.
            before = [s.values[0] - values[0] for s, values in zip(record.inputs, held, strict=True)]
            changes = np.vstack((np.tile(before, (len(times_s) // 4, 1)), changes))
        blocks.append(changes - changes.mean(axis=0))
    moves = np.concatenate(blocks)
    spreads, doubts = moves.std(axis=0), []
    moves = moves / np.where(spreads > 0, spreads, 1)
    for j in range(len(spreads)):
        others = np.delete(moves, j, axis=1)
        unexplained = (moves[:, j] - others @ np.linalg.lstsq(others, moves[:, j])[0]).var()
        together = "the input moves together with others; move each by itself" if unexplained < 1 - _TOGETHER else ""
        doubts.append(together if spreads[j] else "the input never moves")
    return spreads, doubts


def _channel(
    problem: OutputProblem, fit: Fit, j: int, doubt: str, small_gain: float, dead_time: bool
) -> dict[str, Any]:
    gain, time_s, delay_s = float(fit.gains[j]), float(fit.time_constants_s[j]), float(fit.dead_times_s[j])
    gain_margin, log_margin, delay_margin_s = _Z95 * np.sqrt(np.abs(np.diag(fit.covariance)))[j :: len(fit.gains)]
    factor = math.exp(min(log_margin, 20))
    if not doubt and not fit.negligible[j] and time_s > problem.longest_s:
        doubt = "the record is shorter than the time constant; record for longer"

    gain_doubt = time_doubt = delay_doubt = doubt
    if gain_margin > max(_GAIN_SHARE * abs(gain), small_gain if fit.negligible[j] else 0):
        gain_doubt = doubt or "its interval is too wide; use larger or longer steps"
    if fit.negligible[j]:
        time_doubt = delay_doubt = doubt or "the input has next to no effect on this output"
    elif time_s < problem.interval_s / 3:
        time_doubt = doubt or "the response is quicker than the sampling"
    elif factor > _TIME_FACTOR:
        time_doubt = doubt or "its interval is too wide; use larger or longer steps"
    if (
        delay_margin_s > max(_GAIN_SHARE * (time_s + delay_s), problem.interval_s)
        or delay_s > 0.99 * problem.max_dead_time_s
    ):
        delay_doubt = delay_doubt or "its interval is too wide, or it is at a fifth of the record"

    def parameter(value: float, low: float, high: float, why: str, has_interval: bool) -> dict[str, Any]:
        return {
            "value": value,
            "interval": [low, high] if has_interval else None,
            "determined": not why,
            "why_not": why,
        }

    has_dynamics = not fit.negligible[j] and "never" not in doubt
    channel = {
        "gain": parameter(gain, gain - gain_margin, gain + gain_margin, gain_doubt, "never" not in doubt),
        "time_constant_s": parameter(time_s, time_s / factor, time_s * factor, time_doubt, has_dynamics),
        # The paper's (6) writes a channel as 1 / (τ s + k).
        "paper_form": {"tau": time_s / gain, "k": 1 / gain} if abs(gain) > 1e-200 else None,
    }
    if dead_time:
        channel["dead_time_s"] = parameter(
            delay_s, max(delay_s - delay_margin_s, 0), delay_s + delay_margin_s, delay_doubt, has_dynamics
        )
    return channel
