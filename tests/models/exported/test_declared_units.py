import math

import pytest

from coldloop._models.exported import ports
from coldloop._models.exported.description import BindingError
from coldloop._models.exported.settings import SolverOptions
from tests.fmus import describe, tank_fmu, with_units
from tests.models.exported import corrected

HP = 'kg="1" m="2" s="-3" factor="735.5"'
KM_PER_H = f'm="1" s="-1" factor="{1 / 3.6}"'


def tied(folder, own, declared, wanted, scale=None):
    description = describe(str(tank_fmu(folder / "tank.fmu", edit=with_units(own, declared))), SolverOptions())
    ref = description.find_number("heat_out", "key", ("output",))
    return description, ports.port_of(description, ref, wanted, (scale, None), "key")


@pytest.mark.parametrize(
    ("make", "expected"), [(corrected.metric_horsepower, 1471), (corrected.degrees_per_minute, 2 / 360)]
)
def test_a_run_records_the_value_in_the_signals_unit(simulate, tmp_path, make, expected):
    assert simulate(make(tmp_path)[1]).data["heat_out"][0] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("own", "declared", "wanted", "expected"),
    [
        ("hp", {"hp": HP}, "kW", (0.7355, 0)),
        ("W", {"hp": HP}, "hp", (1 / 735.5, 0)),
        ("km_per_h", {"km_per_h": KM_PER_H}, "m/s", (1 / 3.6, 0)),
        ("km_per_h", {"km_per_h": KM_PER_H, "pace": 'm="1" s="-1" factor="0.5"'}, "pace", (2 / 3.6, 0)),
        ("km_per_h", {"km_per_h": KM_PER_H}, "kg", None),
        ("Reaumur", {"Reaumur": 'K="1" factor="1.25" offset="273.15"'}, "degF", (2.25, 32)),
        ("Reaumur", {"Reaumur": 'K="1" factor="1.25" offset="273.15"'}, "C", (1.25, 0)),
        ("g", {"g": 'm="1" s="-2" factor="9.81"'}, "m/s2", (9.81, 0)),
        ("g", {"g": 'm="1" s="-2" factor="9.81"'}, "kg", None),
        ("promille", {"promille": 'factor="0.001"'}, "%", (0.1, 0)),
        ("turns", {"turns": f'rad="1" s="-1" factor="{math.tau}"'}, "1/min", (60, 0)),
        ("Hz", {"Hz": f'rad="1" s="-1" factor="{math.tau}"'}, "rad/s", (math.tau, 0)),
        ("deg/min", {}, "rad/s", (math.pi / 180 / 60, 0)),
        ("rpm", {}, "°/min", (360, 0)),
        # What an exporter left out is not taken as declared.
        ("rad/s", {"rad/s": 's="-1"'}, "Hz", None),
        ("rpm", {"rpm": f's="-1" factor="{1 / 60}"'}, "rad/s", (math.pi / 30, 0)),
        ("1/min", {"1/min": f's="-1" factor="{1 / 60}"'}, "rad/s", (math.pi / 30, 0)),
        ("bar", {"bar": ""}, "kPa", (100, 0)),
    ],
)
def test_a_declared_base_unit_decides(tmp_path, own, declared, wanted, expected):
    if expected is None:
        with pytest.raises(BindingError, match="cannot be converted"):
            tied(tmp_path, own, declared, wanted)
    else:
        assert tied(tmp_path, own, declared, wanted)[1][1:] == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_a_scale_that_stood_in_for_a_declared_unit_still_counts(tmp_path):
    assert tied(tmp_path, "km_per_h", {"km_per_h": KM_PER_H}, "m/s", 0.28)[1].scale == 0.28


@pytest.mark.parametrize(
    ("own", "declared", "wanted", "is_corrected"),
    [
        ("hp", {"hp": HP}, "W", True),
        ("deg/min", {}, "rpm", True),
        ("hp", {"hp": HP}, "hp", False),
        ("deg/min", {}, "deg/s", False),
        ("rpm", {"rpm": 'rad="1" s="-1" factor="0.10472"'}, "rad/s", False),
        ("degC", {"degC": 'K="1" offset="273.15"'}, "degF", False),
    ],
)
def test_only_a_wrong_conversion_differs_from_that_of_older_recordings(tmp_path, own, declared, wanted, is_corrected):
    assert ports.is_unit_corrected(*tied(tmp_path, own, declared, wanted), wanted) == is_corrected
