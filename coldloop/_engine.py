"""What a scenario needs to know about the built-in engine: its references, figures and default limit."""

import math

from coldloop._plant_kind import PlantKind, tracking_metric
from coldloop._references import Slot
from engine_model.signals import (
    ACTUATORS,
    BEST_CATALYST_EFFICIENCY,
    DETAILS,
    DSMC_DIAGNOSTICS,
    LEARNT_DELAY,
    LOOPS,
    OUTPUTS,
    PARAMETERS,
    REFERENCES,
    SENSORS,
    STALL_SPEED_RAD_S,
    STOICHIOMETRIC_AFR,
)
from log_reader.units import TO_UNIT, Conversion, units
from protocol.messages import Metric

# Ours: the paper's own trajectories are not published.
_DEFAULT_POINTS: dict[str, list[tuple[float, float]]] = {
    "afr": [(0, 12), (4, 12.5), (10, 13.5), (14, 14.3), (20, 14.7), (40, 14.7)],
    "speed": [(0, 125), (2, 167), (6, 160), (12, 150), (13, 135), (22, 128), (23, 112), (32, 105), (40, 100)],
    "exhaust_temp": [(0, 650)],
}
_TO_AFR = units((Conversion("AFR"), "ratio :1 kg/kg a/f"), (Conversion("λ", STOICHIOMETRIC_AFR), "lambda"))
_LABELS = {"afr": "AFR", "speed": "Speed", "exhaust_temp": "Exhaust temperature"}
_LOOSE_ERRORS = {"afr": 1.0, "speed": 10.0, "exhaust_temp": 25.0}
_SENSORS = {sensor.name: sensor for sensor in SENSORS}

_SLOTS = tuple(
    Slot(
        key=key,
        column=column,
        sensor=_SENSORS[sensor],
        units=TO_UNIT.get(_SENSORS[sensor].unit, _TO_AFR),
        default=_DEFAULT_POINTS[key],
        lowest=STALL_SPEED_RAD_S if key == "speed" else _SENSORS[sensor].low,
    )
    for key, column, sensor in REFERENCES
)
_METRICS = (
    *(tracking_metric(slot, _LABELS[slot.key]) for slot in _SLOTS),
    Metric(path="emissions.tailpipe_hc_g", kind="final", column="tailpipe_hc_g", label="Tailpipe HC", unit="g"),
    Metric(
        path="emissions.light_off_s",
        kind="first_time_at_least",
        column="catalyst_efficiency",
        threshold=0.5,
        label="Catalyst light-off",
        unit="s",
    ),
    Metric(
        path="emissions.final_efficiency",
        kind="final",
        column="catalyst_efficiency",
        label="Final catalyst efficiency",
        better="higher",
    ),
    *(
        Metric(
            path=f"adaptation.phi_hat.{loop}",
            kind="final",
            column=f"phi_hat_{loop}",
            label=f"Estimate of φ, {loop}",
            better=None,
        )
        for loop in LOOPS
    ),
)
KIND = PlantKind(
    sensors=SENSORS,
    actuators=ACTUATORS,
    outputs=(*OUTPUTS, *DETAILS),
    slots=_SLOTS,
    metrics=_METRICS,
    parameters=PARAMETERS,
    requirements={"tailpipe_hc_g": 2.5},
    loose_limits={f"tracking.{key}.mean_abs_error": limit for key, limit in _LOOSE_ERRORS.items()},
    ranges={
        "tailpipe_hc_g": (0, math.inf),
        "catalyst_efficiency": (0, BEST_CATALYST_EFFICIENCY),
        **{f"phi_hat_{loop}": PARAMETERS[f"phi.{loop}"] for loop in LOOPS},
    },
)
_DSMC_COLUMNS = (
    *(quantity.name for quantity in DSMC_DIAGNOSTICS),
    *("adaptive", *(f"{gain}_{loop}" for gain in ("beta", "rho") for loop in LOOPS)),
)
#: The columns that each built-in controller adds.
CONTROLLER_COLUMNS = {"dsmc2": _DSMC_COLUMNS, "dsmc1": _DSMC_COLUMNS, "dsmc2-net": (*_DSMC_COLUMNS, LEARNT_DELAY.name)}
_USE_NET = "Set controller.kind = dsmc2-net, which compensates for delay and loss."
SLOW_LINK_ADVICE = {
    "dsmc2": f"dsmc2 is the paper's law: it is nearly deadbeat, so it has almost no margin for delay. {_USE_NET}",
    "dsmc1": f"dsmc1 takes every command to act at once. {_USE_NET}",
}
