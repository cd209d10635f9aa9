"""Turn Ctrl-C and SIGTERM into a flag, so that a loop stops between ticks and says goodbye."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Stop:
    """Whether somebody has asked this process to stop."""

    requested: bool = False
    #: Whether a request also raises KeyboardInterrupt, which breaks off a wait that cannot look at the flag.
    breaks_in: bool = False


@contextmanager
def stop_on_signals() -> Iterator[Stop]:
    """Yield a flag that SIGINT, SIGTERM and SIGHUP raise. Only the main thread receives signals."""
    stop = Stop()

    def request(*_: object) -> None:
        stop.requested = True
        if stop.breaks_in:
            raise KeyboardInterrupt

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, request) for number in numbers if in_main_thread}
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
