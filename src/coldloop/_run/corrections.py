"""The corrections that changed what a model computes, so that a recording from before one may replay differently."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

from coldloop._base.errors import InputError, RunAborted
from coldloop._models.exported.as_controller import ControllerBinding
from coldloop._models.exported.as_plant import PlantBinding
from coldloop._models.exported.ports import is_unit_corrected
from coldloop._models.exported.settings import SolverOptions, WiredSettings
from coldloop._models.python.kind import PythonSpec
from coldloop._models.spec import Spec
from coldloop._results.reader import Run, is_before
from coldloop._results.signal_types import whole_columns
from coldloop.plant_server.plan import Fault
from coldloop.plant_server.user_settings import UserPlantSettings


class Correction(NamedTuple):
    """What is now done, and whether that may matter to a run whose model on that side is so named."""

    #: The first version that has it.
    version: str
    side: str
    words: str
    may_matter: Callable[[Run, Spec], bool]


def _faults(run: Run) -> Iterator[Fault]:
    return map(Fault.model_validate, run.header.plan["faults"])


def _has_fault_on_whole_signal(run: Run, _spec: Spec) -> bool:
    return any(fault.target in whole_columns(run.header) for fault in _faults(run) if fault.kind != "step")


def _steps_a_parameter(run: Run, _spec: Spec) -> bool:
    return any(fault.kind == "step" for fault in _faults(run))


def _is_python_with_actuators(run: Run, spec: Spec) -> bool:
    return isinstance(spec, PythonSpec) and len(run.header.setup.signals.actuators) > 1


def _is_described_with(correction: str, _run: Run, spec: Spec) -> bool:
    description = spec.describe(SolverOptions(), must_link=False)
    return description is not None and correction in description.corrections


def _converts_a_plants_unit(run: Run, spec: Spec) -> bool:
    settings, setup = UserPlantSettings.model_validate(run.header.plan["plant"]), run.header.setup
    if settings.options is None or not (description := spec.describe(settings.options, must_link=False)):
        return False
    request = settings.request((), setup.step_ns, setup.ticks * setup.tick_ns // setup.step_ns)
    binding = PlantBinding(description, request)
    signals, ports = settings.sensors | settings.actuators | settings.outputs, binding.inputs | binding.outputs
    return any(is_unit_corrected(description, port, signals[name].unit) for name, port in ports.items())


def _converts_a_controllers_unit(run: Run, spec: Spec) -> bool:
    setup = run.header.setup
    if not (description := spec.describe(setup.controller.read_as(WiredSettings).options, must_link=False)):
        return False
    binding = ControllerBinding(description, setup)
    ports = [(port, source.unit) for source, port in binding.inputs]
    ports += zip(binding.commands, (actuator.unit for actuator in setup.signals.actuators), strict=True)
    return any(is_unit_corrected(description, *pair) for pair in ports)


_UNITS = "an FMU's unit is converted by its BaseUnit, and deg/min is not rpm"
_STEP_FAULT = "a step fault sets a parameter that the model itself has moved or converted"
_OF_EITHER_SIDE = {
    "static-rt-model": "the step size, error status and stop flag in a static RT_MODEL count",
    "build-configuration": "an FMU's sources are built as it says for this platform",
}
_CORRECTIONS = (
    *(
        Correction("0.2.0", side, words, partial(_is_described_with, key))
        for key, words in _OF_EITHER_SIDE.items()
        for side in ("plant", "controller")
    ),
    Correction("0.2.0", "plant", _UNITS, _converts_a_plants_unit),
    Correction("0.2.0", "controller", _UNITS, _converts_a_controllers_unit),
    Correction("0.2.0", "plant", "a fault gives an integer or a boolean only whole values", _has_fault_on_whole_signal),
    Correction("0.2.0", "plant", _STEP_FAULT, _steps_a_parameter),
    Correction("0.2.0", "plant", "a Python plant's step gets its actuators by name", _is_python_with_actuators),
    Correction("0.2.0", "controller", "the commands in a named tuple go by name", _is_python_with_actuators),
)


def corrections_since(run: Run, side: str, spec: Spec | None) -> list[str]:
    """A sentence for each that came after a recording, and may explain why the user's model on a side now differs."""
    host = run.header.plant_host if side == "plant" else run.header.ecu.host
    sentences = []
    for version, own_side, words, may_matter in _CORRECTIONS:
        with suppress(InputError, ValueError):  # A model that cannot be bound is no longer the run's.
            if spec and own_side == side and is_before(host, version) and may_matter(run, spec):
                before = f"The recording is from before a correction in coldloop {version}"
                sentences.append(f"{before}, which may be the cause: {words}. If so, record the run again.")
    return sentences


@contextmanager
def naming_corrections(run: Run, side: str, spec: Spec | None) -> Iterator[None]:
    """After a correction, a model may be refused or fail where it used to run."""
    try:
        yield
    except (InputError, RunAborted) as error:
        if corrections := corrections_since(run, side, spec):
            kind = InputError if isinstance(error, InputError) else RunAborted
            raise kind("\n".join((str(error), *corrections))) from None
        raise
