"""Whether a fitted model can be believed: on data that it never saw, and in the start that it assumes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import linregress

from coldloop._analysis.fit import Fit, OutputProblem
from coldloop._analysis.records import Record
from coldloop._base.arrays import Floats

HELD_OUT_SHARE = 0.3
DOES_NOT_FIT = "the model does not fit the held-out data; the plant may be nonlinear, drifting, or not of first order"
#: A model fails if its held-out fit is under this many percent, and it misses by more than noise does.
_LEAST_FIT_PERCENT = 30
#: As shares of the output's standard deviation: a miss beyond the noise that matters, and one that no noise excuses.
_NOTABLE_MISS, _GROSS_MISS = 0.15, 0.7
#: A start is suspect if letting it move leaves under this share of the errors' variance; the first look asks for less.
_SUSPECT, _WORTH_A_SEARCH = 0.5, 0.9
#: Errors under this share of the output's standard deviation need no explaining.
_SLIGHT = 0.01
_OPENING_SAMPLES, _TREND_P_VALUE = 5, 0.001


def rest_doubt(has_rest: bool) -> str:
    """Why a fit to a record that starts on the move cannot be used, and the remedy."""
    if has_rest:
        return "the record does not seem to start at rest at the inputs that --rest gives; check them, or start earlier"
    return "the record does not seem to start at rest; give the inputs before its first row with --rest"


def check_fit(records: Sequence[Record], i: int, dead_time: bool, problem: OutputProblem, fit: Fit) -> dict[str, Any]:
    """The figures of the paper's Table 1; those of a second fit on the part that it never saw; and both verdicts."""
    counts = [len(record.outputs[i].values) for record in records]
    early = np.concatenate([np.arange(count) < (1 - HELD_OUT_SHARE) * count for count in counts])
    unseen, spread = problem.measured[~early], float(problem.measured.std())
    missed = unseen - OutputProblem(records, i, dead_time, early * 1.0).solve().modelled[~early]
    errors, percent = problem.measured - fit.modelled, _fit_percent(missed, unseen)
    fits, remark = not _fails(missed, unseen, spread), ""
    if not fits and (late := _moved_only_late(records, i)):
        fits = not _fails(errors[~early], unseen, spread)
        remark = f"{late} moves only in the held-out part, so the model is judged there by the fit to all of the data"
    elif fits and percent is not None and percent < _LEAST_FIT_PERCENT:
        remark = (
            "it hardly moves in the held-out part, so the percentage says little; the error there is small or noise"
        )
    return {
        # With a fitted offset the signed errors sum to zero, so the mean is of their sizes.
        "mean_abs": float(np.abs(errors).mean()),
        "std": float(errors.std()),
        "rms": _rms(errors),
        "held_out_rms": _rms(missed),
        "held_out_fit_percent": percent,
        "fits": fits,
        "remark": remark,
        "starts_at_rest": _starts_at_rest(records, i, dead_time, problem, fit),
    }


def failed_when_saved(errors: Any) -> list[str]:
    """The outputs that a saved model does not fit. A file from before that verdict has only the figures."""
    failed = []
    for entry in errors if isinstance(errors, list) else ():
        try:
            if not entry.get("fits", entry["held_out_fit_percent"] >= 0 or entry["held_out_rms"] < 1.5 * entry["rms"]):
                failed.append(entry["output"])
        except (AttributeError, KeyError, TypeError):
            continue
    return failed


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _fit_percent(missed: Floats, unseen: Floats) -> float | None:
    return 100 * (1 - _rms(missed) / float(unseen.std())) if np.ptp(unseen) else None


def _fails(missed: Floats, unseen: Floats, spread: float) -> bool:
    """A step test ends level, where even the true model has a fit near 0%. So the miss must also be large."""
    beyond_noise = np.mean(missed**2) - np.mean(np.diff(missed) ** 2) / 2
    is_large = beyond_noise > (_NOTABLE_MISS * spread) ** 2 or _rms(missed) > _GROSS_MISS * spread
    return (
        bool(spread > 1e-12 * np.abs(unseen).max() and is_large)
        and (_fit_percent(missed, unseen) or 0) < _LEAST_FIT_PERCENT
    )


def _moved_only_late(records: Sequence[Record], i: int) -> str:
    """The inputs of which the second fit can know nothing."""
    names = []
    for j, source in enumerate(records[0].inputs):
        early = late = False
        for record in records:
            times_s, own = record.outputs[i].times_s, record.inputs[j]
            moves_s = own.times_s[own.values != own.values[0]]
            split_s = times_s[int((1 - HELD_OUT_SHARE) * len(times_s)) - 1]
            early, late = early or bool((moves_s < split_s).any()), late or len(moves_s) > 0
        names += [source.name] if late and not early else []
    return ", ".join(names)


def _starts_at_rest(records: Sequence[Record], i: int, dead_time: bool, problem: OutputProblem, fit: Fit) -> bool:
    variance = float((problem.measured - fit.modelled).var())
    if not np.ptp(problem.measured) or variance <= _SLIGHT**2 * problem.measured.var():
        return True
    # A decay can also stand in for a second lag, so an opening that is seen to be level outweighs it.
    if all(_opens_level(record, i) for record in records):
        return True
    if problem.variance_after_a_decay(fit) > _WORTH_A_SEARCH * variance:
        return True
    return OutputProblem(records, i, dead_time, at_rest=False).least_variance(fit) > _SUSPECT * variance


def _opens_level(record: Record, i: int) -> bool:
    """Whether the output has some samples before any input moves, and no trend in them."""
    output = record.outputs[i]
    first_move_s = min(s.times_s[s.values != s.values[0]].min(initial=np.inf) for s in record.inputs)
    opening = output.times_s <= first_move_s
    if opening.sum() < _OPENING_SAMPLES:
        return False
    values = output.values[opening]
    return not np.ptp(values) or bool(linregress(output.times_s[opening], values).pvalue > _TREND_P_VALUE)
