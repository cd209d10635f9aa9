"""The relative gain array, and the pairing that follows from it."""

from itertools import permutations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from coldloop._analysis.models import LinearModel
from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError

RGA_FORMAT = 1
#: A pairing is called confident if it wins in this share of the draws from the fit's uncertainty.
CONFIDENT_SHARE = 0.95
_SINGULAR_CONDITION = 1e11
_LARGE_GAIN, _NO_GAIN = 10.0, 0.05
Pairs = list[tuple[int, int]]


def rga(matrix: NDArray[Any]) -> NDArray[Any]:
    """``P ∘ (P⁺)ᵀ`` (7), with the plain transpose also for complex P. All NaN if P lacks full rank."""
    # Scaling changes nothing, where it is allowed, and keeps units from being taken for singularity.
    scaled, (rows, columns) = matrix, matrix.shape
    with np.errstate(all="ignore"):
        for axis in [axis for axis, allowed in ((1, rows <= columns), (0, rows >= columns)) if allowed] * 4:
            scaled = scaled / np.abs(scaled).max(axis=axis, keepdims=True)
    if not np.isfinite(scaled).all() or np.linalg.cond(scaled) > _SINGULAR_CONDITION:
        return np.full(matrix.shape, np.nan)
    inverse = np.linalg.inv(scaled) if rows == columns else np.linalg.pinv(scaled)
    return np.asarray(scaled * inverse.T + 0.0)


def frequencies_of(model: LinearModel) -> Floats:
    """From well below the model's slowest corner to well above its quickest. A matrix of gains has none."""
    corners = model.corners_rad_s()
    return np.geomspace(corners.min() / 30, corners.max() * 10, 121) if len(corners) else np.empty(0)


def analyse(model: LinearModel) -> dict[str, Any]:
    """Return what ``--json`` saves. Raise `InputError` if the model is singular."""
    frequencies, notes = frequencies_of(model), []
    at_rest = model.response(np.zeros(1))[0]
    if integrates := not np.isfinite(at_rest).all():
        at_rest = model.response(1e-7 * (frequencies[:1] if len(frequencies) else np.ones(1)))[0]
        notes.append(
            "The model integrates, so this is the array's limit at low frequency, and it has no Niederlinski index."
        )
    steady = rga(at_rest).real
    if np.isnan(steady).any():
        raise InputError(
            f"{model.name}: its steady-state gains are singular, so it has no relative gain array: the inputs cannot "
            "set the outputs independently. Drop an output, or add an input that acts differently."
            + "".join(f"\nNot determined: {doubt}." for doubt in model.doubts)
        )
    gains = None if integrates else at_rest.real
    if steady.shape[0] != steady.shape[1]:
        side = "inputs" if steady.shape[0] < steady.shape[1] else "outputs"
        notes.append(
            f"The model is not square: this array uses the pseudo-inverse, and depends on the units of the {side}."
        )
    if np.abs(steady).max() > _LARGE_GAIN:
        notes.append(f"Relative gains above {_LARGE_GAIN:g} mean a plant that is hard to control with any pairing.")

    pairs, arrays = _best_pairs(steady, gains), np.array([rga(matrix) for matrix in model.response(frequencies)])
    result: dict[str, Any] = {
        "format": RGA_FORMAT,
        "inputs": list(model.inputs),
        "outputs": list(model.outputs),
        "gain": None if gains is None else gains.tolist(),
        "rga": steady.tolist(),
        "pairing": {model.outputs[i]: model.inputs[j] for i, j in pairs} or None,
        "rga_number": _rga_number(steady, pairs) if pairs else None,
        "niederlinski_index": _niederlinski(gains, pairs) if pairs and gains is not None else None,
        "confident": bool(pairs) and not model.doubts,
        "doubts": list(model.doubts),
        **_hidden_couplings(model, steady, gains, pairs),
        "frequencies_rad_s": frequencies.tolist(),
        "rga_magnitude": [np.abs(a).tolist() if np.isfinite(a).all() else None for a in arrays],
        "notes": notes,
    }
    if not pairs:
        notes.append(
            "No pairing has positive relative gains and a positive Niederlinski index. Use a multivariable controller."
        )
    elif changed := [
        w for w, a in zip(frequencies, arrays, strict=True) if np.isfinite(a).all() and _nearest(a) != pairs
    ]:
        notes.append(
            f"At {changed[0]:.2g} rad/s another pairing is nearer to 1. Keep the loops' bandwidths under that."
        )
    if model.gain_draws is not None:
        drawn = np.array([rga(draw) for draw in model.gain_draws])
        drawn = drawn[np.isfinite(drawn).all(axis=(1, 2))]
        result["rga_interval"] = np.percentile(drawn, [2.5, 97.5], axis=0).tolist()
        result["pairing_share"] = sum(_nearest(array) == pairs for array in drawn) / len(model.gain_draws)
        result["confident"] = result["confident"] and result["pairing_share"] >= CONFIDENT_SHARE
    return result


def _costs(array: NDArray[Any]) -> Floats:
    """What pairing on each element adds to the RGA number. A negative gain in a real array is ruled out."""
    barred = 0 if np.iscomplexobj(array) else 1e6 * (array <= 0)
    return np.asarray(np.abs(array - 1) - np.abs(array) + barred, float)


def _nearest(array: NDArray[Any]) -> Pairs:
    rows, columns = linear_sum_assignment(_costs(array))
    return list(zip(rows.tolist(), columns.tolist(), strict=True))


def _best_pairs(array: Floats, gains: Floats | None) -> Pairs:
    """The lowest RGA number among pairings with positive relative gains and a positive Niederlinski index."""
    rows, columns = array.shape
    orders = permutations(range(max(rows, columns)), min(rows, columns))
    every = (
        sorted((k, chosen) if rows <= columns else (chosen, k) for k, chosen in enumerate(order)) for order in orders
    )
    candidates, costs = [pairs for pairs in every if all(array[pair] > 1e-9 for pair in pairs)], _costs(array)
    # Above 1 the RGA number cannot tell relative gains apart, so their distance from 1 breaks a tie.
    candidates.sort(key=lambda pairs: (round(sum(costs[p] for p in pairs), 9), sum(abs(array[p] - 1) for p in pairs)))
    return next((pairs for pairs in candidates if gains is None or _niederlinski(gains, pairs) > 0), [])


def _rga_number(array: Floats, pairs: Pairs) -> float:
    return float(np.abs(array).sum() + sum(abs(array[pair] - 1) - abs(array[pair]) for pair in pairs))


def _niederlinski(gains: Floats, pairs: Pairs) -> float:
    paired = gains[np.ix_(*map(list, zip(*pairs, strict=True)))]
    return float(np.linalg.det(paired / np.diag(paired)))


def _hidden_couplings(model: LinearModel, array: Floats, gains: Floats | None, pairs: Pairs) -> dict[str, list[Any]]:
    """Gains that the array shows as next to zero. One is one-way if no chain of loops leads back, at any frequency."""
    found: dict[str, list[Any]] = {"one_way": [], "two_way": []}
    if gains is None:
        return found
    draws, levels = model.gain_draws, model.operating_outputs
    is_real = np.abs(gains) > (0 if draws is None else 3 * draws.std(axis=0))
    acts = is_real if draws is not None else is_real | model.response(frequencies_of(model)).any(axis=0)
    disturbs = np.eye(len(array))
    for moved, j in pairs:
        disturbs[moved] += acts[:, j]
    reaches = np.linalg.matrix_power(disturbs, len(array)) > 0
    for moved, j in pairs:
        for disturbed in range(len(array)):
            if disturbed != moved and is_real[disturbed, j] and abs(array[disturbed, j]) < _NO_GAIN:
                ratio = float(gains[disturbed, j] / gains[moved, j])
                found["two_way" if reaches[disturbed, moved] else "one_way"].append(
                    {
                        "from": model.outputs[moved],
                        "through": model.inputs[j],
                        "to": model.outputs[disturbed],
                        "per_unit": ratio,
                        "percent_per_percent": ratio * levels[moved] / levels[disturbed] if levels else None,
                    }
                )
    return found
