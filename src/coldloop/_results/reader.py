"""Reads a recording, whole or cut short, into arrays."""

import json
import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import repeat
from pathlib import Path
from typing import IO, get_args

import numpy as np
from mcap.records import Channel, DataEnd, McapRecord, Message, Metadata
from mcap.stream_reader import StreamReader
from pydantic_core import from_json

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._base.files import is_owned
from coldloop._results.folder import RECORDING
from coldloop._results.recorder import END_METADATA, RECORDING_FORMAT, RUN_METADATA, TICKS_TOPIC
from coldloop.protocol.messages import Column, Ending, Header, Role
from coldloop.protocol.read_back import NOT_FINITE, internal_columns, read_back_name, sparse_columns
from coldloop.protocol.requirement import StepWindow

CUT_SHORT = "the recording is cut short or damaged after its last tick"
MONITOR_INTERRUPTED = "the monitor was interrupted"
STILL_RUNNING = "the run is still going on"
_BLOCK_TICKS = 128
_MAX_RECORD_BYTES = 256_000_000
Wanted = Callable[[Header], Iterable[str]]


@dataclass(frozen=True)
class Run:
    """A recording in memory. A value that was not recorded is NaN."""

    header: Header
    #: In the order of an export.
    columns: tuple[Column, ...]
    data: dict[str, Floats]
    ending: Ending
    monitor_host: dict[str, str]
    #: As they were recorded, the columns that ``data`` has in another form or not at all: see `protocol.read_back`.
    internal: dict[str, Floats] = field(default_factory=dict)

    def as_recorded(self, name: str) -> Floats:
        """A column as the plant wrote it. It is blank if the recording has no value of it."""
        found = self.internal.get(name, self.data.get(name))
        return np.full(len(self.data["tick"]), np.nan) if found is None else found

    @cached_property
    def declared(self) -> dict[str, Column]:
        """By name, each column that the run may have."""
        return {column.name: column for column in self.header.columns}

    def role_of(self, name: str) -> Role | None:
        """A column's role."""
        return self.declared[name].role if name in self.declared else None

    @cached_property
    def plants_own(self) -> set[str]:
        """The columns of the plant's outputs, parameters and stimuli, which may move between two ticks."""
        actuals = {f"{signal.name}_actual" for signal in self.header.setup.signals.actuators}
        outputs = (
            c.name for c in self.header.columns if c.role == "output" or (c.role == "detail" and c.name not in actuals)
        )
        stimuli = (stimulus["name"] for stimulus in self.header.plan.get("stimuli", ()))
        return {*outputs, *stimuli, *(parameter.name for parameter in self.header.parameters)}

    @cached_property
    def windows(self) -> dict[StepWindow, int]:
        """The number of each window that the rig checked between the ticks."""
        return {StepWindow.model_validate(table): i for i, table in enumerate(self.header.plan.get("windows", ()))}

    @property
    def lacks_its_end(self) -> bool:
        """Whether the recording stopped while the run may have gone on."""
        return self.ending.reason in (CUT_SHORT, MONITOR_INTERRUPTED, STILL_RUNNING)

    @property
    def is_going_on(self) -> bool:
        """Whether it was read while it was still being recorded."""
        return self.ending.reason == STILL_RUNNING

    @property
    def length(self) -> int:
        """How many ticks make the whole run: those planned, unless the plant's model or a script ended it sooner."""
        return self.ending.ticks if self.ending.by_model or self.ending.by_script else self.header.setup.ticks

    def gaps(self) -> list[list[int]]:
        """The first and last tick of each stretch that the plant sampled and the recording lacks."""
        ticks, sampled = self.data["tick"], self.length if self.ending.completed else self.ending.ticks
        if len(ticks) >= sampled:
            return []
        edges = np.concatenate(([-1], ticks, [sampled])).astype(np.int64)
        return [[int(edges[i]) + 1, int(edges[i + 1]) - 1] for i in np.flatnonzero(np.diff(edges) > 1)]


def is_before(host: Mapping[str, str], version: str) -> bool:
    """Whether a process with these host facts ran an older coldloop than this version."""
    had, wanted = (
        [int(n) for n in re.findall(r"\d{1,9}", text)[:3]] for text in (host.get("coldloop", version), version)
    )
    return had < wanted


def run_of(
    header: Header, columns: Iterable[Column], recorded: dict[str, Floats], ending: Ending, monitor_host: dict[str, str]
) -> Run:
    """Make a run of recorded columns. Each parameter and tunable becomes the value that its model had."""
    data = dict(recorded)
    internal = {name: data.pop(name) for name in internal_columns(header.ecu, header.columns) if name in data}
    for parameter in header.parameters:  # One that never moved is no column.
        if (values := data.pop(parameter.name, None)) is not None and not np.isnan(values).all():
            internal[parameter.name] = values
            data[parameter.name] = np.where(values == NOT_FINITE, np.nan, np.nan_to_num(values, nan=parameter.value))
    for tunable in header.ecu.tunables if internal else ():
        had, sent = internal.get(read_back_name(tunable.name)), data.get(tunable.name)
        if had is not None and sent is not None and (had != sent)[np.isfinite(data["cmd_step"])].any():
            internal[tunable.name], data[tunable.name] = sent, had
    shown = tuple(column for column in columns if column.name in data)
    return Run(header, shown, {column.name: data[column.name] for column in shown}, ending, monitor_host, internal)


def read_run(path: Path, wanted: Wanted | None = None) -> Run:
    """Read a run folder or its recording; with ``wanted``, only the columns that it names."""
    try:
        path = path / RECORDING if path.is_dir() else path
        # Asked first, because a run may end while its recording is read.
        lacking = STILL_RUNNING if is_owned(path.parent) else CUT_SHORT
        with path.open("rb") as file:
            return _read(path, _intact_records(file), wanted, lacking)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Give the folder of a run.") from None
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{path}: is not as coldloop wrote it. Use an unedited copy.") from None


def _intact_records(file: IO[bytes]) -> Iterator[McapRecord]:
    """Yield records up to the first that is cut short or damaged."""
    try:
        yield from StreamReader(file, validate_crcs=True, record_size_limit=_MAX_RECORD_BYTES).records
    except Exception:  # The library passes on whatever its decompressor and struct raise.
        return


def _move(rows: "array[float]", columns: Mapping[str, "array[float]"]) -> None:
    """A block at a time, since visiting every column for each wide row outruns the processor's cache."""
    for index, column in enumerate(columns.values()):
        column.extend(rows[index :: len(columns)])
    del rows[:]


def _read(path: Path, records: Iterator[McapRecord], wanted: Wanted | None, lacking: str) -> Run:
    facts = next((r.metadata for r in records if isinstance(r, Metadata) and r.name == RUN_METADATA), None)
    if facts is None:
        raise InputError(f"{path}: is not a coldloop recording. Give the folder of a run.")
    if int(facts["format"]) > RECORDING_FORMAT:
        raise InputError(f"{path}: has format {facts['format']}, which is newer than this coldloop. Upgrade it.")
    header = Header.model_validate_json(facts["header"])
    names = set(wanted(header)) if wanted else None
    columns = [column for column in header.columns if names is None or column.name in names]
    columns.sort(key=lambda column: get_args(Role).index(column.role))

    sparse = sparse_columns(header.parameters) & {column.name for column in columns}
    values, count = {column.name: array("d") for column in columns if column.name not in sparse}, 0
    topics: dict[int, str] = {}
    ending, last_tick, whole, pending = None, -1, False, array("d")
    for record in records:
        if isinstance(record, Message) and topics[record.channel_id] == TICKS_TOPIC:
            row, last_tick = from_json(record.data, cache_strings=False), record.sequence
            if sparse and not sparse.isdisjoint(row):
                _move(pending, values)
                values |= {name: array("d", [math.nan]) * count for name in sparse.intersection(row)}
                sparse.difference_update(row)
            pending.fromlist(list(map(row.get, values, repeat(math.nan))))
            if (count := count + 1) % _BLOCK_TICKS == 0:
                _move(pending, values)
        elif isinstance(record, Channel):
            topics[record.id] = record.topic
        elif isinstance(record, Metadata) and record.name == END_METADATA:
            ending = Ending.model_validate_json(record.metadata["ending"])
        whole = whole or isinstance(record, DataEnd)
    if ending is None or not whole:
        ending = Ending(completed=False, reason=lacking, ticks=last_tick + 1)
    _move(pending, values)
    data = {name: np.frombuffer(column, np.float64) for name, column in values.items()}
    return run_of(header, columns, data, ending, json.loads(facts["monitor_host"]))
