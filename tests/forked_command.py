"""A command in a process of its own, without the second or two that a new interpreter takes to load our libraries."""

import multiprocessing
import os
import signal
import subprocess
from importlib import import_module

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.preloaded"])


def _read_at_start():
    """The variables that the loader, Python or a library may read before a command begins."""
    later = ("PYTEST_", "OPENBLAS_", "TANK_TRACE", "TMPDIR", "XDG_CONFIG_HOME")
    return {name: value for name, value in os.environ.items() if not name.startswith(later)}


_USUAL = _read_at_start()


def _run(*arguments):
    import_module("tests.preloaded").run_command(*arguments)


class ForkedCommand:
    """As much of `subprocess.Popen` as the tests use."""

    @staticmethod
    def can_serve(prefix):
        return tuple(prefix[:-1]) == ("ip", "netns", "exec") * bool(prefix) and _read_at_start() == _USUAL

    def __init__(self, arguments, folder, log, prefix):
        self._process = _CONTEXT.Process(target=_run, args=(arguments, folder, log, dict(os.environ), prefix[-1:]))
        self._process.start()
        self.pid = self._process.pid

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired("coldloop", timeout)
        return self.returncode

    def send_signal(self, number):
        if self.returncode is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)
