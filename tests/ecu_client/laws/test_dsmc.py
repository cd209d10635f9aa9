from itertools import product

import numpy as np
import pytest

from coldloop._engine.signals import LOOPS
from tests.support import mean_errors, simulate

CORNERS = [dict(zip(LOOPS, corner, strict=True)) for corner in product((0.5, 1.5), repeat=4)]
NOMINAL = dict.fromkeys(LOOPS, 1.0)


@pytest.mark.parametrize("corner", CORNERS, ids=lambda corner: "-".join(map(str, corner.values())))
@pytest.mark.parametrize("side", ["controller", "plant"])
def test_adaptation_removes_half_a_models_error(side, corner):
    truth, first_guess = (NOMINAL, corner) if side == "controller" else (corner, NOMINAL)
    overrides = {"plant.phi": truth, "controller.phi0": first_guess}
    adapted, _ = simulate(overrides)
    fixed, ending = simulate(overrides | {"controller.adaptive": False})
    assert ending.completed
    assert {loop: adapted[f"phi_hat_{loop}"][250] for loop in LOOPS} == pytest.approx(truth, rel=0.025)
    assert (mean_errors(adapted) <= 0.1 * mean_errors(fixed)).all()


@pytest.mark.parametrize(
    ("bits", "errors"), [(8, (0.13, 0.4, 0.85)), (12, (0.012, 0.015, 0.05)), (16, (0.0012, 0.002, 0.004))]
)
def test_errors_follow_the_word_length(bits, errors):
    data, _ = simulate({"adc.bits": bits, "controller.phi0": NOMINAL})
    assert mean_errors(data) == pytest.approx(errors, rel=0.25)
    assert data["speed_rad_s_word"].max() < 2**bits


def test_estimates_do_not_wind_up_while_an_actuator_is_saturated():
    # 1050 °C needs more spark retard than the actuator has.
    points = [[0, 650], [10, 650], [10.1, 1050], [20, 1050], [20.1, 650]]
    data, _ = simulate({"reference.exhaust_temp.points": points})
    saturated = (data["actuators_saturated"].astype(int) & 0b100) > 0
    assert saturated[510:1000].all()
    assert (data["spark_cmd_deg"][510:1000] == 45).all()
    assert np.ptp(data["phi_hat_exhaust"][510:1000]) == 0
    assert np.abs(data["exhaust_temp_c"] - 650)[1250:].max() < 0.5


def test_the_papers_law_fails_with_a_tick_of_delay():
    data, _ = simulate({"network.delay_s": 0.02, "controller.phi0": NOMINAL})
    assert data["tailpipe_hc_g"][-1] > 2.5
    assert data["missed"].all()
