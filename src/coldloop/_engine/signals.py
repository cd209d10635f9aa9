"""The engine's signals and their ranges. Kernels unpack their arguments in these orders."""

from coldloop.adc.table import Quantity, Signal

#: Air, speed, fuel and exhaust: the order of every per-loop setting.
LOOPS = ("air", "speed", "fuel", "exhaust")
STALL_SPEED_RAD_S = 20.0

OUTPUTS = (
    Quantity(name="air_mass_kg", unit="kg", label="True", panel="Manifold air mass", minor=True),
    Quantity(name="speed_rad_s", unit="rad/s", label="Engine speed"),
    Quantity(name="fuel_flow_kg_s", unit="kg/s", label="Fuel flow", minor=True),
    Quantity(name="catalyst_temp_c", unit="°C", label="Catalyst temperature"),
    Quantity(name="exhaust_temp_c", unit="°C", label="Exhaust temperature"),
    Quantity(name="afr", label="Air-fuel ratio"),
    Quantity(name="tailpipe_hc_g", unit="g", label="Cumulative tailpipe HC"),
)
_DRIFT_UNITS = (("kg_s", "kg/s"), ("rad_s2", "rad/s²"), ("kg_s2", "kg/s²"), ("c_s", "°C/s"))


def _drifts(prefix: str, label: str) -> tuple[Quantity, ...]:
    """The uncertain terms of (22)."""
    return tuple(
        Quantity(
            name=f"{prefix}{loop}_drift_{end}", unit=unit, label=label, panel=f"Uncertain term, {loop}", minor=True
        )
        for loop, (end, unit) in zip(LOOPS, _DRIFT_UNITS, strict=True)
    )


DETAILS = (
    Quantity(name="catalyst_efficiency", label="Catalyst efficiency"),
    Quantity(name="engine_hc_g_s", unit="g/s", label="Engine-out", panel="HC flow", minor=True),
    Quantity(name="tailpipe_hc_g_s", unit="g/s", label="Tailpipe", panel="HC flow", minor=True),
    Quantity(name="cylinder_air_kg_s", unit="kg/s", label="Air flow to the cylinders", minor=True),
    *_drifts("", "Plant, φ f"),
)
SENSORS = (
    Signal(name="air_mass_kg", unit="kg", low=0, high=0.02),
    Signal(name="speed_rad_s", unit="rad/s", low=0, high=400),
    Signal(name="fuel_flow_kg_s", unit="kg/s", low=0, high=0.005),
    Signal(name="afr", low=5, high=30),
    Signal(name="exhaust_temp_c", unit="°C", low=-50, high=1100),
)
ACTUATORS = (
    Signal(name="air_cmd_kg_s", label="Air command", unit="kg/s", low=0, high=0.1),
    Signal(name="fuel_cmd_kg_s", label="Fuel command", unit="kg/s", low=0, high=0.01),
    Signal(name="spark_cmd_deg", label="Spark command", unit="deg", low=-20, high=45),
)
#: For each reference: its key in a scenario, its column, and the sensor that should follow it.
REFERENCES = (
    ("afr", "afr_ref", "afr"),
    ("speed", "speed_ref_rad_s", "speed_rad_s"),
    ("exhaust_temp", "exhaust_temp_ref_c", "exhaust_temp_c"),
)
#: What the DSMC reports with each command.
DSMC_DIAGNOSTICS = (
    *(Quantity(name=f"phi_hat_{loop}", label=loop, panel="Estimates of φ") for loop in LOOPS),
    *_drifts("model_", "Controller's model"),
    Quantity(name="air_mass_target_kg", unit="kg", label="Target", panel="Manifold air mass", minor=True),
)
LEARNT_DELAY = Quantity(name="learnt_delay_s", unit="s", label="Learnt delay")
#: What ``dsmc2-obs`` reports besides. Each estimate is plotted with its true value.
OBSERVER_DIAGNOSTICS = (
    *(
        Quantity(name=f"estimated_{q.name}", unit=q.unit, label="Estimate", panel=q.panel or q.label, minor=True)
        for sensor in SENSORS
        for q in OUTPUTS
        if q.name == sensor.name
    ),
    Quantity(name="samples_passed_over", label="Implausible samples passed over", minor=True),
)
STOICHIOMETRIC_AFR = 14.7
BEST_CATALYST_EFFICIENCY = 0.98
INERTIA_KG_M2 = 0.1454
#: What a fault may step, each with its range.
PARAMETERS = {
    **{f"phi.{loop}": (0.1, 3.0) for loop in LOOPS},
    "load_nm": (-90.0, 300.0),
    "inertia_kg_m2": (0.01, 10.0),
    "ambient_c": (-50.0, 60.0),
}
