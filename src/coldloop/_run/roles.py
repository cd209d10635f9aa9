"""A process started as a `coldloop._run.children.Worker`: ``python -m coldloop._run.roles ROLE DESCRIPTOR``.

Each role imports what it needs before it reads its arguments, so the three of a run start side by side.
"""

import gc
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

from coldloop._base.stop import stop_on_signals
from coldloop._base.streams import outlast_the_reader
from coldloop._process.channel import Parent

_ORPHAN_GRACE_S = 10.0


class _Launcher(Parent):
    """The parent of a worker. When it closes the channel or dies, the worker stops."""

    def __init__(self, descriptor: int) -> None:
        super().__init__(Connection(descriptor))
        self._dismissed = threading.Event()
        threading.Thread(target=self._stop_with_launcher, daemon=True).start()

    def arguments(self) -> dict[str, Any]:
        """Wait for the role's arguments."""
        try:
            arguments, import_path = self.connection.recv()
        except (EOFError, OSError):
            raise SystemExit from None
        if not gc.isenabled():
            gc.freeze()
            gc.enable()
        sys.path += [entry for entry in import_path if entry not in sys.path]
        return dict(arguments)

    def say(self, sentence: str) -> None:
        """Pass on something for the user."""
        self.tell("say", sentence)

    def tell_progress(self, ticks: int, _expected: int = 0) -> None:
        """A launcher that is suspended must not hold the recording up."""
        if select.select([], [self.connection], [], 0)[1]:
            self.tell("progress", ticks)

    def await_dismissal(self) -> None:
        """Stay until the launcher has read this process's peak memory and closed the channel."""
        self._dismissed.wait(_ORPHAN_GRACE_S)

    def _stop_with_launcher(self) -> None:
        hang_up = select.poll()
        hang_up.register(self.connection, select.POLLHUP)
        hang_up.poll()
        self._dismissed.set()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_ORPHAN_GRACE_S)
        os._exit(3)


def _plant(launcher: _Launcher) -> object:
    from coldloop._base.jit import start_compiler
    from coldloop._run.serving import serve_plant

    def tell(event: str, value: object) -> None:
        launcher.tell(event, None if event == "began" else value)

    start_compiler(launcher.say)
    given = launcher.arguments()
    return serve_plant(options=MonitorOptions(given.pop("tuning"), needs_monitor=True), **given, tell=tell)


def _ecu(launcher: _Launcher) -> object:
    from coldloop._base.jit import start_compiler
    from coldloop._run.serving import serve_ecu
    from coldloop.ecu_client.client import load_kernels

    news: list[str] = []
    start_compiler(news.append)
    load_kernels()
    job = launcher.arguments()["job"]
    if news:  # The cache is cold, and the plant has more of its own to compile than the ECU has.
        launcher.say(news[0])
        job.compile_built_in_parts()
    start_compiler(launcher.say)
    given = launcher.arguments()
    with stop_on_signals() as stop:
        return serve_ecu(options=MonitorOptions(given.pop("tuning")), **given, stop=stop, tell=launcher.tell)


def _monitor(launcher: _Launcher) -> object:
    from coldloop._monitor.monitor import Monitor, MonitorOptions
    from coldloop.protocol.link import PeerLink

    given = launcher.arguments()
    options = MonitorOptions(given["folder"], given["overwrite"], page=given["page"])
    with PeerLink(given["address"], given["key"]) as link, stop_on_signals() as stop:
        return Monitor(link, options, stop, launcher.say, launcher.tell_progress).run()


def _offline(launcher: _Launcher) -> object:
    from coldloop._run.offline import run_offline

    given = launcher.arguments()
    launcher.lend_streams()
    with stop_on_signals() as stop:
        return run_offline(**given, stop=stop, progress=launcher.tell_progress, say=launcher.say)


def _calls(launcher: _Launcher) -> object:
    """Serve one call after another."""
    while True:
        launcher.report(launcher.arguments()["call"])


_ROLES: dict[str, Callable[[_Launcher], object]] = {
    role.__name__.removeprefix("_"): role for role in (_plant, _ecu, _monitor, _offline, _calls)
}


def _main(role: str, descriptor: str) -> None:
    gc.disable()  # Until its arguments come, a role only imports, which makes many objects and little garbage.
    outlast_the_reader()
    launcher = _Launcher(int(descriptor))
    launcher.report(partial(_ROLES[role], launcher))
    launcher.await_dismissal()


if __name__ == "__main__":
    _main(*sys.argv[1:])
