"""What a plant tells of a run, in every mode: its header and its ending."""

import time

from coldloop._base.host import StealMeter, host_facts
from coldloop.plant_server.plant import FINISHED
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.rig.tunables import tunables_of
from coldloop.plant_server.script.port import ScriptPort
from coldloop.protocol.messages import INITIAL_INPUTS, Ending, Header


def header_of(rig: Rig, granted: dict[str, str]) -> Header:
    """Describe a run that starts now."""
    names = (actuator.name for actuator in rig.plan.setup.signals.actuators)
    initial = dict(zip(names, rig.plant.initial_inputs.tolist(), strict=True))
    return Header(
        setup=rig.plan.setup,
        brief=rig.plan.brief,
        plan=rig.plan.model_dump(exclude={"setup", "brief"}) | {INITIAL_INPUTS: initial},
        columns=rig.columns,
        knobs=tunables_of(rig),
        ecu=rig.ecu,
        plant_host=host_facts() | granted,
        started_unix_ns=time.time_ns(),
        parameters=tuple(rig.parameters.values()),
    )


def ending_of(
    rig: Rig, script: ScriptPort | None, failure: str, dropped: dict[str, int], steal: StealMeter | None = None
) -> Ending:
    """Describe a run that is over. Without a ``failure``, it is complete. Its script is served no more."""
    if script:
        script.close()
    by_model = not failure and bool(rig.core["fault"] == FINISHED)
    stop_reason = script.stop_reason if script and not (failure or by_model) else ""
    return Ending(
        completed=not failure,
        reason=rig.plant.explain(FINISHED) if by_model else failure[:2000] or stop_reason,
        ticks=rig.ring.sampled_ticks(),
        dropped=dropped,
        by_model=by_model,
        by_script=bool(stop_reason),
        stolen_share=steal.share() if steal else None,
    )
