"""Completes a user's signals from their types, and from what their model declares."""

import math
from collections.abc import Mapping

from coldloop._models.exported.ports import Port, declared_range
from coldloop._scenario.schema import UserScenario
from coldloop._scenario.tables import nanoseconds
from coldloop._scenario.user_tables import UserActuator, UserOutput, UserSensor
from coldloop.adc.table import FLOAT_BITS, MAX_BITS, MIN_BITS, UNLIMITED, USUAL_BITS, Signal

#: How far from 0 a multiple of a resolution may be, for a double to tell it safely from the next.
_MAX_COUNT = 2**48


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
                _check_converter(scenario, key, given)
                _complete_range(scenario, key, given, port)
            if isinstance(given, UserActuator):
                _complete_initial(scenario, key, given, port)


def signal_of(scenario: UserScenario, name: str, given: UserSensor) -> Signal:
    """A sensor or an actuator that has been completed. Whole values pass no converter."""
    low, high = _ends_of(given)
    bits, resolution = given.bits or scenario.adc.bits, given.resolution
    if given.type == "float":
        bits = FLOAT_BITS
    elif given.is_whole or resolution:
        bits = max(round((high - low) / (resolution or 1)).bit_length(), MIN_BITS)
        resolution = 1.0 if given.is_whole and bits > USUAL_BITS else resolution
    period_ticks = nanoseconds(given.period_s or scenario.run.tick_s) // nanoseconds(scenario.run.tick_s)
    converter = {"type": given.type or "real", "bits": bits, "resolution": resolution, "period_ticks": period_ticks}
    return Signal.model_validate({"name": name, "unit": given.unit, "low": low, "high": high} | converter)


def _ends_of(given: UserSensor) -> tuple[float, float]:
    """With a resolution, they move in to its nearest multiples."""
    low, high = -UNLIMITED if given.low is None else given.low, UNLIMITED if given.high is None else given.high
    if not (step := given.resolution):
        return low, high
    low, high = (
        end if math.isclose(end / step, round(end / step), rel_tol=1e-14, abs_tol=1e-6) else inwards(end / step) * step
        for end, inwards in ((low, math.ceil), (high, math.floor))
    )
    return low, high


def _source_of(name: str, given: UserOutput) -> tuple[str, float | None, float | None]:
    return given.variable or name, given.scale, given.offset


def _take_declared(given: UserOutput, port: Port) -> None:
    variable = port.ref.variable
    if port.is_plain and not given.unit.strip() and variable.unit != "1":
        given.unit = variable.unit[:32]
    has_converter = isinstance(given, UserSensor) and (given.bits or given.resolution) and variable.type == "integer"
    if port.is_plain and given.type is None and variable.type in ("integer", "boolean") and not has_converter:
        given.type = "integer" if variable.type == "integer" else "boolean"


def _check_converter(scenario: UserScenario, key: str, given: UserSensor) -> None:
    words = [word for word in ("bits", "resolution") if getattr(given, word)]
    if len(words) == 2:
        raise scenario.error(key, "has both bits and a resolution, and either fixes the other. Keep one.")
    if words and given.type not in (None, "real"):
        raise scenario.error(f"{key}.{words[0]}", f"does not go with the type {given.type}, which is exact. Keep one.")
    tick_s = scenario.run.tick_s
    if given.period_s and (given.period_s < tick_s or nanoseconds(given.period_s) % nanoseconds(tick_s)):
        nearest_s = max(round(given.period_s / tick_s), 1) * tick_s
        raise scenario.error(f"{key}.period_s", f"must be a whole number of ticks of {tick_s:g} s. Try {nearest_s:g}.")


def _complete_range(scenario: UserScenario, key: str, given: UserSensor, port: Port | None) -> None:
    if given.type == "float":
        if (ends := _ends_of(given))[0] >= ends[1]:
            raise scenario.error(key, "low must be less than high.")
        return
    own_low, own_high = (0, 1) if given.type == "boolean" else declared_range(port) if port else (-math.inf, math.inf)
    low, high = own_low if given.low is None else given.low, own_high if given.high is None else given.high
    count = (high - low) / (given.resolution or 1) + 1
    is_vast = bool(given.is_whole or given.resolution) and count >= 2**MAX_BITS + 0.5
    for end, value, written in (("low", low, given.low), ("high", high, given.high)):
        if written is None and (math.isinf(value) or is_vast):
            exact = ', or type = "float"' * (given.type is None and not (given.bits or given.resolution))
            raise scenario.error(f"{key}.{end}", f"is missing. Add it{exact}.")
        if given.is_whole and (value % 1 or abs(value) > 2**52):
            raise scenario.error(f"{key}.{end}", f"must be a whole number within ±2⁵², as its type is {given.type}.")
    if low >= high:
        raise scenario.error(key, "low must be less than high.")
    if is_vast or (given.resolution and max(-low, high) / given.resolution > _MAX_COUNT):
        problem = (
            f"has {count:,.0f} values, over the {2**MAX_BITS:,} of a word" if is_vast else "is too fine for its range"
        )
        raise scenario.error(key, f'{problem}, so narrow it or use type = "float".')
    if (
        given.is_whole
        and (given.type == "boolean" or isinstance(given, UserActuator))
        and not own_low <= low < high <= own_high
    ):
        raise scenario.error(key, f"can only go from {own_low:g} to {own_high:g}. Narrow its range.")
    given.low, given.high = float(low), float(high)
    if given.resolution and (ends := _ends_of(given))[1] - ends[0] < given.resolution / 2:
        raise scenario.error(f"{key}.resolution", "has under two multiples from low to high. Make it finer.")


def _complete_initial(scenario: UserScenario, key: str, given: UserActuator, port: Port | None) -> None:
    low, high = _ends_of(given)
    if given.initial is None:
        given.initial = 0.0
        # The model's own start counts only where 0 cannot: a scenario that leaves it out has always begun at 0.
        start = port.ref.first if port else None
        if port and isinstance(start, int | float) and (given.is_whole or not low <= 0 <= high):
            given.initial = float(start * port.scale + port.offset)
    if not low <= given.initial <= high:
        raise scenario.error(key, f"initial ({given.initial:g}) is out of its range. Set it.")
    if given.is_whole and given.initial % 1:
        raise scenario.error(f"{key}.initial", f"must be a whole number, as the signal's type is {given.type}.")
