"""The whole closed loop as one kernel, from the same parts that the plant and the ECU run."""

from ecu_client.answering import EcuState, respond
from loop_base.jit import kernel
from plant_server.rig.commands import decode_command, schedule
from plant_server.rig.sampling import sample
from plant_server.rig.state import RigState
from plant_server.rig.stepping import advance


@kernel
def run_ticks(rig: RigState, ecu: EcuState, first: int, end: int, lag_ns: int) -> int:
    """Run the ticks from ``first`` up to ``end``, or to a fault of the plant. Return the ECU's failure.

    The ECU must write its answers into the rig's own.
    """
    core = rig.core[0]
    for tick in range(first, end):
        if sample(rig, tick, False):
            failure = respond(ecu, rig.question)
            if failure:
                return failure
            decode_command(rig)
            schedule(rig, lag_ns)
        if advance(rig, (tick + 1) * core.steps_per_tick) != 0:
            break
    return 0
