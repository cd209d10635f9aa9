"""The whole closed loop as one kernel, from the same parts that the plant and the ECU run."""

from coldloop._base.jit import kernel
from coldloop.ecu_client.control_step import EcuState, respond
from coldloop.plant_server.rig.commands import decode_command, schedule
from coldloop.plant_server.rig.sampling import sample
from coldloop.plant_server.rig.state import RigState
from coldloop.plant_server.rig.stepping import advance


@kernel
def run_ticks(rig: RigState, ecu: EcuState, first: int, end: int, lag_ns: int) -> int:
    """Run the ticks from ``first`` up to ``end``, or to a fault of the plant. Return the ECU's failure.

    The ECU must write its answers into the rig's own.
    """
    core = rig.core[0]
    for tick in range(first, end):
        if sample(rig, tick, False):
            failure = respond(ecu, rig.sensor_frame)
            if failure:
                return failure
            decode_command(rig)
            schedule(rig, lag_ns)
        if advance(rig, (tick + 1) * core.steps_per_tick) != 0:
            break
    return 0
