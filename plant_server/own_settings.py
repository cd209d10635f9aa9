"""What a user's plant is built from."""

from adc.table import Settings
from plant_server.plan import PlantSettings


class OwnSignal(Settings):
    """``variable`` is the model's own name for it, if that differs. Only an actuator has an ``initial`` value."""

    unit: str = ""
    variable: str | None = None
    initial: float = 0.0


class OwnPlantSettings(PlantSettings):
    """A scenario's ``[plant]`` table for a user's model."""

    model: str
    sensors: dict[str, OwnSignal]
    actuators: dict[str, OwnSignal]
    outputs: dict[str, OwnSignal]
    parameters: dict[str, float]
    #: Whether a constructor gets the parameters that it takes. A recording without this key was made without.
    to_constructor: bool = False
