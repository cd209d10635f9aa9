"""Integrates a model that has no solver of its own, with SciPy's."""

from collections.abc import Callable
from typing import Any

from loop_base.arrays import Floats
from loop_base.errors import InputError

DEFAULT_TOLERANCE = 1e-6
#: A model for which the explicit method needs more steps than this in one period is taken to be stiff.
_STIFF_STEPS = 50
_MAX_STEPS = 100_000


class Integrator:
    """One-step methods, because a new command restarts them at no cost in accuracy: RK45, or Radau once stiff."""

    def __init__(self, slope: Callable[[float, Floats], Floats], tolerance: float | None, source: str) -> None:
        try:
            from scipy.integrate import RK45, Radau
        except ImportError:
            raise InputError(
                f"{source}: needs a solver from SciPy, which is not installed. Run: pip install scipy"
            ) from None
        self._method: Any = RK45
        self._stiff_method, self._slope, self._tolerance = Radau, slope, tolerance or DEFAULT_TOLERANCE
        self._solver: Any = None
        self._step_s: float | None = None
        self._steps, self._until_s = 0, 0.0

    def restart(self, time_s: float, states: Floats, nominals: Floats | float = 1.0) -> None:
        """Go on from here, after anything that makes the slope jump."""
        self.time_s, self.states, self._nominals, self._solver = time_s, states, nominals, None

    def step(self, until_s: float) -> None:
        """Take one step of the solver's choice, and not past a time."""
        self._steps, self._until_s = self._steps + 1 if until_s == self._until_s else 1, until_s
        if self._steps > _MAX_STEPS:
            raise RuntimeError(f"the solver took {_MAX_STEPS:,} steps and got no further than {self.time_s:g} s")
        if self._steps > _STIFF_STEPS and self._method is not self._stiff_method:
            self._method, self._solver = self._stiff_method, None
        if not len(self.states):
            self.time_s = until_s
            return
        if (solver := self._solver) is None:
            solver = self._solver = self._method(
                self._slope,
                self.time_s,
                self.states,
                until_s,
                rtol=self._tolerance,
                atol=0.01 * self._tolerance * self._nominals,  # As the FMI standard suggests.
                first_step=self._step_s and min(self._step_s, until_s - self.time_s),
            )
        solver.t_bound, solver.status = until_s, "running"
        if (problem := solver.step()) is not None:
            raise RuntimeError(f"the solver failed at {self.time_s:g} s: {problem}")
        self.time_s, self.states, self._step_s = solver.t, solver.y, solver.h_abs

    def last_step(self) -> Callable[[float], Floats]:
        """The states at any time within the last step."""
        return self._solver.dense_output() if len(self.states) else lambda _: self.states
