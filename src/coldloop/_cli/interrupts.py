"""Ctrl-C outside a run's own handling of it: while libraries load, or in a command that runs no loop."""

import _thread
import atexit
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: What Typer makes of a KeyboardInterrupt.
_TYPER_STATUS = 130
_AGAIN_S = 0.01


class _Interrupt(KeyboardInterrupt):
    """Once the plain class has passed through an ``exec``, ``python -m`` ends by the signal, even if it was caught."""


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Let Ctrl-C leave as a KeyboardInterrupt, whatever becomes of it on the way.

    An extension module that is being imported turns it into another error, and a finaliser would print and drop it.
    """
    if threading.current_thread() is not threading.main_thread() or not callable(signal.getsignal(signal.SIGINT)):
        yield
        return
    was_interrupted, report_unraisable = False, sys.unraisablehook

    def interrupt(*_: object) -> None:
        nonlocal was_interrupted
        was_interrupted = True
        raise _Interrupt

    def interrupt_again(unraisable: Any) -> None:
        if unraisable.exc_type is _Interrupt:
            threading.Timer(_AGAIN_S, _thread.interrupt_main).start()
        else:
            report_unraisable(unraisable)

    previous, sys.unraisablehook = signal.signal(signal.SIGINT, interrupt), interrupt_again
    try:
        yield
    except (Exception, SystemExit) as error:
        if was_interrupted and (not isinstance(error, SystemExit) or error.code == _TYPER_STATUS):
            raise KeyboardInterrupt from None
        raise
    finally:
        atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)  # Then there is nothing left to interrupt.
        signal.signal(signal.SIGINT, previous)
        sys.unraisablehook = report_unraisable
