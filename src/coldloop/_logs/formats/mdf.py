"""ASAM MDF 2, 3 and 4, through asammdf."""

import gc
import io
import logging
import mmap
import re
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coldloop._base.errors import InputError
from coldloop._logs.channels import Channel
from coldloop._logs.files import CALLED, check_size, inflated_size, library, refusing

_KIND = CALLED["mdf"]
#: A compressed block's header: its length, no links, the kind of block inside, and how it was compressed.
_PACKED_BLOCK = re.compile(rb"##DZ\0{4}.{8}\0{8}(?:DT|SD|RD|DV|DI|RV|RI)(.).{5}(.{16})", re.DOTALL)
_TIME_SYNC, _BUS_EVENTS = 1, 2


@contextmanager
def open_mdf(place: str, path: Path) -> Iterator[tuple[list[Channel], list[str]]]:
    """Yield the channels, each with its group's master as its time, and remarks on the rest."""
    with refusing(place, _KIND):
        _check_unpacked_size(place, path)
    asammdf = library(place, "asammdf", _KIND, "mdf")
    with _quietly():
        try:
            with refusing(place, _KIND):
                mdf = asammdf.MDF(path, process_bus_logging=False)
        except InputError as error:
            message = str(error)
        else:
            message = ""
        if message:
            gc.collect()  # The half-made object fails again as it goes.
            raise InputError(message)
        with mdf:
            yield _channels(place, mdf)


@contextmanager
def _quietly() -> Iterator[None]:
    """asammdf logs and prints tracebacks of the errors that it also raises."""
    logger, hook = logging.getLogger("asammdf"), sys.unraisablehook
    was_disabled, logger.disabled, sys.unraisablehook = logger.disabled, True, lambda _: None
    try:
        with redirect_stdout(io.StringIO()):
            yield
    finally:
        logger.disabled, sys.unraisablehook = was_disabled, hook


def _check_unpacked_size(place: str, path: Path) -> None:
    """asammdf unpacks some files as it opens them, so their blocks are measured first."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        blocks = [(m.end(), m[1][0], *struct.unpack("<QQ", m[2])) for m in _PACKED_BLOCK.finditer(data)]
        check_size(place, sum(stated for _, _, stated, _ in blocks))
        size = 0
        for start, method, _, length in blocks:
            if method < 2:  # Deflate, which is not bound by the size that the block states.
                file.seek(start)
                size = inflated_size(place, file.read, length, size)


def _channels(place: str, mdf: Any) -> tuple[list[Channel], list[str]]:
    channels, remarks = [], []
    for number, group in enumerate(mdf.groups):
        facts, master = group.channel_group, mdf.masters_db.get(number)
        if not facts.cycles_nr:
            continue
        check_size(place, facts.cycles_nr * max(facts.samples_byte_nr, 1))
        if mdf.version >= "4" and facts.flags & _BUS_EVENTS:
            remarks = ["It holds raw bus frames. To get their signals, decode it with its DBC file first."]
        title, time = f"{getattr(facts, 'acq_name', '') or number + 1}/", None
        # A master may also be an angle, a distance or an index.
        if master is not None and getattr(group.channels[master], "sync_type", _TIME_SYNC) == _TIME_SYNC:
            load = partial(_master, place, mdf, number)
            time = Channel(group.channels[master].name, _unit(group.channels[master]) or "s", load)
        for index, channel in enumerate(group.channels):
            if index != master or time is None:
                load = partial(_samples, place, mdf, number, index)
                channels.append(Channel(channel.name, _unit(channel), load, title, time))
    return channels, remarks


def _unit(channel: Any) -> str:
    return str(getattr(channel, "unit", "") or (channel.conversion and channel.conversion.unit) or "").strip()


def _master(place: str, mdf: Any, group: int) -> NDArray[Any]:
    with refusing(place, _KIND):
        return np.asarray(mdf.get_master(group))


def _samples(place: str, mdf: Any, group: int, index: int) -> NDArray[Any]:
    with refusing(place, _KIND):
        signal = mdf.get(group=group, index=index, raw=True, ignore_invalidation_bits=True)
        samples: NDArray[Any] = signal.samples
        if samples.dtype.kind not in "biuf" or samples.ndim != 1:
            return samples
        if signal.conversion:
            samples = _physical(samples, signal.conversion)
        if signal.invalidation_bits is not None:
            samples = np.where(np.asarray(signal.invalidation_bits), np.nan, samples)
        return samples


def _physical(raw: NDArray[Any], conversion: Any) -> NDArray[Any]:
    """A channel whose values all stand for words keeps its numbers. A word among numbers, as "error", is no sample."""
    converted = np.asarray(conversion.convert(raw, as_object=True))
    if converted.dtype.kind in "biuf":
        return converted
    values = np.array([np.nan if isinstance(value, bytes | str) else value for value in converted.tolist()], float)
    has_scale = any(not isinstance(block, bytes | None) for block in conversion.referenced_blocks.values())
    return values if has_scale or np.isfinite(values).any() else raw
