"""The data that a model is fitted to: logs, and coldloop's own recordings."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError, suggest
from coldloop._base.names import find_name
from coldloop._logs.log import read_log
from coldloop._logs.series import Reading, Series
from coldloop._results.reader import Run, read_run

MAX_SIGNALS = 8
MAX_SAMPLES = 500_000


@dataclass(frozen=True)
class Record:
    """One experiment. Each input holds its value until its next sample."""

    name: str
    inputs: Sequence[Series]
    outputs: Sequence[Series]
    #: Whether each input starts with a sample that the user gave, from before the first row.
    has_rest: bool = False


def read_records(
    paths: Sequence[Path], inputs: Sequence[str], outputs: Sequence[str], how: Reading, rest: Sequence[float] = ()
) -> list[Record]:
    """Read each path. A recording needs no names: its commands are the inputs, and what it tracks the outputs."""
    records = []
    for path in paths:
        if path.is_dir() or path.suffix.lower() == ".mcap":
            records.append(record_of(str(path), read_run(path), inputs, outputs))
        elif inputs and outputs:
            series = read_log(path, columns=[*inputs, *outputs], **asdict(how))
            records.append(Record(str(path), series[: len(inputs)], series[len(inputs) :]))
        else:
            raise InputError(
                f"{path}: say which of its columns to use, with --time, --input and --output. "
                f"To see them, run: coldloop inspect {shlex.quote(str(path))}"
            )
        names = [series.name for series in (*records[-1].inputs, *records[-1].outputs)]
        if len(set(names)) < len(names):
            raise InputError(f"{path}: a column is named twice among {', '.join(names)}. Name each once.")
        if not 0 < max(shape := (len(records[-1].inputs), len(records[-1].outputs))) <= MAX_SIGNALS or not min(shape):
            raise InputError(f"{path}: choose from 1 to {MAX_SIGNALS} inputs, and as many outputs.")
        if shape != (len(records[0].inputs), len(records[0].outputs)):
            raise InputError(f"{path}: has other signals than {paths[0]}. Name them with --input and --output.")
    if (samples := sum(max(len(series.values) for series in record.outputs) for record in records)) > MAX_SAMPLES:
        raise InputError(f"The records have {samples:,} samples, over the limit of {MAX_SAMPLES:,}. Thin them.")
    if not rest:
        return records
    count = len(records[0].inputs)
    if len(rest) not in (count, count * len(records)) or not np.isfinite(rest).all():
        each = ", or as many for each log in turn" if len(records) > 1 else ""
        raise InputError(f"--rest needs {count} finite number{'s' * (count > 1)}: one for each input{each}.")
    levels = np.resize(rest, (len(records), count))
    return [from_rest(record, own) for record, own in zip(records, levels.tolist(), strict=True)]


def from_rest(record: Record, levels: Sequence[float]) -> Record:
    """Say where the inputs stood before the first row, at which they step to their first values."""
    start_s = min(series.times_s[0] for series in (*record.inputs, *record.outputs))
    inputs = [
        replace(s, times_s=np.r_[start_s - 1, start_s, s.times_s[1:]], values=np.r_[level, s.values])
        for s, level in zip(record.inputs, levels, strict=True)
    ]
    return replace(record, inputs=inputs, has_rest=True)


def record_of(name: str, run: Run, inputs: Sequence[str] = (), outputs: Sequence[str] = ()) -> Record:
    """Take a run's columns. A command counts from when it took effect."""
    setup, columns = run.header.setup, {column.name: column for column in run.columns}
    data: Mapping[str, Floats] = run.data

    def series(column: str) -> Series:
        if (column := find_name(column, columns) or column) not in columns:
            raise InputError(f"{name}: has no column {column!r}. {suggest(column, columns)}")
        times_s = data["time_s"] + (data["cmd_delay_s"] if columns[column].role == "command" else 0)
        if not (present := np.isfinite(times_s + data[column])).any():
            raise InputError(f"{name}: the column {column!r} is empty. Choose another.")
        return Series(column, columns[column].unit, times_s[present], data[column][present])

    inputs = inputs or [signal.name for signal in setup.signals.actuators]
    outputs = (
        outputs or [r.sensor for r in setup.references if r.sensor] or [signal.name for signal in setup.signals.sensors]
    )
    return Record(name, [series(column) for column in inputs], [series(column) for column in outputs])
