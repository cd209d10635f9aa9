"""An FMI 2 or 3 co-simulation FMU as a plant, through FMPy."""

import shutil
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from loop_base.errors import InputError
from user_models.block import match_names, parameters_of, variables


class Fmu:
    """A `Block`, initialised at time 0 with the scenario's parameters and first inputs."""

    def __init__(
        self,
        path: str,
        inputs: Mapping[str, float],
        outputs: Sequence[str],
        parameters: Mapping[str, float],
        step_s: float,
    ) -> None:
        try:
            import fmpy
        except ImportError:
            raise InputError("An FMU needs FMPy. In coldloop's folder, run: pip install '.[fmu]'") from None
        description = fmpy.read_model_description(path, validate=False)
        self._is_fmi3 = description.fmiVersion.startswith("3")
        if description.coSimulation is None or description.fmiVersion.startswith("1"):
            raise InputError(f"{path}: is not an FMI 2 or 3 co-simulation FMU. Export it again for co-simulation.")
        if fmpy.platform not in (platforms := fmpy.supported_platforms(path)) and fmpy.platform_tuple not in platforms:
            raise InputError(f"{path}: has binaries for {', '.join(platforms) or 'nothing'}. Export it for this host.")
        reals = [v for v in description.modelVariables if v.type in ("Real", "Float64") and not v.dimensions]

        def references(names: Iterable[str], kind: str, causalities: Sequence[str] = ()) -> list[int]:
            known = {v.name: v.valueReference for v in reals if not causalities or v.causality in causalities}
            return [known[name] for name in match_names(f"{path}, among its real {kind}", names, list(known))]

        self._inputs, self._outputs = references(inputs, "inputs", ["input"]), references(outputs, "variables")
        self._parameters = references(parameters, "parameters and inputs", ["parameter", "input"])
        self.inputs, self.outputs = variables(inputs), variables(outputs)
        self.parameters = parameters_of(parameters, self._parameters)
        self._folder = fmpy.extract(path)
        self._fmu: Any = fmpy.instantiate_fmu(self._folder, description, "CoSimulation")
        self._set = self._fmu.setFloat64 if self._is_fmi3 else self._fmu.setReal
        self._get = self._fmu.getFloat64 if self._is_fmi3 else self._fmu.getReal
        self._step_s, self._steps = step_s, 0

        self._set(self._parameters + self._inputs, [*parameters.values(), *inputs.values()])
        if not self._is_fmi3:
            self._fmu.setupExperiment(startTime=0.0)
        self._fmu.enterInitializationMode()
        self._fmu.exitInitializationMode()

    def step(self, inputs: Sequence[float]) -> None:
        """Advance one communication step."""
        self._set(self._inputs, inputs)
        outcome = self._fmu.doStep(self._steps * self._step_s, self._step_s)
        self._steps += 1
        if self._is_fmi3 and outcome[1]:
            raise RuntimeError("the FMU asked to end the simulation")

    def read(self) -> Sequence[float]:
        """Return the outputs."""
        return list(self._get(self._outputs))

    def set_parameter(self, index: int, value: float) -> None:
        """Change a tunable parameter or a spare input. An FMU refuses this for a fixed one."""
        self._set([self._parameters[index]], [value])

    def close(self) -> None:
        """Free the instance, and remove its unpacked files."""
        shutil.rmtree(self._folder, ignore_errors=True)
        self._fmu.freeInstance()
