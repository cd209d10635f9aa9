"""What the harness needs from a plant model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from coldloop._base.arrays import Floats, Record
from coldloop._models.block import Variable
from coldloop.adc.table import Quantity
from coldloop.plant_server.plan import Plan

ALLOWED, TAKEN = range(2)
#: In place of a fault code, from a tick's last step: the model has finished, and the run is complete.
FINISHED = 1000


class PlantFinished(Exception):
    """The model has ended the run."""


@dataclass(frozen=True)
class Plant:
    """A model as two functions in the C convention of `coldloop._base.jit`, and the memory that they work on."""

    #: Advances one fixed step under the inputs, which are the table's actuators. In place of outputs it gets two
    #: 64-bit integers. A model that is slow to call may take up to ALLOWED steps at once, and then sets TAKEN.
    step_address: int
    #: Writes the present outputs, then the details. Changes nothing.
    observe_address: int
    memory: Record
    #: In force until the first command takes effect.
    initial_inputs: Floats
    #: Where a fault or a script writes a parameter's new value. The model has it from the next observation on.
    parameters: Floats
    #: In the same order: the values that the model had at the last observation, and those that it began with.
    parameter_values: Floats
    first_parameters: Floats
    parameter_indices: Mapping[str, int]
    outputs: tuple[Quantity, ...]
    details: tuple[Quantity, ...]
    #: Turns a fault code of the step function into a sentence.
    explain: Callable[[int], str]
    #: Those of its parameters that are recorded, and that a script may set.
    tunables: Sequence[Variable] = ()
    #: Returns the outputs before the first step, and calls no code of the user's, which a reading might disturb.
    first_outputs: Callable[[], Sequence[float]] = tuple
    #: Whether all its state is in ``memory``, so that a step on a copy of that changes nothing.
    can_warm_up: bool = False
    #: For the summary.
    notes: Sequence[str] = ()
    #: For a model that takes several steps at once. It is told which values are watched, counted through its outputs
    #: and then its parameters, and given a table. Row ``n`` is for those values after ``n`` of a call's steps.
    watch: Callable[[Sequence[int], Floats], None] = lambda _indices, _table: None


def placeholder(plan: Plan, address: int = 0) -> Plant:
    """A plant of the right form with no model in it, for which the harness's kernels can be compiled."""
    signals = plan.setup.signals
    return Plant(
        step_address=address,
        observe_address=address,
        memory=np.zeros(1),
        initial_inputs=np.zeros(len(signals.actuators)),
        parameters=np.zeros(1),
        parameter_values=np.zeros(1),
        first_parameters=np.zeros(1),
        parameter_indices=dict.fromkeys([*(f.target for f in plan.faults), *(s.parameter for s in plan.stimuli)], 0),
        outputs=signals.sensors,
        details=(),
        explain=str,
    )
