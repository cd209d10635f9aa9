"""Exports of a recording for other tools, and its columns for the log reader."""

import csv
import math
import os
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np

from coldloop._base.errors import InputError
from coldloop._base.files import replacing
from coldloop._base.text import printable
from coldloop._logs.channels import Channel
from coldloop._results.junit import junit_xml
from coldloop._results.reader import Run, read_run
from coldloop._results.summary import summarise

_BLOCK_ROWS = 4096


def export(source: Path, target: Path, overwrite: bool) -> Run:
    """Write a run in the format that the target's suffix names, and return the run."""
    write = _WRITERS.get(target.suffix.lower())
    if write is None:
        raise InputError(f"{target}: unknown format. End the name with {' or '.join(_WRITERS)}.")
    run = read_run(source)
    if not overwrite and os.path.lexists(target):
        raise InputError(f"{target} exists. Choose another name, or add --overwrite.")
    with replacing(target) as unfinished:
        write(run, unfinished)
    return run


def as_channels(source: Path) -> list[Channel]:
    """Return a run's columns as the channels of a log, in the order of an export."""
    run = read_run(source)
    time = Channel("time_s", "s", partial(np.asarray, run.data["time_s"]))
    return [Channel(c.name, c.unit, partial(np.asarray, run.data[c.name]), time=time) for c in run.columns]


def _write_csv(run: Run, path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(column.name for column in run.columns)
        for first in range(0, len(run.data["tick"]), _BLOCK_ROWS):
            cells = (
                [
                    "" if math.isnan(value) else int(value) if column.integer else value
                    for value in run.data[column.name][first : first + _BLOCK_ROWS].tolist()
                ]
                for column in run.columns
            )
            writer.writerows(zip(*cells, strict=True))


def _write_mdf(run: Run, path: Path) -> None:
    try:
        from asammdf import MDF, Signal
    except ImportError:
        raise InputError("MDF needs asammdf. In coldloop's folder, run: pip install '.[mdf]'") from None
    times_s, signals = run.data["time_s"], []
    for column in run.columns[1:]:
        values = run.data[column.name]
        blanks = np.isnan(values) if np.isnan(values).any() else None
        signals.append(Signal(values, times_s, column.unit, column.name, invalidation_bits=blanks))
    with MDF(version="4.10") as mdf:
        mdf.header.start_time = datetime.fromtimestamp(run.header.started_unix_ns / 1e9, UTC)
        mdf.header.description = printable(run.header.brief.name)
        mdf.append(signals, acq_name="ticks", common_timebase=True)
        mdf.save(path, overwrite=True)


def _write_junit(run: Run, path: Path) -> None:
    path.write_text(junit_xml(run, summarise(run)), encoding="utf-8")


_WRITERS: dict[str, Callable[[Run, Path], None]] = {".csv": _write_csv, ".mf4": _write_mdf, ".xml": _write_junit}
