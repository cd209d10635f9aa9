"""NI's TDMS, through npTDMS."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coldloop._logs.channels import Channel
from coldloop._logs.files import CALLED, check_size, library, refusing
from coldloop._logs.names import is_time
from coldloop._logs.series import even_times
from coldloop._logs.units import TO_SECONDS, find_unit

_KIND = CALLED["tdms"]
_SECOND = np.timedelta64(1, "s")
#: LabVIEW counts from 1904, and a waveform with relative times starts there.
_RELATIVE_UNTIL = np.datetime64("1905-01-01")


@contextmanager
def open_tdms(place: str, path: Path) -> Iterator[tuple[list[Channel], list[str]]]:
    """Yield the channels. Each has its group's time channel if there is one, or else its waveform's timing."""
    nptdms = library(place, "nptdms", _KIND, "tdms")
    nptdms.log.log_manager.set_level(logging.ERROR)
    with ExitStack() as stack:
        with refusing(place, _KIND):
            # As a stream, so that a stale index file beside it is not used.
            file = stack.enter_context(nptdms.TdmsFile.open(stack.enter_context(path.open("rb"))))
            groups = {group.name: [c for c in group.channels() if len(c)] for group in file.groups()}
            every = [source for sources in groups.values() for source in sources]
            check_size(place, sum(map(len, every)))
            first = min((start for source in every if (start := _start_of(source)) is not None), default=None)
            channels = [c for name, sources in groups.items() for c in _group(place, name, sources, first)]
            is_cut = file.file_status.incomplete_final_segment
        yield channels, ["It was cut short, and is read as far as it goes."] if is_cut else []


def _start_of(source: Any) -> Any:
    start = source[0] if source.dtype.kind == "M" else source.properties.get("wf_start_time")
    return start if isinstance(start, np.datetime64) and start > _RELATIVE_UNTIL else None


def _group(place: str, name: str, sources: list[Any], first: Any) -> Iterator[Channel]:
    channels = []
    for source in sources:
        unit = source.properties.get("unit_string") or source.properties.get("NI_UnitDescription") or ""
        unit = "s" if source.dtype.kind == "M" else str(unit).strip()
        channels.append(Channel(source.name, unit, partial(_samples, place, source, first), f"{name}/"))
    times = [(c, len(s)) for c, s in zip(channels, sources, strict=True) if s.dtype.kind == "M" or is_time(c.name)]
    waveforms: dict[tuple[float, float, int], Channel] = {}
    for channel, source in zip(channels, sources, strict=True):
        fitting = [time for time, count in times if count == len(source)]
        if len(fitting) != 1 and (timing := _timing(source, first)):
            fitting = [waveforms.setdefault(timing, Channel("time", "s", partial(_waveform_times, *timing)))]
        yield replace(channel, time=fitting[0] if len(fitting) == 1 else None)


def _timing(source: Any, first: Any) -> tuple[float, float, int] | None:
    """A waveform's start, increment and length, unless it runs over something else than time."""
    properties, start = source.properties, _start_of(source)
    unit = find_unit(TO_SECONDS, str(properties.get("wf_xunit_string") or "s"))
    if unit is None or not 0 < (increment := float(properties.get("wf_increment", 0))) < np.inf:
        return None
    start_s = float(properties.get("wf_start_offset", 0)) * unit.scale
    return start_s + (0 if start is None else float((start - first) / _SECOND)), increment * unit.scale, len(source)


def _waveform_times(start_s: float, period_s: float, count: int) -> NDArray[Any]:
    return even_times(np.arange(count, dtype=float), period_s, start_s)


def _samples(place: str, source: Any, first: Any) -> NDArray[Any]:
    with refusing(place, _KIND):
        samples = np.asarray(source[:])
        if samples.dtype.kind == "M":
            return np.asarray((samples - (samples[0] if _start_of(source) is None else first)) / _SECOND)
        return samples
