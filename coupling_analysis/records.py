"""The data that a model is fitted to: logs, and coldloop's own recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from log_reader.log import Series, read_log
from log_reader.numbers import Mark
from loop_base.arrays import Floats
from loop_base.errors import InputError, suggest
from loop_base.names import find_name
from run_results.reader import Run, read_run

MAX_SIGNALS = 8
MAX_SAMPLES = 500_000


@dataclass(frozen=True)
class Record:
    """One experiment. Each input holds its value until its next sample."""

    name: str
    inputs: Sequence[Series]
    outputs: Sequence[Series]


def read_records(
    paths: Sequence[Path],
    time: str,
    inputs: Sequence[str],
    outputs: Sequence[str],
    time_unit: str | None = None,
    decimal: Mark | None = None,
) -> list[Record]:
    """Read each path. A recording needs no names: its commands are the inputs, and what it tracks the outputs."""
    records = []
    for path in paths:
        if path.is_dir() or path.suffix.lower() == ".mcap":
            records.append(record_of(str(path), read_run(path), inputs, outputs))
        elif inputs and outputs:
            series = read_log(path, time, [*inputs, *outputs], time_unit=time_unit, decimal=decimal)
            records.append(Record(str(path), series[: len(inputs)], series[len(inputs) :]))
        else:
            raise InputError(f"{path}: say which of its columns to use, with --time, --input and --output.")
        names = [series.name for series in (*records[-1].inputs, *records[-1].outputs)]
        if len(set(names)) < len(names):
            raise InputError(f"{path}: a column is named twice among {', '.join(names)}. Name each once.")
        if not 0 < max(shape := (len(records[-1].inputs), len(records[-1].outputs))) <= MAX_SIGNALS or not min(shape):
            raise InputError(f"{path}: choose from 1 to {MAX_SIGNALS} inputs, and as many outputs.")
        if shape != (len(records[0].inputs), len(records[0].outputs)):
            raise InputError(f"{path}: has other signals than {paths[0]}. Name them with --input and --output.")
    if (samples := sum(max(len(series.values) for series in record.outputs) for record in records)) > MAX_SAMPLES:
        raise InputError(f"The records have {samples:,} samples, over the limit of {MAX_SAMPLES:,}. Thin them.")
    return records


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
    outputs = outputs or [r.sensor for r in setup.references] or [signal.name for signal in setup.signals.sensors]
    return Record(name, [series(column) for column in inputs], [series(column) for column in outputs])
