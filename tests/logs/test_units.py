import pytest

from coldloop._logs.units import find_unit, unit_in_name, units_to


@pytest.mark.parametrize("unit", ["deg/min", "°/min", "º/min", "Degrees / min", "deg min^-1", "\ufffd/min"])
def test_degrees_per_minute_are_not_rpm(unit):
    assert find_unit(units_to("rpm"), unit) is None
    assert unit_in_name(units_to("rpm"), "rate in " + unit.replace(" ", "")) is None
    assert find_unit(units_to("deg/min"), "rpm") is None


def test_a_degree_has_many_spellings():
    assert find_unit(units_to("deg/s"), "°/s").scale == 1
    assert {find_unit(units_to("K"), unit).name for unit in ("C", "degC", "degrees C", "\ufffdC")} == {"°C"}
