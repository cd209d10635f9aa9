"""What a scenario says about an exported model, in the form that travels to its process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from coldloop.adc.table import Data, Settings, SignalType, Sparse
from coldloop.protocol.messages import ControllerSettings, Value

Interface = Literal["co-simulation", "model-exchange"]


class SolverOptions(Data):
    """How to run it. What is None is left to the model. docs/exported-models.md explains each key."""

    interface: Interface | None = None
    start_s: float | None = None
    stop_s: float | None = None
    tolerance: float | None = None
    #: Its own sample time, in place of what it declares.
    model_step_s: float | None = None
    log_all: bool | None = None


class PlantSignal(Settings, Sparse):
    """``variable`` is the model's own name for it, if that differs. Only an actuator has an ``initial`` value."""

    optional_keys = ("type", "is_enumeration", "scale", "offset")

    unit: str = ""
    variable: str | None = None
    initial: float = 0.0
    type: SignalType | None = None
    #: Whether an integer's values are only codes, so that none is near another.
    is_enumeration: bool = False
    #: The signal is the variable times the scale, plus the offset.
    scale: float | None = None
    offset: float | None = None


class Connection(Data):
    """A controller's variable, and the signal or constant that it is connected to."""

    variable: str
    signal: str | None = None
    constant: Value | None = None
    scale: float | None = None
    offset: float | None = None


class WiredSettings(ControllerSettings, Sparse):
    """A scenario's ``[controller]`` table for a user's controller."""

    optional_keys = ("inputs", "outputs", "options")

    inputs: tuple[Connection, ...] = ()
    outputs: tuple[Connection, ...] = ()
    options: SolverOptions = SolverOptions()


@dataclass(frozen=True)
class PlantRequest:
    """What a scenario wants of its plant."""

    sensors: Mapping[str, PlantSignal]
    actuators: Mapping[str, PlantSignal]
    outputs: Mapping[str, PlantSignal]
    parameters: Mapping[str, Value]
    #: The parameters that faults step or stimuli drive.
    stepped: Sequence[str]
    #: None in a recording that was made from time 0, and with no conversion of units.
    options: SolverOptions | None
    step_s: float
    steps: int
    #: Those that stimuli drive.
    stimulated: Sequence[str] = ()

    def key_of(self, parameter: str) -> str:
        """Where the scenario gives a parameter its first value."""
        return f"stimulus.{parameter}" if parameter in self.stimulated else f"plant.parameters.{parameter}"
