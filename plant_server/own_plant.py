"""Makes a `Plant` of a user's block. The block is closed when its process ends."""

import atexit
import math
from ctypes import c_double, c_int64
from typing import Any

import numpy as np

from adc.table import Quantity
from plant_server.own_settings import OwnPlantSettings
from plant_server.plant import ALLOWED, TAKEN, Plant
from protocol.messages import Setup
from user_models.block import Block, blamed_on, follow_parameters
from user_models.callback import Callback
from user_models.fmu import Fmu
from user_models.python_plant import PythonPlant
from user_models.spec import is_fmu


def own_plant(settings: OwnPlantSettings, setup: Setup) -> Plant:
    """Build the model of a scenario's ``[plant]`` table."""
    signals = settings.sensors | settings.outputs
    initial = [actuator.initial for actuator in settings.actuators.values()]
    with blamed_on(settings.model):
        block = _open(settings, setup.step_ns / 1e9)
        atexit.register(block.close)
        block.read()
    in_force = [parameter.value for parameter in block.parameters]
    parameters = np.array(in_force, float)

    def step(inputs: list[float], steps: Any) -> None:
        taken, step_once = 0, block.step
        try:
            for taken in range(1, steps[ALLOWED] + 1):  # noqa: B007
                step_once(inputs)
        finally:
            steps[TAKEN] = taken

    def observe(_inputs: list[float], outputs: Any) -> None:
        follow_parameters(block, parameters.tolist(), in_force)
        outputs[:] = values = block.read()
        if not all(map(math.isfinite, values)):
            raise ValueError(next(f"{n} is {v}" for n, v in zip(signals, values, strict=True) if not math.isfinite(v)))

    callbacks = Callback(step, len(initial), c_int64 * 2), Callback(observe, 0, c_double * len(signals))
    return Plant(
        step_address=callbacks[0].address,
        observe_address=callbacks[1].address,
        memory=np.zeros(1),
        initial_inputs=np.array(initial, float),
        parameters=parameters,
        parameter_indices={parameter.name: index for index, parameter in enumerate(block.parameters)},
        outputs=tuple(Quantity(name=name, unit=signal.unit) for name, signal in signals.items()),
        details=(),
        explain=lambda _: f"the plant raised {callbacks[0].failure or callbacks[1].failure}",
    )


def _open(settings: OwnPlantSettings, step_s: float) -> Block:
    spec, parameters = settings.model, settings.parameters
    outputs = [signal.variable or name for name, signal in (settings.sensors | settings.outputs).items()]
    inputs = {signal.variable or name: signal.initial for name, signal in settings.actuators.items()}
    if is_fmu(spec):
        return Fmu(spec, inputs, outputs, parameters, step_s)
    return PythonPlant(spec, inputs, outputs, parameters, step_s, settings.to_constructor)
