"""Completes a user's signals from their types, and from what their model declares."""

import math
from collections.abc import Mapping

from coldloop._models.exported.ports import Port, declared_range
from coldloop._scenario.schema import UserScenario
from coldloop._scenario.user_tables import UserActuator, UserOutput, UserSensor
from coldloop.adc.table import MAX_BITS, Signal


def complete_signals(scenario: UserScenario, ports: Mapping[str, Port]) -> None:
    """Fill in each signal's unit, type, range and first value, or say which is missing. ``ports`` are by signal."""
    for name, output in scenario.plant.outputs.items():
        if (sensor := scenario.plant.sensors.get(name)) and _source_of(name, sensor) != _source_of(name, output):
            raise scenario.error(f"plant.outputs.{name}", "is also a sensor, which reads something else. Rename one.")
    for table in ("sensors", "actuators", "outputs"):
        for name, given in getattr(scenario.plant, table).items():
            key, port = f"plant.{table}.{name}", ports.get(name)
            if port:
                _take_declared(given, port)
            if isinstance(given, UserSensor):
                _complete_range(scenario, key, given, port)
            if isinstance(given, UserActuator):
                _complete_initial(scenario, key, given, port)


def signal_of(name: str, given: UserSensor) -> Signal:
    """A sensor or an actuator that has been completed."""
    return Signal.model_validate(
        {"name": name, "unit": given.unit, "low": given.low, "high": given.high, "type": given.type or "real"}
    )


def _source_of(name: str, given: UserOutput) -> tuple[str, float | None, float | None]:
    return given.variable or name, given.scale, given.offset


def _take_declared(given: UserOutput, port: Port) -> None:
    variable = port.ref.variable
    if port.is_plain and not given.unit.strip() and variable.unit != "1":
        given.unit = variable.unit[:32]
    if port.is_plain and given.type is None and variable.type in ("integer", "boolean"):
        given.type = "integer" if variable.type == "integer" else "boolean"


def _complete_range(scenario: UserScenario, key: str, given: UserSensor, port: Port | None) -> None:
    own_low, own_high = (0, 1) if given.type == "boolean" else declared_range(port) if port else (-math.inf, math.inf)
    low, high = own_low if given.low is None else given.low, own_high if given.high is None else given.high
    is_whole, words = given.type in ("integer", "boolean"), 2**MAX_BITS
    is_vast = is_whole and high - low >= words
    for end, value, written in (("low", low, given.low), ("high", high, given.high)):
        if written is None and (math.isinf(value) or is_vast):
            raise scenario.error(f"{key}.{end}", "is missing. Add it.")
        if is_whole and (value % 1 or abs(value) > 2**52):
            raise scenario.error(f"{key}.{end}", f"must be a whole number, as the signal's type is {given.type}.")
    if low >= high:
        raise scenario.error(key, "low must be less than high.")
    if is_vast:
        problem = f"has {high - low + 1:,.0f} values, and a word holds {words:,}."
        raise scenario.error(key, f'{problem} Narrow its range, or round it to the nearest word with type = "real".')
    if (
        is_whole
        and (given.type == "boolean" or isinstance(given, UserActuator))
        and not own_low <= low < high <= own_high
    ):
        raise scenario.error(key, f"can only go from {own_low:g} to {own_high:g}. Narrow its range.")
    given.low, given.high = float(low), float(high)


def _complete_initial(scenario: UserScenario, key: str, given: UserActuator, port: Port | None) -> None:
    signal = signal_of("any", given)
    if given.initial is None:
        given.initial = 0.0
        # The model's own start counts only where 0 cannot: a scenario that leaves it out has always begun at 0.
        start = port.ref.first if port else None
        if port and isinstance(start, int | float) and (signal.type != "real" or not signal.low <= 0 <= signal.high):
            given.initial = float(start * port.scale + port.offset)
    if not signal.low <= given.initial <= signal.high:
        raise scenario.error(key, f"initial ({given.initial:g}) is out of its range. Set it.")
    if signal.type != "real" and given.initial % 1:
        raise scenario.error(f"{key}.initial", f"must be a whole number, as the signal's type is {signal.type}.")
