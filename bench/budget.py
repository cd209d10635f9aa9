"""Splits each tick of a real-time recording into stages that add up to its total."""

from collections.abc import Container, Mapping

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._results.timing import percentile, waited_us
from coldloop.ecu_client.drivers.serial.figures import LINE_US

STAGES = {
    "wake_up": "Wake-up",
    "plant_step": "Plant step",
    "plant_encode": "Quantise and encode",
    "wire": "Wire",
    "ecu_decode": "ECU decode",
    "control_law": "Control law",
    "ecu_encode": "ECU encode",
    "apply": "Apply",
}
#: Only with a board. The ECU times it as a part of its control law.
SERIAL_LINE = "serial_line"
PERCENTILES = {"p50": 50.0, "p99": 99.0, "p99.9": 99.9}
#: A percentile is given only if at least this many samples lie above it. Else it is just the maximum.
_SAMPLES_ABOVE = 2
Statistics = dict[str, float | None]


def stages_of(data: Mapping[str, Floats], tick_us: float) -> dict[str, Floats]:
    """Return each stage's time and the ``total``, from the deadline to the command, for every tick.

    A tick that got no command of its own is not left out: it waited on the wire until the next command that
    came, or until the end of the run.
    """
    answered, latency_us = np.isfinite(data["loop_latency_us"]), waited_us(data, tick_us)

    stages = {"wake_up": data["jitter_us"]}
    for name in list(STAGES)[1:]:
        stages[name] = np.where(answered, data[f"{name}_us"], latency_us if name == "wire" else 0.0)
    if LINE_US in data:
        stages[SERIAL_LINE] = np.where(answered, data[LINE_US], 0.0)
        stages["control_law"] = stages["control_law"] - stages[SERIAL_LINE]
    return stages | {"loop_latency": latency_us, "total": data["jitter_us"] + latency_us}


def labels_of(measured: Container[str]) -> dict[str, str]:
    """The stages that a result has, in their order."""
    stages = list(STAGES.items())
    if SERIAL_LINE in measured:
        stages.insert(list(STAGES).index("control_law"), (SERIAL_LINE, "Serial line"))
    return dict(stages)


def statistics_of(samples_us: Floats) -> Statistics:
    """Return the percentiles that the samples support, the mean, the maximum and the count."""
    count = len(samples_us)
    figures: Statistics = {
        name: percentile(samples_us, share) if round(count * (100 - share), 6) >= 100 * _SAMPLES_ABOVE else None
        for name, share in PERCENTILES.items()
    }
    if not count:
        return figures | {"mean": None, "max": None, "samples": 0}
    return figures | {"mean": float(samples_us.mean()), "max": float(samples_us.max()), "samples": count}
