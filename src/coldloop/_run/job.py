"""A run that is ready to start, in any process."""

from dataclasses import dataclass
from functools import cached_property

from coldloop._base.errors import InputError
from coldloop._models.kinds import parse_model
from coldloop._models.spec import ModelSpec, Spec
from coldloop.ecu_client.choice import build_controller
from coldloop.ecu_client.controller import Controller
from coldloop.plant_server.engine_settings import EngineSettings
from coldloop.plant_server.plan import Plan
from coldloop.plant_server.plant import Plant
from coldloop.plant_server.script.messages import Descriptors
from coldloop.plant_server.user_settings import UserPlantSettings

#: No peer is kept waiting offline, so a model gets longer than ``link.timeout_s``, unless the scenario sets that.
OFFLINE_TIMEOUT_S = 30.0


@dataclass(frozen=True)
class Job:
    """A plan, with what only this host is told: the user's own controller, and what to warn the user of."""

    plan: Plan
    controller: Spec | None = None
    #: Offline, for how long a user's model may stay in one call.
    call_timeout_s: float = OFFLINE_TIMEOUT_S
    #: A sentence for each limit that no run could meet.
    unmeetable: tuple[str, ...] = ()
    #: A sentence for each thing that only the run can show.
    unverified: tuple[str, ...] = ()
    #: The line to a script that steers the run. The plant's process inherits it.
    script: Descriptors | None = None

    @cached_property
    def user_plant(self) -> ModelSpec | None:
        """The user's own plant, if there is one."""
        return parse_model(text, "plant") if (text := self.plan.plant.user_model) else None

    @property
    def user_models(self) -> dict[str, Spec]:
        """What the user brings, by side."""
        return {side: spec for side, spec in (("plant", self.user_plant), ("controller", self.controller)) if spec}

    def require_controller(self, how: str = "--controller FILE") -> None:
        """Refuse now if an ECU on this host would have no controller to run."""
        if self.controller is None and self.plan.setup.controller.kind == "own":
            raise InputError(f"This scenario has no built-in controller. Give yours with {how}.")

    def build_plant(self) -> Plant:
        """Compile the plant model and put it in its first state."""
        if self.user_plant:
            from coldloop.plant_server.user_plant import user_plant

            return user_plant(self.user_plant, self.plan.plant.read_as(UserPlantSettings), self.plan)
        from coldloop.plant_server.engine import engine_plant

        return engine_plant(self.plan.plant.read_as(EngineSettings), self.plan)

    def build_controller(self) -> Controller:
        """Compile the controller and put it in its first state."""
        return build_controller(self.controller, self.plan.setup)

    def compile_built_in_parts(self) -> None:
        """Fill the cache with them, for a process that is still compiling the harness."""
        if not self.controller:
            self.build_controller()
        if not self.user_plant:
            self.build_plant()
