"""One fixed step of the engine."""

from coldloop._base.jit import kernel
from coldloop._engine.equations import Inputs, Parameters, State, derivatives


@kernel
def _moved(x: State, rate: State, time_s: float) -> State:
    return State(
        x.air_mass_kg + time_s * rate.air_mass_kg,
        x.speed_rad_s + time_s * rate.speed_rad_s,
        x.fuel_flow_kg_s + time_s * rate.fuel_flow_kg_s,
        x.catalyst_temp_c + time_s * rate.catalyst_temp_c,
        x.exhaust_temp_c + time_s * rate.exhaust_temp_c,
        x.tailpipe_hc_g + time_s * rate.tailpipe_hc_g,
    )


@kernel
def euler(x: State, u: Inputs, p: Parameters, step_s: float) -> State:
    """Euler's method, which at a step of one tick is (21)."""
    return _moved(x, derivatives(x, u, p), step_s)


@kernel
def runge_kutta(x: State, u: Inputs, p: Parameters, step_s: float) -> State:
    """The classical fourth-order method."""
    k1 = derivatives(x, u, p)
    k2 = derivatives(_moved(x, k1, step_s / 2), u, p)
    k3 = derivatives(_moved(x, k2, step_s / 2), u, p)
    k4 = derivatives(_moved(x, k3, step_s), u, p)
    return _moved(x, _moved(_moved(_moved(k1, k2, 2.0), k3, 2.0), k4, 1.0), step_s / 6)
