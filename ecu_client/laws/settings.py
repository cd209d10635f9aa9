"""What the built-in controllers are built from."""

from coldloop.adc.table import Data
from coldloop.protocol.messages import ControllerSettings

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


class ObserverSettings(Data):
    """What the observer assumes of the installation."""

    air_cmd_lag_s: float
    air_mass_lag_s: float
    afr_lag_s: float
    afr_dead_time_s: float
    exhaust_temp_lag_s: float
    #: By sensor, the standard deviation of its noise.
    sigma: dict[str, float]
    #: By loop, the standard deviation of the change of φ in one second.
    phi_walk: dict[str, float]


class ObservingSettings(DsmcSettings):
    """For ``dsmc2-obs``."""

    observer: ObserverSettings
