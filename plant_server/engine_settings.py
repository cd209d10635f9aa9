"""What the built-in engine is built from."""

from typing import Literal

from coldloop.plant_server.plan import PlantSettings


class EngineSettings(PlantSettings):
    """A scenario's ``[plant]`` table for the engine."""

    integrator: Literal["rk4", "euler"]
    reaction_heat: Literal["regrouped", "printed"]
    ambient_c: float
    load_nm: float
    inertia_kg_m2: float
    #: By loop.
    phi: dict[str, float]
