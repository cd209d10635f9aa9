"""A run that a script steers."""

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path
from types import TracebackType
from typing import Self

from coldloop._api.changes import values_by_position
from coldloop._api.conditions import Condition, Settling, holds
from coldloop._api.readings import Now, Rows
from coldloop._api.recording import Recording, load
from coldloop._api.script_channel import Over, ScriptChannel
from coldloop._api.timeouts import WaitTimeout, condition_in_words, signals_in_words
from coldloop._base.errors import InputError, RunAborted
from coldloop._scenario.tables import nanoseconds
from coldloop.plant_server.script.messages import ScheduledChange

_LONGEST_S = 1e9


class ScriptedRun:
    """A run that is going on. Get one from `start`, best in a ``with`` block, which ends it.

    Offline and in lockstep it moves only during a wait. In real time it never waits for the script. All times are the
    plant's, in seconds. ``run["level"]`` is a column's value at the last tick that has been run.

    Attributes
    ----------
    folder
        The run folder.
    """

    def __init__(self, line: ScriptChannel) -> None:
        self._line, self._rows, self._tick_ns = line, Rows(line.shared, line.layout, line.setup), line.setup.tick_ns
        self.folder: Path = line.folder
        #: The time that the script has asked for, which may lie between ticks.
        self._asked_ns = 0
        #: The latest tick for which a change was scheduled, and the file and line that asked for it.
        self._last_scheduled = -1, "", 0
        self._recording: Recording | None = None

    @property
    def time_s(self) -> float:
        """The time of the next tick, at which a change that is made now takes effect."""
        return self._seconds(self._next_tick())

    @property
    def recording(self) -> Recording:
        """The run as `load` gives it, once it has ended."""
        if self._recording is None:
            raise InputError("The run has not been ended. Leave its with block first, or call finish() or stop().")
        return self._recording

    def __getitem__(self, name: str) -> float:
        return self._rows.value(self._rows.index_of(name), self._line.readable_ticks() - 1)

    def wait(self, duration_s: float | None = None, *, until_s: float | None = None) -> None:
        """Let the run go on for a time, or until one. Raise `WaitTimeout` if it ends first."""
        __tracebackhide__ = True
        if (duration_s is None) == (until_s is None):
            raise InputError("Give wait either a duration or until_s.")
        next_tick = self._next_tick()
        if until_s is not None:
            asked_ns = _span_ns("until_s", until_s)
            if self._tick_at(asked_ns) < next_tick:
                raise InputError(f"until_s = {until_s:g} has passed: the run is at {self._seconds(next_tick):g} s.")
        else:  # Waits that are no whole number of ticks still add up.
            is_on_time = self._tick_at(self._asked_ns) == next_tick
            asked_ns = (self._asked_ns if is_on_time else next_tick * self._tick_ns) + _span_ns("A wait", duration_s)
        if not self._line.reach(self._tick_at(asked_ns)):
            raise WaitTimeout(f"Waited until {asked_ns / 1e9:g} s, but {self._why_over()}")
        self._asked_ns = asked_ns

    def wait_until(self, condition: Condition, timeout_s: float | None = None) -> float:
        """Run until a condition holds, and return the time of the first tick at which it does.

        It is tried at every tick from now on, with that tick's columns: ``lambda now: now["level"] < 0.95``.
        Raise `WaitTimeout` if the timeout passes or the run ends first.
        """
        __tracebackhide__ = True
        if not callable(condition):
            raise InputError(f'A condition is a function, such as lambda now: now["level"] < 1, not {condition!r}.')
        return self._seconds(self._first_tick_with(condition, timeout_s, lambda: condition_in_words(condition)))

    def wait_settled(
        self, signal: str, *, within: float, for_s: float, at: float | str | None = None, timeout_s: float | None = None
    ) -> float:
        """Run until a signal has stayed in a band for a time, and return the time at which that stay began.

        Parameters
        ----------
        signal
            A column.
        within
            Half the band's width, in the signal's unit.
        for_s
            How long it must stay there.
        at
            The band's middle: a number or a column. Without one, the signal's reference; or if it has none, any value.
        timeout_s
            How long to wait in all, the stay included. Without one, to the end of the run.
        """
        __tracebackhide__ = True
        signal = self._rows.name_of[self._rows.index_of(signal)]
        if at is None:
            at = self._line.targets.get(signal)
        if not (isinstance(within, Real) and within >= 0 and isinstance(at, str | Real | None)):
            raise InputError("within must be a number from 0 up, and at a number or a column's name.")
        stay_ticks = self._tick_at(_span_ns("for_s", for_s))
        if timeout_s is not None and self._tick_at(_span_ns("timeout_s", timeout_s)) <= stay_ticks:
            raise InputError(f"timeout_s includes the stay, so it must be over for_s ({for_s:g} s).")
        middle = "one value" if at is None else at
        words = f"{signal} to stay within {within:g} of {middle} for {for_s:g} s"
        has_settled = Settling(self._rows, signal, at, within, stay_ticks)
        return self._seconds(self._first_tick_with(has_settled, timeout_s, lambda: words) - stay_ticks)

    def set(self, changes: Mapping[str, object], *, at_s: float | None = None) -> float:
        """Make changes, all at one tick, and return that tick's time.

        Parameters
        ----------
        changes
            Values by name: a controller's tunable, a reference's offset such as ``"level_ref_offset"``, a plant's
            parameter, or a fault's switch such as ``"fault_leak"``, which takes ``"on"``, ``"off"`` or ``"auto"``.
            A stimulus keeps its new value until it is set to ``"auto"``.
        at_s
            Schedule them for the first tick from this time on. Without it, they take effect at the next tick.

        Raises
        ------
        InputError
            If any is refused, or the time has passed. Then none is made.
        """
        __tracebackhide__ = True
        return self._schedule(changes, at_s, 0)

    def ramp(self, changes: Mapping[str, object], over_s: float, *, at_s: float | None = None) -> float:
        """As `set`, but each value moves in a straight line from where it is, and arrives after ``over_s``.

        It returns at once, with the time at which the ramp begins. A later change of the same name ends the ramp.
        """
        __tracebackhide__ = True
        return self._schedule(changes, at_s, self._tick_at(_span_ns("over_s", over_s)))

    def finish(self) -> Recording:
        """Let the run go on to its end, and return its recording."""
        self._line.reach(self._line.setup.ticks)
        return self.stop()

    def stop(self) -> Recording:
        """End the run now, unless it has ended, and return its recording. It is judged as a run of this length."""
        return self._end("")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: TracebackType | None) -> None:
        if error is None:
            self.stop()
            return
        with suppress(InputError, RunAborted):  # The script's own error says more.
            message = str(error).partition("\n")[0][:500]
            self._end(f"the script raised {type(error).__name__}: {message}".removesuffix(": ").removesuffix("."))

    def __repr__(self) -> str:
        state = f"at {self.time_s:g} s" if self._recording is None else self._recording.summary["status"]
        return f"<ScriptedRun {self.folder}: {state}>"

    def _end(self, failure: str) -> Recording:
        if self._recording is None:
            self._line.close(failure)
            self._recording = load(self.folder)
            scheduled_tick, file, line = self._last_scheduled
            if not failure and scheduled_tick >= (ticks := self._line.readable_ticks()):
                end_s, change_s = self._seconds(ticks), self._seconds(scheduled_tick)
                unmade = f"The run ended at {end_s:g} s, so its change at {change_s:g} s was never made. Wait longer."
                warnings.warn_explicit(unmade, UserWarning, file, line)
        return self._recording

    def _seconds(self, tick: int) -> float:
        return tick * self._tick_ns / 1e9

    def _tick_at(self, time_ns: int) -> int:
        """The first tick from a time on, as for a fault's start."""
        return -(-time_ns // self._tick_ns)

    def _next_tick(self) -> int:
        """In real time, a change may have landed beyond the ticks that can be read yet."""
        return max(self._line.readable_ticks(), self._tick_at(self._asked_ns))

    def _first_tick_with(self, condition: Condition, timeout_s: float | None, words: Callable[[], str]) -> int:
        __tracebackhide__ = True
        first, read = self._next_tick(), dict[int, None]()
        timeout_ns = _span_ns("timeout_s", _LONGEST_S if timeout_s is None else timeout_s)
        end, tried, has_answered = first + max(self._tick_at(timeout_ns), 1), first, False
        while tried < end and self._line.reach(tried + 1):
            if (result := condition(Now(self._rows, tried, read))) is not False and holds(result):
                return tried
            tried, has_answered = tried + 1, has_answered or result is not None
        what = f"Waited from {self._seconds(first):g} s to {self._seconds(tried):g} s for {words()}"
        signals = signals_in_words(self._rows, read, first, tried)
        if tried > first and not has_answered:
            signals += " The condition returned None at every tick."
        outcome = "in vain." if tried == end else f"but {self._why_over(f' It waited for {words()}. {signals}')}"
        raise WaitTimeout(f"{what}, {outcome} {signals}".strip())

    def _why_over(self, context: str = "") -> str:
        """Say how the run ended; or raise `RunAborted`, if it did so badly."""
        __tracebackhide__ = True
        summary = self.stop().summary
        if summary["status"] == "aborted":
            raise RunAborted(f"The run was aborted: {summary['reason']}.{context}")
        ticks, planned = self._line.readable_ticks(), self._line.setup.ticks
        why = "Raise run.duration_s." if ticks == planned else f"Its reason: {summary['reason']}."
        return f"the run ended at {self._seconds(ticks):g} s. {why}"

    def _schedule(self, changes: Mapping[str, object], at_s: float | None, ramp_ticks: int) -> float:
        __tracebackhide__ = True
        values = values_by_position(self._line.layout, changes, ramp_ticks > 0)
        tick = None if at_s is None else self._tick_at(_span_ns("at_s", at_s))
        try:
            answer: int | str = self._line.ask(ScheduledChange(values, tick, ramp_ticks))
        except Over:
            answer = ""
        if isinstance(answer, str):
            raise InputError(answer or f"No change can be made, because {self._why_over()}")
        caller = sys._getframe(2)
        self._last_scheduled = max(self._last_scheduled, (answer, caller.f_code.co_filename, caller.f_lineno))
        if answer + ramp_ticks > (ticks := self._line.setup.ticks):
            end_s, arrives_s = self._seconds(ticks), self._seconds(answer + ramp_ticks)
            unmade = f"The run ends at {end_s:g} s, so this ramp never arrives, at {arrives_s:g} s."
            warnings.warn(f"{unmade} Shorten it, or raise run.duration_s.", stacklevel=3)
        if tick is None and answer > self._tick_at(self._asked_ns):
            self._asked_ns = answer * self._tick_ns
        return self._seconds(answer)


def _span_ns(name: str, seconds: object) -> int:
    __tracebackhide__ = True
    if not isinstance(seconds, Real) or isinstance(seconds, bool) or math.isnan(seconds) or seconds < 0:
        raise InputError(f"{name} must be a number of seconds from 0 up, not {repr(seconds)[:60]}.")
    return nanoseconds(min(float(seconds), _LONGEST_S))
