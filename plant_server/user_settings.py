"""What a user's plant is built from."""

from collections.abc import Iterable, Mapping

from coldloop._base.names import elements_last
from coldloop._models.exported.settings import PlantRequest, PlantSignal, SolverOptions
from coldloop.adc.table import Sparse
from coldloop.plant_server.plan import PlantSettings
from coldloop.protocol.messages import Value


class UserPlantSettings(PlantSettings, Sparse):
    """A scenario's ``[plant]`` table for a user's model."""

    optional_keys = ("options",)

    model: str
    sensors: dict[str, PlantSignal]
    actuators: dict[str, PlantSignal]
    outputs: dict[str, PlantSignal]
    parameters: dict[str, Value]
    #: Whether a constructor gets the parameters that it takes. A recording without this key was made without.
    to_constructor: bool = False
    #: A recording without this key was made from time 0, and with no conversion of units.
    options: SolverOptions | None = None

    def request(
        self, stepped: Iterable[str], step_ns: int, steps: int, stimuli: Mapping[str, float] | None = None
    ) -> PlantRequest:
        """Return what the model is asked for, in a run of so many steps. ``stimuli`` has the first value of each."""
        firsts = {n: bool(v) if isinstance(self.parameters.get(n), bool) else v for n, v in (stimuli or {}).items()}
        parameters = elements_last({n: v for n, v in self.parameters.items() if n not in firsts} | firsts)
        signals, stepped = (self.sensors, self.actuators, self.outputs), tuple(dict.fromkeys([*stepped, *firsts]))
        return PlantRequest(*signals, parameters, stepped, self.options, step_ns / 1e9, steps, tuple(firsts))
