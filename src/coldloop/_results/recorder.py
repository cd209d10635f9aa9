"""Writes a run to MCAP as it goes: one JSON message for each tick, which Foxglove plots as it is."""

import json
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import numpy as np
from mcap.writer import Writer
from pydantic_core import PydanticSerializationError, to_json

from coldloop._base import VERSION
from coldloop._base.arrays import Floats
from coldloop._base.errors import RunAborted
from coldloop._base.host import host_facts
from coldloop._results.folder import RECORDING, clear_logs, clear_results
from coldloop.protocol.messages import Ending, Header
from coldloop.protocol.read_back import sparse_columns

#: The newest. A recording has the format of its run's wire protocol, so that an older coldloop opens all that it can.
RECORDING_FORMAT = 2
TICKS_TOPIC, RUN_METADATA, END_METADATA = "/ticks", "coldloop.run", "coldloop.end"
# A chunk reaches the disk when it is full, so it is sized to fill in this time.
_CHUNK_S = 0.4
_MAX_CHUNK_BYTES = 1 << 20
_BLOCK_TICKS = 4096


class Recorder:
    """Appends rows in the order of their ticks. A failure to write raises `RunAborted`."""

    def __init__(
        self,
        folder: Path,
        header: Header,
        overwrite: bool,
        earlier: Iterable[tuple[int, Floats]] | None = None,
        host: dict[str, str] | None = None,
    ) -> None:
        """``earlier`` are the blocks of a recording of this same run, which this one replaces; ``host`` made that."""
        self._path, self._header = folder / RECORDING, header
        self._names = [column.name for column in header.columns]
        self._integers = {column.name for column in header.columns if column.integer}
        #: Those of the parameters, which are mostly blank.
        sparse = sparse_columns(header.parameters)
        self._sparse = np.flatnonzero([name in sparse for name in self._names])
        self.next_tick = 0
        least_row_bytes = sum(len(name) + 5 for name in np.delete(self._names, self._sparse))
        chunk_bytes = int(least_row_bytes * _CHUNK_S * 1e9 / header.setup.tick_ns)
        if header.setup.mode != "realtime":
            chunk_bytes = _MAX_CHUNK_BYTES
        try:
            fresh = folder / f"{RECORDING}.new" if overwrite else self._path
            self._file = fresh.open("wb" if overwrite else "xb")
            self._writer = Writer(self._file, chunk_size=min(chunk_bytes, _MAX_CHUNK_BYTES))
            self._writer.start(library=f"coldloop {VERSION}")
            facts = {"header": _json_of(header), "monitor_host": json.dumps(host or host_facts())}
            self._writer.add_metadata(RUN_METADATA, {"format": str(header.setup.protocol), **facts})
            schema = self._writer.register_schema("coldloop.Tick", "jsonschema", self._schema())
            self._channel = self._writer.register_channel(TICKS_TOPIC, "json", schema)
            for first_tick, rows in earlier or ():
                self.add(first_tick, rows)
            self._file.flush()
            if overwrite:
                clear_results(folder)
                if earlier is None:
                    clear_logs(folder)
                fresh.replace(self._path)
        except OSError as error:
            raise self._failure(error) from None

    def add(self, first_tick: int, rows: Floats) -> None:
        """Record rows from a tick on. Ticks that are already recorded are passed over."""
        known = max(self.next_tick - first_tick, 0)
        blank = self._sparse[np.isnan(rows[:, self._sparse]).all(0)]
        names = np.delete(self._names, blank).tolist()
        integers = [index for index, name in enumerate(names) if name in self._integers]
        try:
            for tick, row in enumerate(np.delete(rows[known:], blank, 1).tolist(), first_tick + known):
                for index in integers:
                    if math.isfinite(row[index]):
                        row[index] = int(row[index])
                # What did not happen is left out: JSON has no NaN.
                data = to_json({n: v for n, v in zip(names, row, strict=True) if math.isfinite(v)})
                time_ns = self._header.started_unix_ns + tick * self._header.setup.tick_ns
                self._writer.add_message(self._channel, time_ns, data, time_ns, tick)
                self.next_tick = tick + 1
            self._file.flush()
        except OSError as error:
            raise self._failure(error) from None

    def close(self, ending: Ending) -> None:
        """Record how the run ended, and write the index."""
        try:
            self._writer.add_metadata(END_METADATA, {"ending": ending.model_dump_json()})
            self._writer.finish()
            self._file.close()
        except OSError as error:
            raise self._failure(error) from None

    def _schema(self) -> bytes:
        properties = {
            column.name: {"type": "integer" if column.integer else "number", "description": column.unit}
            for column in self._header.columns
        }
        return json.dumps({"title": "coldloop.Tick", "type": "object", "properties": properties}).encode()

    def _failure(self, error: OSError) -> RunAborted:
        with suppress(OSError, AttributeError):
            self._file.close()
        return RunAborted(
            f"{self._path}: cannot be written ({error.strerror}). What was written before still opens. "
            "Free some space, or choose another --out."
        )


def blocks_of(header: Header, data: Mapping[str, Floats]) -> Iterator[tuple[int, Floats]]:
    """The rows of a recording that has been read, in blocks without a gap, each with its first tick."""
    ticks = data["tick"]
    blank = np.full(len(ticks), math.nan)  # A reader leaves out a parameter that never changed.
    columns = [data.get(column.name, blank) for column in header.columns]
    starts = sorted({*range(0, len(ticks), _BLOCK_TICKS), *(np.flatnonzero(np.diff(ticks) > 1) + 1).tolist()})
    for start, end in pairwise((*starts, len(ticks))):
        yield int(ticks[start]), np.column_stack([column[start:end] for column in columns])


def _json_of(header: Header) -> str:
    try:
        return header.model_dump_json()
    except PydanticSerializationError:  # It holds the path of a file whose name is not UTF-8.
        return json.dumps(header.model_dump(), ensure_ascii=False).encode(errors="replace").decode()
