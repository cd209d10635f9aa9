"""A requirement, as the plant passes it to the monitor and a recording holds it.

A step or a reaction is a limit on a path that no summary has. So a monitor that knows of neither finds it not met.
"""

from typing import Literal

from coldloop._base.arrays import NEVER
from coldloop.adc.table import Data

StepFigure = Literal["overshoot_percent", "rise_time_s", "settling_time_s", "steady_error", "peak_error"]
#: A shorter response decides nothing.
FEWEST_STEP_TICKS = 10


class Step(Data):
    """The response of a column to whatever happens at ``start_s``."""

    signal: str
    start_s: float
    #: The first time that is no longer part of it. Without one, when a level target next moves, or the run ends.
    end_s: float | None = None
    #: Where the signal should go: a number, or a column.
    target: float | str | None = None
    #: Whether overshoot, rise and settling are measured against the target, or against where the signal comes to rest.
    relative_to: Literal["target", "final"] = "target"
    #: How near counts as settled: in the signal's unit, or else as a share of the step.
    band: float | None = None
    band_percent: float = 2.0
    #: Unless this is false, it is not met if nothing happened at ``start_s``.
    must_fire: bool | None = None
    answered_only: bool | None = None


class Condition(Data):
    """True at a tick where a column, less another if one is named, is within limits that are both inclusive."""

    signal: str
    minus: str | None = None
    min: float | None = None
    max: float | None = None
    #: Whether it is true beyond the limits instead.
    outside: bool | None = None


class Reaction(Data):
    """Each tick of one condition is followed by another. Its figure is the longest wait for that."""

    whenever: Condition
    then: Condition
    #: How long ``then`` must stay true to count.
    for_s: float = 0.0
    #: When ``whenever`` is looked for.
    start_s: float = 0.0
    end_s: float | None = None
    #: Whether only the ticks count at which ``whenever`` becomes true.
    edge: bool = False
    must_fire: bool = True
    answered_only: bool | None = None


class StepWindow(Data):
    """A window as the rig checks it between the ticks. Its steps and its limits are inclusive."""

    signal: str
    minus: str | None
    first_step: int
    last_step: int
    min: float | None
    max: float | None


class Requirement(Data):
    """Limits, both inclusive, on the figure at a dotted path of the summary; or, under any name, on a signal."""

    path: str
    min: float | None = None
    max: float | None = None
    #: A column, less another if one is named, at every tick from the start to the end.
    signal: str | None = None
    minus: str | None = None
    start_s: float | None = None
    end_s: float | None = None
    #: Whether to pass over the ticks whose answer never came. Without it, a blank breaks the limit.
    answered_only: bool | None = None
    #: Whether the user never wrote it. It then applies only to a run that lasts until its figures begin to count.
    implied: bool | None = None
    #: With one of these, ``max`` limits its figure. A step's is the last part of the path.
    step: Step | None = None
    reaction: Reaction | None = None

    def in_steps(self, step_ns: int) -> StepWindow:
        """For a window: the same, by the numbers of the plant's steps."""
        first_step = -(-round((self.start_s or 0) * 1e9) // step_ns)
        last_step = NEVER if self.end_s is None else round(self.end_s * 1e9) // step_ns
        limits = self.model_dump(include={"signal", "minus", "min", "max"})
        return StepWindow(first_step=first_step, last_step=last_step, **limits)

    @property
    def columns(self) -> list[str]:
        """The columns that it names. A limit on a figure of the summary names none."""
        names: tuple[object, ...] = self.signal, self.minus
        if self.step:
            names = self.step.signal, self.step.target
        elif self.reaction:
            names = tuple(name for c in (self.reaction.whenever, self.reaction.then) for name in (c.signal, c.minus))
        return [name for name in names if name and isinstance(name, str)]

    @property
    def limited_columns(self) -> list[str]:
        """Those whose values it limits. The others only say when, or to where."""
        then = self.reaction.then if self.reaction else self
        return [self.step.signal] if self.step else [name for name in (then.signal, then.minus) if name]
