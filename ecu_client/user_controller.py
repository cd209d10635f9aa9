"""Makes a `Controller` of a user's block. The block is closed when its process ends."""

import atexit
from collections.abc import Collection
from ctypes import c_double
from pathlib import Path
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._models.block import Block, as_float, blamed_on, signal_values
from coldloop._models.c.library import CLibrary
from coldloop._models.callback import Callback
from coldloop._models.spec import ModelSpec
from coldloop.adc.table import Quantity
from coldloop.ecu_client.c_controller import library_controller
from coldloop.ecu_client.controller import SENSORS_AT, TICK, Controller
from coldloop.ecu_client.user_info import to_read_back, user_info
from coldloop.protocol.messages import Setup, Tunable


def user_controller(spec: ModelSpec, setup: Setup) -> Controller:
    """Load the code, and start it for a run."""
    with blamed_on(str(spec)):
        if isinstance(block := spec.load_controller(setup), CLibrary):
            return library_controller(block, Path(spec.source).name, setup)
        diagnostics = [Quantity(name=output.name) for output in block.outputs[len(setup.signals.actuators) :]]
        tunables = [
            Tunable(name=p.name, value=p.value, low=p.low, high=p.high, integer=p.is_whole) for p in block.parameters
        ]
        read_back = to_read_back(diagnostics, tunables)
        info = user_info(Path(str(spec)).name, (*diagnostics, *read_back.values()), tunables)
    atexit.register(block.close)
    last_given = np.array([tunable.value for tunable in tunables], float)
    callback = _callback_of(block, last_given, read_back, setup)
    return Controller(
        info,
        callback.address,
        np.zeros(1),
        preview=1,
        can_warm_up=False,
        explain=lambda _: f"the controller raised {callback.failure}",
        last_given=last_given,
    )


def _callback_of(block: Block, last_given: Floats, read_back: Collection[int], setup: Setup) -> Callback:
    tunables_at, count = SENSORS_AT + len(setup.signals.sensors), len(block.outputs)
    references_at, tick_ns = tunables_at + len(last_given), setup.tick_ns

    def step(inputs: list[float], outputs: Any) -> None:
        if references_at > tunables_at:
            if (wanted := inputs[tunables_at:references_at]) != last_given.tolist():
                for index in np.flatnonzero(last_given != wanted).tolist():
                    block.set_parameter(index, wanted[index])
                last_given[:] = wanted
            del inputs[tunables_at:references_at]
        inputs[:SENSORS_AT] = (int(inputs[TICK]) * tick_ns / 1e9,)
        block.step(inputs)
        values = block.read()
        try:
            outputs[:count] = values
        except TypeError:
            outputs[:count] = signal_values(values, [output.name for output in block.outputs])
        if read_back:
            had = block.read_parameters()
            outputs[count:] = [had[i] if type(had[i]) is float else as_float(had[i]) for i in read_back]

    return Callback(step, references_at + len(setup.references), c_double * (count + len(read_back)))
