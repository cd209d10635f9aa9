"""Linear models: as transfer functions, and as the engine linearised."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError
from coldloop._engine import equations
from coldloop._engine.equations import Inputs, Parameters, State
from coldloop._engine.signals import ACTUATORS, STALL_SPEED_RAD_S

Complexes = NDArray[np.complex128]
#: For each output and each input, coefficients from the highest power of s down.
Polynomials = Sequence[Sequence[Sequence[float]]]


@dataclass(frozen=True, kw_only=True)
class LinearModel:
    """What every kind of model has."""

    name: str
    inputs: Sequence[str]
    outputs: Sequence[str]
    #: Where the model comes from data: gain matrices drawn from its uncertainty, and what is not determined.
    gain_draws: Floats | None = None
    doubts: Sequence[str] = ()
    #: The outputs' values where the model holds, if they are known.
    operating_outputs: Sequence[float] | None = None

    def response(self, frequencies_rad_s: Floats) -> Complexes:
        """The matrix at each frequency."""
        raise NotImplementedError

    def corners_rad_s(self) -> Floats:
        """The frequencies at which the response bends. A matrix of gains has none."""
        raise NotImplementedError

    def to_control(self, pade_order: int) -> Any:
        """The same model as python-control has it."""
        raise NotImplementedError

    def _labels(self) -> dict[str, list[str]]:
        # python-control keeps the dot for subsystems.
        return {side: [name.replace(".", "_") for name in getattr(self, side)] for side in ("inputs", "outputs")}


@dataclass(frozen=True, kw_only=True)
class TransferMatrix(LinearModel):
    """A rational function and a dead time for each channel."""

    numerators: Polynomials
    denominators: Polynomials
    dead_times_s: Floats

    def response(self, frequencies_rad_s: Floats) -> Complexes:
        s = 1j * frequencies_rad_s
        top, bottom = (
            np.array([[np.polyval(p, s) for p in row] for row in side]) for side in (self.numerators, self.denominators)
        )
        with np.errstate(all="ignore"):
            channels: Complexes = top / bottom * np.exp(-self.dead_times_s[..., None] * s)
        return np.moveaxis(channels, -1, 0)

    def corners_rad_s(self) -> Floats:
        roots = [np.roots(p) for side in (self.numerators, self.denominators) for row in side for p in row]
        corners = np.abs(np.concatenate([*roots, 1 / self.dead_times_s[self.dead_times_s > 0]]))
        return np.asarray(corners[corners > 0], float)

    def to_control(self, pade_order: int) -> Any:
        import control

        pades = [[control.pade(delay_s, pade_order) for delay_s in row] for row in self.dead_times_s]
        top, bottom = (
            [[np.polymul(p, pades[i][j][part]) for j, p in enumerate(row)] for i, row in enumerate(side)]
            for part, side in enumerate((self.numerators, self.denominators))
        )
        return control.tf(top, bottom, **self._labels())


@dataclass(frozen=True, kw_only=True)
class StateSpace(LinearModel):
    """``dx/dt = a x + b u`` and ``y = c x``."""

    a: Floats = field(repr=False)
    b: Floats = field(repr=False)
    c: Floats = field(repr=False)

    def response(self, frequencies_rad_s: Floats) -> Complexes:
        matrices = 1j * frequencies_rad_s[:, None, None] * np.eye(len(self.a)) - self.a
        response: Complexes = self.c @ np.linalg.solve(matrices, self.b)
        # Where no chain of states leads from an input to an output, the gain is zero, not rounding error.
        reach = np.linalg.matrix_power((self.a != 0) + np.eye(len(self.a)), len(self.a))
        return np.where((self.c != 0) @ reach @ (self.b != 0) > 0, response, 0)

    def corners_rad_s(self) -> Floats:
        return np.asarray(np.abs(np.linalg.eigvals(self.a)), float)

    def to_control(self, pade_order: int) -> Any:
        import control

        return control.ss(self.a, self.b, self.c, 0, **self._labels())


def linearised_engine(speed_rad_s: float = 125.0, afr: float = 14.7, exhaust_temp_c: float = 650.0) -> StateSpace:
    """The engine about a steady state, with the inputs and outputs of (1) and (2). The catalyst drives none."""
    name = f"the engine at {speed_rad_s:g} rad/s, AFR {afr:g} and {exhaust_temp_c:g} °C"
    refusal = InputError(f"There is no steady state for {name} within its actuators' ranges. Choose one nearer idle.")
    if not (STALL_SPEED_RAD_S <= speed_rad_s <= 400 and 5 <= afr <= 25):
        raise refusal
    air_mass_kg = equations.load_torque_nm(speed_rad_s) / equations.TORQUE_PER_AIR_NM_KG
    air_kg_s = equations.cylinder_air_kg_s(air_mass_kg, speed_rad_s)
    spark_deg = (
        exhaust_temp_c / equations.afr_influence(afr) - equations.EXHAUST_BASE_C
    ) / equations.EXHAUST_PER_SPARK_C_DEG
    if not all(s.low <= u <= s.high for s, u in zip(ACTUATORS, (air_kg_s, air_kg_s / afr, spark_deg), strict=True)):
        raise refusal

    def evaluate(point: Floats) -> Floats:
        air_mass, speed, fuel_flow, exhaust, fuel, air, spark = point.tolist()
        rate = equations.derivatives(
            State(air_mass, speed, fuel_flow, 25.0, exhaust, 0.0), Inputs(air, fuel, spark), Parameters()
        )
        mixture = equations.cylinder_air_kg_s(air_mass, speed) / fuel_flow
        return np.array(
            [rate.air_mass_kg, rate.speed_rad_s, rate.fuel_flow_kg_s, rate.exhaust_temp_c, mixture, speed, exhaust]
        )

    point = np.array([air_mass_kg, speed_rad_s, air_kg_s / afr, exhaust_temp_c, air_kg_s / afr, air_kg_s, spark_deg])
    nudges = np.diag(1e-6 * np.append(np.abs(point[:-1]), 10.0))
    slopes = np.column_stack([(evaluate(point + d) - evaluate(point - d)) / (2 * d.sum()) for d in nudges])
    return StateSpace(
        name=name,
        inputs=("fuel_cmd_kg_s", "air_cmd_kg_s", "spark_cmd_deg"),
        outputs=("afr", "speed_rad_s", "exhaust_temp_c"),
        operating_outputs=(afr, speed_rad_s, exhaust_temp_c),
        a=slopes[:4, :4],
        b=slopes[:4, 4:],
        c=slopes[4:, :4],
    )
