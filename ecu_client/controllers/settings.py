"""What the built-in controllers are built from."""

from adc.table import Data
from protocol.messages import ControllerSettings

#: The forms of the sliding mode laws. docs/model.md says how they differ. Recordings of the first must still replay.
FIRST_FORM, LATEST_FORM = 1, 2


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

    #: A plant or a recording that knows of no forms means the first.
    form: int = FIRST_FORM
    adaptive: bool
    phi0: dict[str, float]
    beta: dict[str, float]
    rho: dict[str, float]
