"""Makes a `Controller` of a user's block. The block is closed when its process ends."""

import atexit
from ctypes import c_double
from pathlib import Path
from typing import Any

import numpy as np

from adc.table import Quantity
from ecu_client.controller import SENSORS_AT, TICK, Controller
from ecu_client.controllers.library import library_controller
from protocol.messages import EcuInfo, Setup, Tunable
from user_models.block import Block, blamed_on, follow_parameters, signal_values
from user_models.callback import Callback
from user_models.exported.as_controller import ExportedController
from user_models.exported.files import describes_itself, load
from user_models.exported.settings import WiredSettings
from user_models.python_controller import python_controller
from user_models.spec import is_library


def own_controller(spec: str, setup: Setup) -> Controller:
    """Load the code, and start it for a run."""
    is_exported = describes_itself(spec)
    if is_library(spec) and not is_exported:
        return library_controller(spec, setup)
    with blamed_on(spec):
        block = _exported(spec, setup) if is_exported else python_controller(spec, setup)
        info = EcuInfo(
            name=Path(spec).name,
            diagnostics=tuple(Quantity(name=output.name) for output in block.outputs[len(setup.signals.actuators) :]),
            tunables=tuple(
                Tunable(name=p.name, value=p.value, low=p.low, high=p.high, integer=p.is_whole)
                for p in block.parameters
            ),
        )
    atexit.register(block.close)
    callback = _callback_of(block, info, setup)
    return Controller(
        info, callback.address, np.zeros(1), 1, False, explain=lambda _: f"the controller raised {callback.failure}"
    )


def _exported(spec: str, setup: Setup) -> Block:
    options = setup.controller.read_as(WiredSettings).options
    return ExportedController(*load(spec, options, "controller"), setup, may_end=True)


def _callback_of(block: Block, info: EcuInfo, setup: Setup) -> Callback:
    tunables_at, in_force = SENSORS_AT + len(setup.signals.sensors), [tunable.value for tunable in info.tunables]
    references_at, tick_ns = tunables_at + len(in_force), setup.tick_ns

    def step(inputs: list[float], outputs: Any) -> None:
        if in_force:
            follow_parameters(block, inputs[tunables_at:references_at], in_force)
            del inputs[tunables_at:references_at]
        inputs[:SENSORS_AT] = (int(inputs[TICK]) * tick_ns / 1e9,)
        block.step(inputs)
        values = block.read()
        try:
            outputs[:] = values
        except TypeError:
            outputs[:] = signal_values(values, [output.name for output in block.outputs])

    return Callback(step, references_at + len(setup.references), c_double * len(block.outputs))
