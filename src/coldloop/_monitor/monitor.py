"""The monitor's side of one run: fetch rows by number, record them, and summarise."""

import asyncio
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import uvloop

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.stop import Stop
from coldloop._base.tuning import away_from
from coldloop._monitor.live_view import LiveView
from coldloop._monitor.page_address import PageAddress
from coldloop._results.folder import occupied
from coldloop._results.reader import MONITOR_INTERRUPTED, Run, read_run
from coldloop._results.recorder import Recorder, blocks_of
from coldloop._results.results import write_results
from coldloop._results.summary import Summary
from coldloop.protocol import frames
from coldloop.protocol.frames import KIND, PAYLOAD, SEQUENCE, SESSION, Frame
from coldloop.protocol.greeting import DEFAULT_WAIT_S, Greeting
from coldloop.protocol.link import PeerLink
from coldloop.protocol.messages import Change, Changed, Ending, Header

_ASK_AGAIN_NS = 500_000_000
_CHANGE_ATTEMPTS = 6
#: After Ctrl-C, how long to go on: the plant may have had it too, and be about to say so.
_GRACE_NS = 500_000_000
#: A plant that hangs is given up after the timeout, and its supervisor then needs this long to hand over its rows.
_STAND_IN_NS = 2_000_000_000


@dataclass(frozen=True)
class MonitorOptions:
    """Where and how to record."""

    folder: Path
    overwrite: bool = False
    wait_s: float = DEFAULT_WAIT_S
    #: What an earlier monitor left in the folder. If the plant is still in that run, the recording goes on.
    unfinished: Run | None = None
    page: PageAddress | None = None


def unfinished_run(folder: Path | None) -> Run | None:
    """Return the recording in a folder if its monitor stopped before the run did."""
    with suppress(InputError):
        if folder and (run := read_run(folder)).lacks_its_end:
            return run
    return None


class Monitor:
    """Records one run. ``progress`` is told the ticks recorded and the ticks expected."""

    def __init__(
        self,
        link: PeerLink,
        options: MonitorOptions,
        stop: Stop,
        say: Callable[[str], None],
        progress: Callable[[int, int], None],
    ) -> None:
        self._link, self._options, self._stop, self._say, self._progress = link, options, stop, say, progress
        self._session = 0
        self.header: Header | None = None
        self._view, self._wake = LiveView(), asyncio.Event()
        self._changing, self._change_number = asyncio.Lock(), 0
        self._changed: asyncio.Future[Changed | None] | None = None

    def run(self) -> Summary:
        """Record the run and return its summary. Raise `RunAborted` if nothing could be recorded."""
        return uvloop.run(self._run())

    async def _run(self) -> Summary:
        async with AsyncExitStack() as cleanup:
            if self._options.page:
                from coldloop._monitor.live import serve_page  # aiohttp is slow to import.

                page = serve_page(self._options.page, self._view, self._change, self._options.folder)
                self._say(await cleanup.enter_async_context(page))
            await self._record()
            self._view.summary = await asyncio.to_thread(write_results, self._options.folder)
        return self._view.summary

    async def _record(self) -> None:
        asyncio.get_running_loop().add_reader(self._link.fileno(), self._wake.set)
        try:
            self.header = header = await self._find_run()
            self._view.begin(header)
            recorder = self._open_recorder(header)
            with away_from(header.plant_host, header.ecu.host):
                recorder.close(await self._follow(header, recorder))
        finally:
            self._link.send(frames.encode(frames.END, self._session, 0, 0, {}))
            asyncio.get_running_loop().remove_reader(self._link.fileno())

    async def _change(self, change: Change) -> Changed | None:
        """Ask the plant for a change, one at a time. Return None if it does not answer."""
        async with self._changing:
            self._change_number += 1
            self._changed = asyncio.get_running_loop().create_future()
            for _ in range(_CHANGE_ATTEMPTS):
                self._link.send(frames.encode_body(frames.CHANGE, self._session, change, self._change_number))
                self._wake.set()  # Sending can use up the descriptor's signal.
                if (await asyncio.wait([self._changed], timeout=_ASK_AGAIN_NS / 1e9))[0]:
                    return self._changed.result()
        return None

    def _open_recorder(self, header: Header) -> Recorder:
        folder, earlier = self._options.folder, self._options.unfinished
        if earlier is None:
            return Recorder(folder, header, self._options.overwrite)
        if earlier.header.model_dump_json() != header.model_dump_json():
            raise occupied(folder)
        self._say(f"Going on with the recording in {folder}, which has {len(earlier.data['tick'])} ticks.")
        blocks = list(blocks_of(header, earlier.data | earlier.internal))
        for _, rows in blocks:
            self._view.add(rows)
        return Recorder(folder, header, True, blocks)

    async def _receive(self, until_ns: int) -> bytes | None:
        await asyncio.sleep(0)  # The page gets its turn even when frames never stop coming.
        # The descriptor signals changes only, so the socket itself is asked before every wait.
        while (data := self._link.receive(0)) is None and (left_ns := until_ns - time.monotonic_ns()) > 0:
            self._wake.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), left_ns / 1e9 + 0.001)
        return data

    async def _find_run(self) -> Header:
        greeting = Greeting(frames.WATCH, self._link, self._options.wait_s, self._stop, self._say)
        while True:
            if (frame := greeting.check(await self._receive(greeting.send()))) is None:
                continue
            self._session = frame[SESSION]
            if frame[KIND] == frames.END and (ending := frames.body_of(frame, Ending)):
                raise RunAborted(f"the run never began: {ending.reason}")
            if frame[KIND] == frames.HEADER:
                if (header := frames.body_of(frame, Header)) is None:
                    raise InputError(f"{self._link.address} sent an invalid header. Is it a coldloop plant?")
                return header

    async def _follow(self, header: Header, recorder: Recorder) -> Ending:
        setup = header.setup
        silent_ns, give_up_ns = 0, None
        while True:
            self._progress(recorder.next_tick, setup.ticks)
            asked_ns = time.monotonic_ns()
            frame = await self._fetch(recorder.next_tick)
            now_ns = time.monotonic_ns()
            # Time for which this process was suspended is not the plant's silence.
            silent_ns += min(now_ns - asked_ns, _ASK_AGAIN_NS)
            if frame is not None:
                silent_ns = 0
                if frame[KIND] == frames.END and (ending := frames.body_of(frame, Ending)):
                    return ending
                if frame[KIND] == frames.ROWS and len(frame[PAYLOAD]) % (8 * len(header.columns)) == 0:
                    rows = np.frombuffer(frame[PAYLOAD], "<f8").reshape(-1, len(header.columns))
                    self._view.add(rows[max(recorder.next_tick - frame[SEQUENCE], 0) :])
                    recorder.add(frame[SEQUENCE], rows)
                awaited = self._changed and not self._changed.done() and frame[SEQUENCE] == self._change_number
                if frame[KIND] == frames.CHANGED and self._changed and awaited:
                    self._changed.set_result(frames.body_of(frame, Changed))
            self._view.plant_silent_s = silent_ns / 1e9
            if self._stop.requested and now_ns > (give_up_ns := give_up_ns or now_ns + _GRACE_NS):
                return Ending(completed=False, reason=MONITOR_INTERRUPTED, ticks=recorder.next_tick)
            if silent_ns > setup.timeout_s * 1e9 + _STAND_IN_NS:
                reason = f"the plant was silent for {setup.timeout_s:g} s"
                return Ending(completed=False, reason=reason, ticks=recorder.next_tick)

    async def _fetch(self, tick: int) -> Frame | None:
        # A reply to an earlier, repeated request is taken first, so that requests do not pile up.
        if not self._link.is_readable():
            self._link.send(frames.encode(frames.FETCH, self._session, tick, 0))
        data = await self._receive(time.monotonic_ns() + _ASK_AGAIN_NS)
        frame = None if data is None else frames.decode(data)
        return frame if frame is not None and frame[SESSION] == self._session else None
