"""Reads a model: what ``identify`` saved, transfer functions in JSON or TOML, or a CSV of gains."""

import json
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, FiniteFloat, ValidationError

from coldloop._analysis.checks import DOES_NOT_FIT, failed_when_saved
from coldloop._analysis.identify import MODEL_FORMAT
from coldloop._analysis.models import TransferMatrix
from coldloop._analysis.records import MAX_SIGNALS
from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError, suggest
from coldloop._base.text import read_text
from coldloop._logs.matrix import read_matrix
from coldloop._logs.numbers import Mark

_DRAWS = 2000
_MAX_ORDER = 30
_Matrix = list[list[FiniteFloat]]


class _Gain(BaseModel):
    determined: bool
    why_not: str


class _Channel(BaseModel):
    output: str
    input: str
    gain: _Gain


class _File(BaseModel):
    model_config = ConfigDict(extra="forbid")

    format: int = MODEL_FORMAT
    inputs: list[str] | None = None
    outputs: list[str] | None = None
    gain: _Matrix | None = None
    time_constant_s: _Matrix | None = None
    dead_time_s: _Matrix | None = None
    num: list[_Matrix] | None = None
    den: list[_Matrix] | None = None
    covariance: list[_Matrix] | None = None
    channels: list[_Channel] = []
    errors: Any = None


def read_model(path: Path, decimal: Mark | None = None) -> TransferMatrix:
    """Read a file, by its suffix."""
    if path.suffix.lower() not in (".json", ".toml"):
        gains, outputs, inputs = read_matrix(path, decimal)
        return model_of(str(path), {"gain": gains, "inputs": inputs, "outputs": outputs})
    text = read_text(path, 16, every_word_counts=True)
    try:
        data = json.loads(text) if path.suffix.lower() == ".json" else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid {path.suffix[1:].upper()}: {error}. Mend it there.") from None
    return model_of(
        str(path), {key.lower(): value for key, value in data.items()} if isinstance(data, dict) else {"gain": data}
    )


def model_of(name: str, data: dict[str, Any]) -> TransferMatrix:
    """Check a model's keys, and build it."""
    if isinstance(data.get("format"), int) and data["format"] > MODEL_FORMAT:
        raise InputError(f"{name}: has format {data['format']}, newer than this coldloop. Upgrade it.")
    try:
        file = _File.model_validate(data)
    except ValidationError as error:
        details = error.errors()[0]
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in details["loc"])[1:]
        problem = (
            f"unknown key. {suggest(key, _File.model_fields)}"
            if details["type"] == "extra_forbidden"
            else f"{details['msg']}."
        )
        raise InputError(f"{name}: {key}: {problem}") from None
    first = file.gain or file.num
    if (
        not first
        or bool(file.gain) == bool(file.num)
        or bool(file.num) != bool(file.den)
        or (file.num and file.time_constant_s)
    ):
        raise InputError(f"{name}: give either gain, with time_constant_s if you like, or both num and den.")
    rows, columns = len(first), len(first[0])
    if not 0 < min(rows, columns) <= max(rows, columns) <= MAX_SIGNALS:
        raise InputError(f"{name}: is {rows} by {columns}. Keep it to between 1 and {MAX_SIGNALS} each way.")
    for key in ("gain", "time_constant_s", "dead_time_s", "num", "den"):
        if (matrix := getattr(file, key)) is not None and [len(row) for row in matrix] != [columns] * rows:
            raise InputError(f"{name}: {key} must have {rows} rows, one for each output, of {columns} entries.")
    inputs = file.inputs or [f"u{j + 1}" for j in range(columns)]
    outputs = file.outputs or [f"y{i + 1}" for i in range(rows)]
    if (len(set(outputs)), len(set(inputs)), len(outputs), len(inputs)) != (rows, columns) * 2:
        raise InputError(f"{name}: give {rows} different names for the outputs and {columns} for the inputs.")
    lags_s, delays_s = (np.array(m or np.zeros((rows, columns))) for m in (file.time_constant_s, file.dead_time_s))
    if (delays_s < 0).any() or (lags_s < 0).any():
        raise InputError(f"{name}: a time constant or dead time is negative. For an unstable pole, use num and den.")
    numerators = file.num or [[[gain] for gain in row] for row in file.gain or ()]
    denominators = file.den or [[[lag_s, 1.0] for lag_s in row] for row in lags_s.tolist()]
    lengths = [len(p) for side in (numerators, denominators) for row in side for p in row]
    if not 0 < min(lengths) <= max(lengths) <= _MAX_ORDER + 1 or not all(any(p) for row in denominators for p in row):
        raise InputError(f"{name}: each num and den needs 1 to {_MAX_ORDER + 1} coefficients, and no den may be zero.")
    return TransferMatrix(
        name=name,
        inputs=inputs,
        outputs=outputs,
        numerators=numerators,
        denominators=denominators,
        dead_times_s=delays_s,
        gain_draws=_draws(name, file),
        doubts=_doubts(file),
    )


def _doubts(file: _File) -> list[str]:
    unfitted = failed_when_saved(file.errors)
    doubted = (c for c in file.channels if not c.gain.determined or c.output in unfitted)
    return [f"{c.input} to {c.output}: {c.gain.why_not or DOES_NOT_FIT}" for c in doubted]


def _draws(name: str, file: _File) -> Floats | None:
    if not file.covariance or not file.gain:
        return None
    rng, count, rows = np.random.default_rng(0), len(file.gain[0]), []
    try:
        for gains, covariance in zip(file.gain, file.covariance, strict=True):
            block = np.array(covariance)[:count, :count]
            # As correlations, because the gains' units may differ by many powers of ten.
            sigmas = np.sqrt(np.abs(np.diag(block)))
            correlation = block / np.outer(*[np.where(sigmas > 0, sigmas, 1)] * 2)
            rows.append(
                gains + sigmas * rng.multivariate_normal(np.zeros(count), correlation, _DRAWS, check_valid="ignore")
            )
    except (ValueError, IndexError):
        raise InputError(f"{name}: its covariance does not fit its gains. Delete it, or identify again.") from None
    return np.stack(rows, axis=1)
