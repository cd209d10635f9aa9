"""Everything that the plant process is told about a run."""

from typing import Literal

from pydantic import SerializeAsAny

from coldloop.adc.table import Data, Settings, Sparse
from coldloop.protocol.messages import EcuInfo, EvaluationSpec, Reference, Setup
from coldloop.protocol.requirement import StepWindow

FaultKind = Literal[
    "delay",
    "jitter",
    "loss",
    "burst",
    "duplicate",
    "reorder",
    "outage",
    "noise",
    "offset",
    "gain",
    "stuck",
    "dropout",
    "step",
    "lag",
    "dead_time",
    "rate_limit",
    "backlash",
]
LatePolicy = Literal["hold", "safe", "abort"]


class Fault(Data):
    """One fault, in force from its first tick up to its end tick unless it is switched."""

    name: str
    kind: FaultKind
    first_tick: int
    end_tick: int
    #: A link fault's direction (both, sensors or commands), a signal's name, or a plant parameter's.
    target: str
    #: In the signal's or parameter's unit, or that per second for a rate limit. In nanoseconds for a delay or a dead
    #: time, in seconds for a lag, and in ticks for a burst.
    amount: float | None = None
    probability: float = 1.0


class Stimulus(Reference):
    """The course of one of the plant's parameters or spare inputs. Its label is the scenario's name for it."""

    #: As the plant calls it.
    parameter: str
    #: What a script may set it to.
    low: float
    high: float
    is_whole: bool


class PlantSettings(Settings):
    """What a plant model is built from."""

    step_s: float

    @property
    def user_model(self) -> str | None:
        """The user's model, if it is one."""
        return getattr(self, "model", None)


class Plan(Data, Sparse):
    """A validated scenario, in the harness's terms. A recording holds it, and so can be replayed."""

    optional_keys = ("references", "stimuli", "windows")

    setup: Setup
    brief: EvaluationSpec
    seed: int
    faults: tuple[Fault, ...]
    #: Outside real time, a command takes effect this many steps after its sample, plus any injected delay.
    command_delay_steps: int
    late_policy: LatePolicy
    late_limit_ticks: int
    #: By actuator. One that is not named goes to the value that it had at the start.
    safe_outputs: dict[str, float]
    plant: SerializeAsAny[PlantSettings]
    #: Whether a script steers the run. It may then set the plant's parameters, so the rows record what it sets.
    is_scripted: bool = False
    #: Those of recorded outputs, which the ECU does not see.
    references: tuple[Reference, ...] = ()
    stimuli: tuple[Stimulus, ...] = ()
    windows: tuple[StepWindow, ...] = ()

    @property
    def profiles(self) -> tuple[Reference, ...]:
        """Every reference and stimulus, the ECU's first."""
        return (*self.setup.references, *self.references, *self.stimuli)

    def answer_window_ticks(self) -> int:
        """For how many ticks after its own a command may still take effect."""
        delays = (fault.amount or 0 for fault in self.faults if fault.kind in ("delay", "jitter", "reorder"))
        return (self.max_age_ns + int(sum(delays))) // self.setup.tick_ns + 2

    @property
    def max_age_ns(self) -> int:
        """How late a command may arrive, before any injected delay."""
        declared_ns = max(self.command_delay_steps - 1, 0) * self.setup.step_ns
        return self.setup.max_age_ns if self.setup.mode == "realtime" else declared_ns

    def over_zeromq(self, problem: str) -> "Plan":
        """The plan to record if UDP was asked for, but cannot be had. The scenario in it still says what was asked."""
        note = f"The ticks went over ZeroMQ, not UDP as link.transport asks: {problem}."
        return self.with_notes(note).model_copy(update={"setup": self.setup.model_copy(update={"transport": "zeromq"})})

    def with_notes(self, *notes: str) -> "Plan":
        """The plan with more for its summary to say."""
        if not notes:
            return self
        return self.model_copy(update={"brief": self.brief.model_copy(update={"notes": (*self.brief.notes, *notes)})})

    def as_run_by(self, ecu: EcuInfo) -> "Plan":
        """The plan to record: with the form of the built-in law that this ECU runs, whichever was asked for."""
        asked, brief = self.setup.controller, self.brief
        if ecu.name != asked.kind or (form := getattr(asked, "form", ecu.form)) == ecu.form:
            return self
        note = (
            f"The ECU ran form {ecu.form} of {ecu.name}, though the scenario asked for form {form}. "
            "Install the plant's version of coldloop there."
        )
        scenario = brief.scenario | {"controller": brief.scenario["controller"] | {"form": ecu.form}}
        setup = self.setup.model_copy(update={"controller": asked.model_copy(update={"form": ecu.form})})
        brief = brief.model_copy(update={"scenario": scenario, "notes": (*brief.notes, note)})
        return self.model_copy(update={"setup": setup, "brief": brief})
