"""A job's plant and controller in one compiled loop."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import RunAborted
from coldloop._base.host import host_facts
from coldloop._base.jit import address_of, announce_compiling, bind, start_compiler
from coldloop._base.stop import Stop
from coldloop._process.supervisor import Process, start
from coldloop._run import roles
from coldloop._run.closed_loop import run_ticks
from coldloop._run.job import Job
from coldloop.ecu_client.c_controller import library_entry
from coldloop.ecu_client.control_step import ecu_state, failure_reason
from coldloop.ecu_client.controller import Controller
from coldloop.plant_server.plant import FINISHED, Plant, placeholder
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.rig.ring import SharedRing, block_ticks
from coldloop.plant_server.run_metadata import ending_of, header_of
from coldloop.plant_server.script.port import ScriptPort
from coldloop.protocol.messages import EcuInfo, Ending

#: Takes a block of finished rows, with its first tick.
Take = Callable[[int, Floats], None]


class OfflineLoop:
    """A compiled closed loop, ready to run once."""

    def __init__(self, job: Job, parts: tuple[Plant, Controller] | None = None, shared: SharedRing | None = None):
        self._setup = setup = job.plan.setup
        self._script = job.script
        plant, self._controller = parts or (job.build_plant(), job.build_controller())
        ecu = self._controller.info.model_copy(update={"host": host_facts()})
        self.rig = Rig(plant, job.plan, ecu, shared=shared)
        self.ecu = ecu_state(self._controller, setup)._replace(command_frame=self.rig.state.command_frame)
        self._run_ticks = bind(run_ticks, self.rig.state, self.ecu, 0, 0, 0)
        self.header = header_of(self.rig, {})

    def run(self, take: Take, stop: Stop, ticks: int | None = None) -> Ending:
        """Run to the end, or for so many ticks, and pass on the rows."""
        rig, ring, ticks = self.rig, self.rig.ring, self._setup.ticks if ticks is None else ticks
        script, taken, reason = self._script and ScriptPort(self._script, rig, self.header), 0, ""
        most = block_ticks(len(rig.columns))
        while not reason and (first := ring.sampled_ticks()) < ticks:
            try:
                end = min(first + most, ticks, script.before_tick(lambda: _heed(stop)) if script else ticks)
                if failure := self._run_ticks(self.ecu, first, end, rig.declared_lag_ns):
                    why = failure_reason(self.ecu, self._controller, self._setup, failure)
                    raise RunAborted(f"the ECU stopped: {why}")
                if end == first or rig.core["fault"] == FINISHED:
                    ticks = ring.sampled_ticks()
                elif rig.core["fault"]:
                    raise RunAborted(rig.fault_reason())
                else:
                    _heed(stop)
            except RunAborted as error:
                reason = str(error)
            is_over = reason or ring.sampled_ticks() == ticks
            if is_over or ring.sampled_ticks() - taken >= most:
                end = ring.sampled_ticks() if is_over else rig.settled_ticks()
                take(taken, ring.rows(taken, end))
                taken = end
        return ending_of(rig, script, reason, {})


def _heed(stop: Stop) -> None:
    if stop.requested:
        raise RunAborted("interrupted")


def _idle_parts(job: Job) -> tuple[Plant, Controller]:
    """In place of the user's, of the same form."""
    idle = address_of(_do_nothing)
    return placeholder(job.plan, idle), Controller(EcuInfo(name=""), idle, np.zeros(1), 1)


def _do_nothing(_memory: Any, _inputs: Any, _outputs: Any) -> int:
    return 0


def load_kernels(job: Job) -> None:
    """Load or compile every kernel of ours that a job needs, and none of the user's code. Forks inherit them."""
    plant, controller = _idle_parts(job)
    plant = plant if job.user_plant else job.build_plant()
    loop = OfflineLoop(job, (plant, controller if job.controller else job.build_controller()))
    ending_of(loop.rig, None, "", {})  # A message's class, too, is built at its first use.
    if job.controller:
        library_entry()


def prepare_kernels(job: Job, say: Callable[[str], object]) -> None:
    """As `load_kernels`. If the cache turns out to be cold, a second process compiles the built-in parts meanwhile."""
    with ExitStack() as cleanup:
        helpers: list[Process] = []

        def on_compiling(sentence: str) -> None:
            say(sentence)
            helpers.append(cleanup.enter_context(closing(start("compiler", roles.calls, roles.OFFLINE))))
            helpers[0].send(job.compile_built_in_parts)
            start_compiler(None)

        # A user's model may need the compiler.
        (start_compiler if job.user_models else announce_compiling)(on_compiling)
        OfflineLoop(job, _idle_parts(job))
        announce_compiling(None if helpers else say)
        for helper in helpers:
            with suppress(RunAborted):  # This process then compiles them itself.
                helper.outcome(Stop())
    load_kernels(job)
