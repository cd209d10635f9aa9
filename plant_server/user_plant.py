"""Makes a `Plant` of a user's block. The block is closed when its process ends."""

import atexit
import math
from collections.abc import Callable, Sequence
from ctypes import c_double, c_int64
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._models.block import as_float, blamed_on, put_numbers, signal_values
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
    stimuli, names = {stimulus.parameter: stimulus.first_value for stimulus in plan.stimuli}, list(signals)
    with blamed_on(settings.model):
        request = settings.request(stepped, setup.step_ns, setup.ticks * steps_per_tick, stimuli)
        block = spec.load_plant(request, settings.to_constructor)
        atexit.register(block.close)
        first_outputs = signal_values(block.read(), names)
    indices = {parameter.name: index for index, parameter in enumerate(block.parameters)}
    for stimulus in plan.stimuli:
        if stimulus.parameter not in indices or block.parameters[indices[stimulus.parameter]].is_fixed:
            problem = f"the plant cannot change {stimulus.parameter} once it is made"
            raise InputError(f"stimulus.{stimulus.label}: {problem}. Keep it as an attribute, or take it in step.")
    #: By its parameter, the value that each stimulus last gave.
    last_given = {indices[name]: value for name, value in stimuli.items()}
    read_watched: Callable[[], list[float]] | None = None
    step_values = np.zeros(0)
    first_parameters = np.array([parameter.value for parameter in block.parameters], float)
    parameters, parameter_values = np.full(len(first_parameters), math.nan), first_parameters.copy()
    nothing_written = parameters.tobytes()
    # Once the model has ended, one more tick records its last values.
    done, last_step = 0, math.inf if block.ended_s is None else steps_per_tick

    def step(inputs: list[float], steps: Any) -> int:
        nonlocal done, last_step
        taken, step_once, allowed, seen = 0, block.step, steps[ALLOWED], list[float]()
        try:
            if last_given:
                pass_on_stimuli()
            for taken in range(1, allowed + 1):
                step_once(inputs)
                if block.ended_s is not None:
                    last_step = min(last_step, (math.ceil((done + taken) / steps_per_tick) + 1) * steps_per_tick)
                    if done + taken >= last_step:
                        return FINISHED
                if read_watched and taken < allowed:
                    seen += read_watched()
        finally:
            steps[TAKEN], done = taken, done + taken
            if seen:
                step_values[: len(seen)] = seen
        return 0

    def pass_on_stimuli() -> None:
        for index, last in last_given.items():
            if (value := parameters.item(index)) != last and not math.isnan(value):
                block.set_parameter(index, value)
                last_given[index] = value

    def pass_on_parameters() -> None:
        """A value that the model has already is not set again, since an FMU would take that for an event."""
        put_numbers(parameter_values, block.read_parameters())
        for index in np.flatnonzero(~np.isnan(parameters) & (parameters != parameter_values)).tolist():
            block.set_parameter(index, parameters.item(index))
        last_given.update({i: parameters.item(i) for i in last_given if not math.isnan(parameters.item(i))})
        parameters.fill(math.nan)

    def read_outputs() -> Sequence[float]:
        values = block.read()
        try:
            is_finite = all(map(math.isfinite, values))
        except TypeError:
            is_finite = all(map(math.isfinite, values := signal_values(values, names)))
        if not is_finite:
            raise ValueError(next(f"{n} is {v}" for n, v in zip(names, values, strict=True) if not math.isfinite(v)))
        return values

    def watch(watched: Sequence[int], table: Floats) -> None:
        nonlocal read_watched, step_values
        step_values, has_parameters = table[1:].reshape(-1), max(watched) >= len(names)

        def read() -> list[float]:
            values = read_outputs()
            if has_parameters:
                values = [*values, *(v if type(v) is float else as_float(v) for v in block.read_parameters())]
            return [float(values[index]) for index in watched]

        read_watched = read

    def observe(_inputs: list[float], outputs: Any) -> None:
        if parameters.tobytes() != nothing_written:
            pass_on_parameters()
        outputs[:] = read_outputs()
        if nothing_written:
            put_numbers(parameter_values, block.read_parameters())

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
        parameter_indices=indices,
        outputs=tuple(Quantity(name=name, unit=signal.unit) for name, signal in signals.items()),
        details=(),
        explain=explain,
        tunables=[parameter for parameter in block.parameters if not parameter.is_fixed],
        first_outputs=first_outputs.copy,
        notes=block.notes,
        watch=watch,
    )
