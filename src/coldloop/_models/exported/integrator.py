"""Integrates a model that has no solver of its own, with SciPy's."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError

DEFAULT_TOLERANCE = 1e-6
#: A model for which the explicit method needs more steps than this in one period is taken to be stiff.
_STIFF_STEPS = 50
_MAX_STEPS = 100_000
#: A step that failed is tried again at this share of its length, and so many times in one period.
_SHORTER, _MAX_RETRIES = 0.2, 100


class Integrator:
    """One-step methods, because a new command restarts them at no cost in accuracy: RK45, or Radau once stiff.

    Where the model cannot be evaluated, its ``slope`` is NaN, and a shorter step is tried.
    """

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
        self._steps, self._retries, self._until_s = 0, 0, 0.0
        self._has_failed = False

    def restart(self, time_s: float, states: Floats, nominals: Floats | float = 1.0) -> None:
        """Go on from here, after anything that makes the slope jump."""
        self.time_s, self.states, self._nominals, self._solver = time_s, states, nominals, None

    def step(self, until_s: float) -> None:
        """Take one step of the solver's choice, and not past a time."""
        if until_s != self._until_s:
            self._steps, self._retries, self._until_s = 0, 0, until_s
        self._steps, self._began = self._steps + 1, (self.time_s, self.states)
        if self._steps > _MAX_STEPS:
            raise RuntimeError(f"the solver took {_MAX_STEPS:,} steps and got no further than {self.time_s:g} s")
        if self._steps > _STIFF_STEPS and self._method is not self._stiff_method:
            self._method, self._solver = self._stiff_method, None
        if not len(self.states):
            self.time_s = until_s
            return
        while not self._try_step(until_s):
            if not self.retreat():
                raise RuntimeError(f"the solver failed at {self.time_s:g} s: the model gives no finite derivatives")

    def retreat(self) -> bool:
        """Take the last step back, so that the next is shorter. Return whether that is still worth trying."""
        began_s, states = self._began
        tried_s = self.time_s - began_s or self._step_s or self._until_s - began_s
        self.restart(began_s, states, self._nominals)
        self._step_s, self._retries = _SHORTER * tried_s, self._retries + 1
        return self._retries <= _MAX_RETRIES

    def _guarded_slope(self, time_s: float, states: Floats) -> Floats:
        """A NaN spreads to the states of the step's later stages, which the model must not be given."""
        if math.isfinite(time_s) and np.isfinite(states).all():
            slope = self._slope(time_s, states)
            if np.isfinite(slope).all():
                return slope
        self._has_failed = True
        return np.full(len(states), np.nan)

    def _try_step(self, until_s: float) -> bool:
        """SciPy rejects a step with a NaN by itself. But one in its first slope or its Jacobian would stay for good."""
        self._has_failed = False
        if (solver := self._solver) is None:
            solver = self._solver = self._method(
                self._guarded_slope,
                self.time_s,
                self.states,
                until_s,
                rtol=self._tolerance,
                atol=0.01 * self._tolerance * self._nominals,  # As the FMI standard suggests.
                first_step=self._step_s and min(self._step_s, until_s - self.time_s),
            )
        if self._has_failed and _is_spoilt(solver):
            return False
        solver.t_bound, solver.status = until_s, "running"
        try:
            problem = solver.step()
        except ValueError:
            if not self._has_failed:
                raise
            return False
        if problem is not None:
            raise RuntimeError(f"the solver failed at {self.time_s:g} s: {problem}")
        self.time_s, self.states, self._step_s = solver.t, solver.y, solver.h_abs
        return not (self._has_failed and _is_spoilt(solver))

    def last_step(self) -> Callable[[float], Floats]:
        """The states at any time within the last step."""
        return self._solver.dense_output() if len(self.states) else lambda _: self.states


def _is_spoilt(solver: Any) -> bool:
    return not all(np.isfinite(kept).all() for kept in (solver.f, solver.h_abs, getattr(solver, "J", 0.0)))
