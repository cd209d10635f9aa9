"""The bodies of the frames that open and close a run."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, FiniteFloat, SerializeAsAny, model_validator

from coldloop.adc.table import MASK_BITS, MAX_EXTRAS, Data, Quantity, Settings, SignalTable, Sparse
from coldloop.protocol.requirement import Requirement

#: The oldest version that this coldloop speaks, and the newest.
PROTOCOL_VERSION, NEWEST_PROTOCOL = 1, 2
MAX_REFERENCE_POINTS = 200_000
#: A command may be stamped for up to this many ticks after its own, and may cover this many ticks.
MAX_START_TICKS, MAX_HORIZON = 32, 16
#: How far back a command tells which ticks the ECU computed: as many bits as a recorded number holds.
HISTORY_TICKS = 52
#: In a header's plan, the key of what each actuator had before its first command.
INITIAL_INPUTS = "initial_inputs"

#: A setting of a user's controller, or a parameter of a user's plant.
Value = bool | int | float | str | list[Any]
Mode = Literal["realtime", "lockstep", "offline"]
#: What carries a tick's frames.
Transport = Literal["zeromq", "udp"]
#: A column's role. Exports list columns in this order.
Role = Literal[
    "time", "output", "reference", "command", "delay", "detail", "diagnostic", "setting", "fault", "wire", "timing"
]
#: The columns that only a real-time run has, in their order.
TIMING_COLUMNS = (
    *("jitter_us", "catch_up_us", "loop_latency_us", "plant_step_us", "plant_encode_us", "wire_us"),
    *("ecu_decode_us", "control_law_us", "ecu_encode_us", "apply_us"),
)
#: What every reason says of a model that has ended by itself.
ENDED = "ended its simulation"
#: The diagnostic of an FMU or generated C that is 1 once that controller has ended its own simulation.
CONTROLLER_ENDED = "controller_ended"
#: The diagnostics in which a board reports each step's count, and its stack's high-water mark.
CYCLES, STACK_BYTES = "target_cycles", "target_stack_bytes"

#: For text from a user's code or a file's name, where Python may have put surrogates that UTF-8 cannot hold.
_AS_UTF_8 = BeforeValidator(lambda text: text.encode(errors="replace").decode() if isinstance(text, str) else text)


class Reference(Quantity):
    """A trajectory for one sensor to follow: straight between its points and level beyond them.

    With no sensor, it is a stimulus. An ECU is then told only its first point, and gets its value with each frame.
    """

    sensor: str
    times_s: Annotated[tuple[FiniteFloat, ...], Field(min_length=1, max_length=MAX_REFERENCE_POINTS)]
    values: tuple[FiniteFloat, ...]

    @property
    def key(self) -> str:
        """What a controller calls it."""
        return self.sensor or self.name

    @property
    def first_value(self) -> float:
        """Its value as the run begins."""
        return float(np.interp(0.0, self.times_s, self.values))

    @model_validator(mode="after")
    def _is_a_function_of_time(self) -> Self:
        if len(self.values) != len(self.times_s) or any(b <= a for a, b in pairwise(self.times_s)):
            raise ValueError(f"{self.name}: needs one value for each of its rising times")
        return self


class ControllerSettings(Settings):
    """Which controller the scenario asks for: a built-in one, or ``own``. A built-in one has further keys."""

    kind: str = ""
    #: The scenario's ``[controller.settings]``, for a user's controller.
    settings: dict[str, Value] = Field(default_factory=dict)


class Setup(Data, Sparse):
    """WELCOME: all that an ECU needs to know."""

    optional_keys = ("transport",)

    protocol: int = PROTOCOL_VERSION
    mode: Mode
    tick_ns: Annotated[int, Field(gt=0)]
    step_ns: Annotated[int, Field(gt=0)]
    ticks: Annotated[int, Field(gt=0)]
    timeout_s: Annotated[FiniteFloat, Field(gt=0)]
    #: In real time, a frame that is this late is dropped.
    max_age_ns: Annotated[int, Field(gt=0)]
    signals: SignalTable
    references: tuple[Reference, ...]
    controller: SerializeAsAny[ControllerSettings]
    #: In WELCOME, the one that is asked for. In a header, the one that carries the run.
    transport: Transport = "zeromq"

    @property
    def last_tick_s(self) -> float:
        """The time of the run's last sample."""
        return (self.ticks - 1) * self.tick_ns / 1e9


class Tunable(Quantity):
    """A setting that may be changed while the loop runs, with its first value and its limits."""

    value: FiniteFloat
    low: FiniteFloat
    high: FiniteFloat
    integer: bool = False


class EcuInfo(Data):
    """READY: who the ECU is, and what it reports with each command."""

    name: Annotated[str, Field(max_length=200), _AS_UTF_8]
    diagnostics: Annotated[tuple[Quantity, ...], Field(max_length=MAX_EXTRAS)] = ()
    tunables: Annotated[tuple[Tunable, ...], Field(max_length=MAX_EXTRAS)] = ()
    #: How many ticks each command has values for.
    horizon: Annotated[int, Field(ge=1, le=MAX_HORIZON)] = 1
    #: Which form of a built-in law it runs. An ECU that knows of no forms runs the first, whatever it is asked for.
    form: Annotated[int, Field(ge=1)] = 1
    host: dict[str, str] = Field(default_factory=dict)

    def is_like(self, other: "EcuInfo") -> bool:
        """Whether the two have frames and columns of the same shape, and the same form of their law."""
        return all(getattr(self, key) == getattr(other, key) for key in ("diagnostics", "tunables", "horizon", "form"))


class DatagramWish(Data):
    """What an ECU that has a UDP link says of it."""

    #: Drawn afresh by each ECU for each run, so that no two are given the same keys.
    attempt: Annotated[int, Field(ge=0, lt=2**63)]
    #: Why it cannot use that link after all, to follow the words "the ECU".
    problem: Annotated[str, Field(max_length=1000)] = ""


class Ready(EcuInfo, Sparse):
    """READY as it travels. Only the `EcuInfo` is recorded."""

    optional_keys = ("datagrams",)

    datagrams: DatagramWish | None = None

    def info(self) -> EcuInfo:
        """Return it without the rest."""
        return EcuInfo(**{key: getattr(self, key) for key in EcuInfo.model_fields})


class Offer(Data):
    """OFFER: the keys of one ECU's datagrams, and how long a KNOCK must be."""

    attempt: int
    key_to_ecu: Annotated[bytes, Field(min_length=32, max_length=32, repr=False)]
    key_to_plant: Annotated[bytes, Field(min_length=32, max_length=32, repr=False)]
    size: Annotated[int, Field(ge=0, le=65_536)]


def word_names(signals: Sequence[Quantity], horizon: int = 1) -> list[str]:
    """The columns that hold a frame's words."""
    return [f"{signal.name}_word{f'_{ahead}' if ahead else ''}" for ahead in range(horizon) for signal in signals]


def mask_names(group: str, signals: Sequence[Quantity]) -> list[str]:
    """The columns that mark which of the ``sensors`` or the ``actuators`` were saturated."""
    return [f"{group}_saturated{f'_{first}' * bool(first)}" for first in range(0, len(signals) or 1, MASK_BITS)]


class Column(Quantity):
    """One value of a tick's row."""

    role: Role
    integer: bool = False


class Metric(Data):
    """A figure of the summary, and how a column gives it."""

    path: str
    column: str
    kind: Literal["final", "mean_abs_error", "first_time_at_least"]
    reference: str | None = None
    threshold: float | None = None
    label: str
    unit: str = ""
    #: What a requirement given as a bare number means.
    better: Literal["lower", "higher"] | None = "lower"

    @property
    def further_paths(self) -> list[str]:
        """For a mean error, those of the RMS and the peak error beside it."""
        return [f"{self.path.rpartition('.')[0]}.{name}" for name in ("rms_error", "peak_error") if self.reference]


def targets_of(metrics: Sequence[Metric]) -> dict[str, str]:
    """By the column of each sensor or output that has a reference, that of its reference."""
    return {metric.column: metric.reference for metric in metrics if metric.reference}


class EvaluationSpec(Data):
    """What the scenario asks of the monitor. The plant passes it on unread."""

    name: str
    scenario: dict[str, Any]
    settle_s: float
    metrics: tuple[Metric, ...]
    requirements: tuple[Requirement, ...]
    notes: tuple[str, ...] = ()
    #: What to tell the user if commands turn out to be late or lost.
    slow_link_advice: str = ""


class Header(Data):
    """HEADER: all that a monitor needs to record and judge a run."""

    setup: Setup
    brief: EvaluationSpec
    #: The rest of what the plant was told, for a replay.
    plan: dict[str, Any]
    columns: tuple[Column, ...]
    #: What a CHANGE may set, each named after its column: references' offsets, stimuli, tunables and faults' switches.
    knobs: tuple[Tunable, ...]
    ecu: EcuInfo
    plant_host: dict[str, str]
    started_unix_ns: int
    #: The plant's recorded parameters, each named after its column, with its own name as the label.
    #: A row has a parameter only where that is not at its first value.
    parameters: tuple[Tunable, ...] = ()

    @property
    def stimuli(self) -> list[str]:
        """Their columns: the ECU's, and then the plant's."""
        for_the_ecu = (reference.name for reference in self.setup.references if not reference.sensor)
        return [*for_the_ecu, *(stimulus["name"] for stimulus in self.plan.get("stimuli", ()))]


class Change(Data):
    """CHANGE: new values for tunables, to be taken all together or not at all."""

    #: NaN gives a stimulus back to its scenario.
    values: Annotated[dict[str, float], Field(min_length=1, max_length=128)]


class Changed(Data):
    """CHANGED: the first tick with the new values, or why they were refused."""

    tick: int | None = None
    refusal: str = ""


class Ending(Data, Sparse):
    """END: how the run ended."""

    optional_keys = ("stolen_share",)

    completed: bool
    reason: Annotated[str, Field(max_length=2000), _AS_UTF_8] = ""
    #: How many ticks the plant sampled.
    ticks: int = 0
    #: Frames that the plant did not act on, by cause.
    dropped: dict[str, int] = Field(default_factory=dict)
    #: Whether the plant's own model ended a completed run, perhaps before its last tick. The reason says when.
    by_model: bool = False
    #: Likewise, whether a script ended it.
    by_script: bool = False
    #: In real time, the share of the run for which a hypervisor took the plant's core away, if its system tells.
    stolen_share: Annotated[float, Field(ge=0, le=1)] | None = None


class Refusal(Data):
    """REFUSE: why the plant will not serve this peer."""

    protocol: int = PROTOCOL_VERSION
    cause: str
    reason: str
