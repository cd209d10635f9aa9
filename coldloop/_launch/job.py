"""A run that is ready to start, in any process."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from ecu_client.choice import build_controller
from loop_base.errors import InputError
from plant_server.engine_settings import EngineSettings
from plant_server.own_settings import OwnPlantSettings
from plant_server.plan import Plan
from plant_server.script.messages import Descriptors

if TYPE_CHECKING:
    from ecu_client.controller import Controller
    from plant_server.plant import Plant

#: No peer is kept waiting offline, so a model gets longer than ``link.timeout_s``, unless the scenario sets that.
OFFLINE_PATIENCE_S = 30.0


@dataclass(frozen=True)
class Job:
    """A plan, with what only this host is told: the user's own controller, and what to warn the user of."""

    plan: Plan
    controller: str | None = None
    #: Offline, for how long a user's model may stay in one call.
    patience_s: float = OFFLINE_PATIENCE_S
    #: A sentence for each limit that no run could meet.
    unmeetable: tuple[str, ...] = ()
    #: A sentence for each thing that only the run can show.
    open_questions: tuple[str, ...] = ()
    #: The line to a script that steers the run. The plant's process inherits it.
    script: Descriptors | None = None

    @property
    def own_plant(self) -> str | None:
        """The user's own plant, if there is one."""
        return self.plan.plant.own_model

    @property
    def own_models(self) -> dict[str, str]:
        """What the user brings, by side."""
        return {side: spec for side, spec in (("plant", self.own_plant), ("controller", self.controller)) if spec}

    def require_controller(self, how: str = "--controller FILE") -> None:
        """Refuse now if an ECU on this host would have no controller to run."""
        if self.controller is None and self.plan.setup.controller.kind == "own":
            raise InputError(f"This scenario has no built-in controller. Give yours with {how}.")

    def build_plant(self) -> "Plant":
        """Compile the plant model and put it in its first state."""
        if self.own_plant:
            from plant_server.own_plant import own_plant

            return own_plant(self.plan.plant.read_as(OwnPlantSettings), self.plan)
        from plant_server.engine import engine_plant

        return engine_plant(self.plan.plant.read_as(EngineSettings), self.plan)

    def build_controller(self) -> "Controller":
        """Compile the controller and put it in its first state."""
        return build_controller(self.controller, self.plan.setup)

    def compile_built_in_parts(self) -> None:
        """Fill the cache with them, for a process that is still compiling the harness."""
        if not self.controller:
            self.build_controller()
        if not self.own_plant:
            self.build_plant()
