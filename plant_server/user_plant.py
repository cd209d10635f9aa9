"""Makes a `Plant` of a user's block. The block is closed when its process ends."""

import atexit
import math
from ctypes import c_double, c_int64
from typing import Any

import numpy as np

from coldloop._models.block import blamed_on, put_numbers, signal_values
from coldloop._models.callback import Callback
from coldloop._models.spec import ModelSpec
from coldloop.adc.table import Quantity
from coldloop.plant_server.plan import Plan
from coldloop.plant_server.plant import ALLOWED, FINISHED, TAKEN, Plant
from coldloop.plant_server.user_settings import UserPlantSettings
from coldloop.protocol.messages import ENDED


def user_plant(spec: ModelSpec, settings: UserPlantSettings, plan: Plan) -> Plant:
    """Build the model of a scenario's ``[plant]`` table."""
    signals, setup = settings.sensors | settings.outputs, plan.setup
    initial = [actuator.initial for actuator in settings.actuators.values()]
    steps_per_tick = setup.tick_ns // setup.step_ns
    stepped = (fault.target for fault in plan.faults if fault.kind == "step")
    with blamed_on(settings.model):
        request = settings.request(stepped, setup.step_ns, setup.ticks * steps_per_tick)
        block = spec.load_plant(request, settings.to_constructor)
        atexit.register(block.close)
        first_outputs = signal_values(block.read(), list(signals))
    first_parameters = np.array([parameter.value for parameter in block.parameters], float)
    parameters, parameter_values = np.full(len(first_parameters), math.nan), first_parameters.copy()
    nothing_written = parameters.tobytes()
    # Once the model has ended, one more tick records its last values.
    done, last_step = 0, math.inf if block.ended_s is None else steps_per_tick

    def step(inputs: list[float], steps: Any) -> int:
        nonlocal done, last_step
        taken, step_once = 0, block.step
        try:
            for taken in range(1, steps[ALLOWED] + 1):
                step_once(inputs)
                if block.ended_s is not None:
                    last_step = min(last_step, (math.ceil((done + taken) / steps_per_tick) + 1) * steps_per_tick)
                    if done + taken >= last_step:
                        return FINISHED
        finally:
            steps[TAKEN], done = taken, done + taken
        return 0

    def pass_on_parameters() -> None:
        """A value that the model has already is not set again, since an FMU would take that for an event."""
        put_numbers(parameter_values, block.read_parameters())
        for index in np.flatnonzero(~np.isnan(parameters) & (parameters != parameter_values)).tolist():
            block.set_parameter(index, parameters.item(index))
        parameters.fill(math.nan)

    def observe(_inputs: list[float], outputs: Any) -> None:
        if parameters.tobytes() != nothing_written:
            pass_on_parameters()
        values = block.read()
        if nothing_written:
            put_numbers(parameter_values, block.read_parameters())
        try:
            outputs[:] = values
        except TypeError:
            outputs[:] = values = signal_values(values, list(signals))
        if not all(map(math.isfinite, values)):
            raise ValueError(next(f"{n} is {v}" for n, v in zip(signals, values, strict=True) if not math.isfinite(v)))

    def explain(code: int) -> str:
        if code == FINISHED:
            return f"the plant's model {ENDED} at {block.ended_s:g} s of its own time"
        return f"the plant raised {callbacks[0].failure or callbacks[1].failure}"

    callbacks = Callback(step, len(initial), c_int64 * 2), Callback(observe, 0, c_double * len(signals))
    return Plant(
        step_address=callbacks[0].address,
        observe_address=callbacks[1].address,
        memory=np.zeros(1),
        initial_inputs=np.array(initial, float),
        parameters=parameters,
        parameter_values=parameter_values,
        first_parameters=first_parameters,
        parameter_indices={parameter.name: index for index, parameter in enumerate(block.parameters)},
        outputs=tuple(Quantity(name=name, unit=signal.unit) for name, signal in signals.items()),
        details=(),
        explain=explain,
        tunables=[parameter for parameter in block.parameters if not parameter.is_fixed],
        first_outputs=first_outputs.copy,
        notes=block.notes,
    )
