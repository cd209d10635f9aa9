"""What the built-in controllers are built from."""

from adc.table import Data
from protocol.messages import ControllerSettings


class Excitation(Data):
    """An actuator's two levels, and how long each is held."""

    centre: float
    amplitude: float
    hold_s: float


class ExciteSettings(ControllerSettings):
    """For ``excite``."""

    #: By actuator.
    excite: dict[str, Excitation]
    seed: int


class DsmcSettings(ControllerSettings):
    """For the sliding mode controllers. Each table is by loop."""

    adaptive: bool
    phi0: dict[str, float]
    beta: dict[str, float]
    rho: dict[str, float]
