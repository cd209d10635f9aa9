"""The ECU's part of a tick: a sensor frame in, a command frame out, in one compiled call."""

import math
from typing import NamedTuple

import numpy as np

from coldloop._base.arrays import Floats, Record, record
from coldloop._base.jit import call, inner, kernel
from coldloop.adc.quantiser import dequantise, quantise, sample_and_hold, scales_of
from coldloop.ecu_client.controller import APPLIED_STEP, APPLIED_TICK, LAG_STEPS, SENSORS_AT, TICK, Controller
from coldloop.protocol.frames import COMMAND, ECHO, PROBE
from coldloop.protocol.messages import HISTORY_TICKS, Setup
from coldloop.protocol.packing import copy_bytes
from coldloop.protocol.read_back import count_bits, has_set_counts
from coldloop.protocol.references import Points, points_of, reference_at
from coldloop.protocol.tick_frames import CommandFrame, SensorFrame, new_command_frame

#: What `respond` returns, other than 0.
BAD_WORDS, FAILED, NOT_FINITE = -1, -2, -3
#: A controller's last outputs.
_START_STEP, _COUNT, _HISTORY = -3, -2, -1
_CORE = np.dtype(
    [(name, "i8") for name in ("step_address", "tick_ns", "preview", "actuators", "can_warm_up", "code")]
    + [(name, "i8") for name in ("can_lose_ticks", "last_tick", "count", "history", "tunables")]
    + [(name, "i8") for name in ("set_counts", "count_bits", "first_stimulus")]
)


class EcuState(NamedTuple):
    """All of the ECU's memory."""

    core: Record
    memory: Record
    warm_up_memory: Record
    inputs: Floats
    outputs: Floats
    #: The first outputs, as the converters hold them.
    demands: Floats
    last_given: Floats
    points: Points
    sensor_scales: Record
    command_scales: Record
    command_frame: CommandFrame


def ecu_state(controller: Controller, setup: Setup) -> EcuState:
    """Put a controller between its converters."""
    sensors, actuators, info = setup.signals.sensors, setup.signals.actuators, controller.info
    memory, words = controller.memory.view(np.uint8), len(actuators) * info.horizon
    tunables = len(info.tunables) - has_set_counts(info)
    core = record(
        _CORE,
        step_address=controller.step_address,
        tick_ns=setup.tick_ns,
        preview=controller.preview,
        actuators=len(actuators),
        can_warm_up=controller.can_warm_up,
        can_lose_ticks=controller.can_lose_ticks,
        tunables=tunables,
        count_bits=count_bits(info),
        first_stimulus=sum(bool(reference.sensor) for reference in setup.references),
    )
    return EcuState(
        core=core,
        memory=memory,
        warm_up_memory=memory.copy(),
        inputs=np.zeros(SENSORS_AT + len(sensors) + tunables + len(setup.references) * controller.preview),
        outputs=np.append(np.zeros(words + len(info.diagnostics)), (-1.0, 0.0, 0.0)),
        demands=np.zeros(words),
        last_given=controller.last_given,
        points=points_of(setup.references),
        sensor_scales=scales_of(sensors),
        command_scales=scales_of(actuators * info.horizon),
        command_frame=new_command_frame(setup, info),
    )


def failure_reason(ecu: EcuState, controller: Controller, setup: Setup, failure: int) -> str:
    """Say when and why `respond` failed."""
    core, time_s = ecu.core[0], ecu.inputs[TICK] * int(ecu.core[0]["tick_ns"]) / 1e9
    if failure == FAILED:
        return f"at {time_s:g} s {controller.explain(int(core['code']))}"
    index = int(np.argmin(np.isfinite(ecu.outputs)))
    value, actuator = ecu.outputs[index], setup.signals.actuators[index % core["actuators"]].name
    return f"at {time_s:g} s the controller gave a non-finite command ({value}, for {actuator})"


@inner
def _fill_inputs(ecu: EcuState, sensor_frame: SensorFrame) -> bool:
    core, inputs, asked = ecu.core[0], ecu.inputs, sensor_frame.head[0]
    inputs[TICK], inputs[LAG_STEPS] = asked.tick, asked.lag_steps
    inputs[APPLIED_TICK], inputs[APPLIED_STEP] = asked.applied_tick, asked.applied_step
    references, at = len(ecu.points.starts) - 1, SENSORS_AT + len(sensor_frame.words)
    for value in sensor_frame.settings[references : references + core.tunables]:
        inputs[at] = value
        at += 1
    for index in range(references):
        for ahead in range(core.preview):
            time_s = (asked.tick + ahead) * core.tick_ns / 1e9
            inputs[at] = sensor_frame.settings[index]
            if index < core.first_stimulus:
                inputs[at] += reference_at(ecu.points, index, time_s)
            at += 1
    return dequantise(ecu.sensor_scales, sensor_frame.words, inputs[SENSORS_AT:])


@inner
def _follow_set_counts(ecu: EcuState, sensor_frame: SensorFrame) -> None:
    core = ecu.core[0]
    if len(sensor_frame.settings) > len(ecu.points.starts) - 1 + core.tunables:
        counts = np.int64(sensor_frame.settings[-1])
        for i in range(len(ecu.last_given)):
            if (counts ^ core.set_counts) >> i * core.count_bits & (1 << core.count_bits) - 1:
                ecu.last_given[i] = math.nan
        core.set_counts = counts


@kernel
def respond(ecu: EcuState, sensor_frame: SensorFrame) -> int:
    """Run the controller and fill in the answer. A probe leaves the controller as it was."""
    core, asked, head, words = ecu.core[0], sensor_frame.head[0], ecu.command_frame.head[0], ecu.command_frame.words
    if not _fill_inputs(ecu, sensor_frame):
        return BAD_WORDS
    if asked.kind != PROBE:
        _follow_set_counts(ecu, sensor_frame)
        core.code = call(core.step_address, ecu.memory, ecu.inputs, ecu.outputs, 0, 0, 0)
        if core.code:
            return FAILED
        for i in range(len(words)):
            if not math.isfinite(ecu.outputs[i]):
                return NOT_FINITE
        # Which ticks were computed, for a replay: some of their answers may never arrive.
        gap = asked.tick - core.last_tick
        is_near = core.count > 0 and 0 < gap <= HISTORY_TICKS
        core.history = ((core.history << 1 | 1) << (gap - 1)) & (2**HISTORY_TICKS - 1) if is_near else 0
        core.last_tick, core.count = asked.tick, core.count + 1
        if core.can_lose_ticks:
            core.count, core.history = ecu.outputs[_COUNT], ecu.outputs[_HISTORY]
    elif core.can_warm_up:
        copy_bytes(ecu.memory, ecu.warm_up_memory)
        call(core.step_address, ecu.warm_up_memory, ecu.inputs, ecu.outputs, 0, 0, 0)

    head.kind = ECHO if asked.kind == PROBE else COMMAND
    head.session, head.tick, head.time_ns = asked.session, asked.tick, asked.time_ns
    if asked.kind != PROBE and core.count == 0:
        # An echo of the next tick tells the plant that this ECU lives, and owes it nothing more for this one.
        head.kind, head.tick = ECHO, asked.tick + 1
    head.start_step, head.count, head.history = ecu.outputs[_START_STEP], core.count, core.history
    for i in range(len(words)):
        ecu.demands[i] = ecu.outputs[i]
    if head.kind == COMMAND:
        sample_and_hold(ecu.command_scales, asked.tick, ecu.demands)
    quantise(ecu.command_scales, ecu.demands, words, ecu.command_frame.saturated, core.actuators)
    head.saturated = ecu.command_frame.saturated[0]
    for i in range(len(ecu.command_frame.diagnostics)):
        ecu.command_frame.diagnostics[i] = ecu.outputs[len(words) + i]
    return 0
