"""A system cannot move its own parameter, so Wear is a state here."""

import control
import oven


def plant_update(_t, x, u, params):
    return oven.plant_sample(*x[:4], params["Load"], *u)


def law(x, u, params):
    return oven.law_sample(*x, params["Kp"] * (0.05 if oven.TWIN == "gain" else 1.0), params["Ki"], *u)


Plant = control.nlsys(
    plant_update,
    lambda _t, x, _u, _params: (x[1], int(x[1] / 10), x[0] >= 160, x[4]),
    inputs=("Q_heat", "pump", "Run"),
    outputs=("T_oil", "Stage", "alarm", "Flow"),
    states=("samples", "temperature", "Wear", "stopped", "flow"),
    params={"Load": 0.0},
    dt=oven.SAMPLE_S,
)
Controller = control.nlsys(
    lambda _t, x, u, params: law(x, u, params)[:2],
    lambda _t, x, u, params: [law(x, u, params)[i] for i in (2, 3, 4, 0)],
    inputs=("T_oil", "Stage", "alarm", "T_oil_ref"),
    outputs=("Run", "Q_heat", "pump", "Sum"),
    states=2,
    params={"Kp": 0.0, "Ki": 0.0},
    dt=oven.TICK_S,
)
