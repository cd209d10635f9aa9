"""An FMU that brings its own solver."""

from collections.abc import Callable, Sequence

from coldloop._models.exported.description import Scalar, VariableReference
from coldloop._models.exported.model import Binding
from coldloop._models.fmu.instance import DISCARD, Instance

#: FMI 2's kinds of status.
_LAST_SUCCESSFUL_TIME, _TERMINATED = 2, 3


class CoSimulation:
    """A `Model`. The standard allows no read between a write and the next step, so writes wait for that step."""

    def __init__(self, instance: Instance) -> None:
        self._instance, self.close = instance, instance.close
        self.ended_s: float | None = None
        self._steps = 0
        self._waiting: list[tuple[VariableReference, Scalar]] = []

    def start(self, binding: Binding) -> None:
        """Initialise it."""
        instance, self._experiment = self._instance, binding.experiment
        instance.initialise(binding)
        description = instance.file.description
        clocks = [v for v in description.variables.values() if v.address.causality == "independent"]
        clocks = [v for v in clocks if v.unit in ("", "s") and not binding.experiment.is_format_1]
        with instance.checked():
            self._put, self._get = instance.setter(binding.inputs), instance.getter(binding.outputs)
            self._get_clock = instance.getter([VariableReference(clock, 0, clock.name) for clock in clocks])

    def step(self, inputs: Sequence[Scalar]) -> None:
        """Hold the inputs for a period."""
        instance, experiment = self._instance, self._experiment
        try:
            if self._waiting:
                instance.put(self._waiting)
                self._waiting.clear()
            self._put(inputs)
            for _ in range(experiment.repeats):
                instance.time_s = experiment.start_s + self._steps * experiment.step_s
                self._steps += 1
                self._do_step(instance.time_s, experiment.step_s)
                if self.ended_s is not None:
                    return
                if self._steps >= 8 and self._steps.bit_count() == 1:
                    self._check_clock()
        except Exception as error:
            raise instance.failure(error) from None

    respond = step

    def _do_step(self, time_s: float, step_s: float) -> None:
        fmu = self._instance.fmu
        if self._instance.file.version == 3:
            _, has_ended, is_early, reached_s = fmu.doStep(time_s, step_s)
            if has_ended:
                self.ended_s = reached_s if time_s <= reached_s <= time_s + step_s else time_s + step_s
            elif is_early and reached_s < time_s + step_s * (1 - 1e-6):
                raise RuntimeError(f"the FMU stopped at {reached_s:g} s within a step, which it was not allowed to")
            return
        try:
            fmu.doStep(time_s, step_s)
        except Exception as error:
            if getattr(error, "status", None) != DISCARD or not self._has_terminated():
                raise
            self.ended_s = time_s + step_s
            try:
                self.ended_s = min(max(fmu.getRealStatus(_LAST_SUCCESSFUL_TIME), time_s), self.ended_s)
            except Exception as unknown:
                self._instance.failure(unknown)

    def _has_terminated(self) -> bool:
        try:
            return bool(self._instance.fmu.getBooleanStatus(_TERMINATED))
        except Exception as error:  # An FMU need not know. The step's own failure is the one to report.
            self._instance.failure(error)
            return False

    def _check_clock(self) -> None:
        """An FMU with a fixed step that it does not declare takes that step, whatever it is asked for."""
        experiment, timing = self._experiment, self._instance.file.description.timing
        asked_s = self._steps * experiment.step_s
        try:
            clocks_s = self._get_clock()
        except Exception:  # Some FMUs declare their time, and do not give it.
            clocks_s, self._get_clock = [], list
        for own_s in clocks_s:
            slack_s = (timing.fixed_step_s or timing.step_s or 0) + 2 * experiment.step_s
            if own_s - experiment.start_s > 1.5 * asked_s + slack_s:
                raise RuntimeError(
                    f"the FMU's own clock has run {own_s - experiment.start_s:g} s in {asked_s:g} s. It seems to have "
                    f"a fixed step of {(own_s - experiment.start_s) / self._steps:g} s: give that as model_step_s"
                )

    def read(self) -> Sequence[float]:
        """Return the outputs."""
        try:
            return self._get()
        except Exception as error:
            raise self._instance.failure(error) from None

    def getter(self, refs: Sequence[VariableReference]) -> Callable[[], Sequence[float]]:
        """Return a function that reads any numbers."""
        return self._instance.getter_with(refs, self._waiting)

    def set(self, ref: VariableReference, value: Scalar) -> None:
        """Change a tunable value, from the next step on."""
        if self._experiment.is_format_1:
            with self._instance.checked():
                self._instance.put([(ref, value)])
        else:
            self._waiting.append((ref, value))
