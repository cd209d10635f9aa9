import numpy as np
import pytest

import coldloop
from tests.support import ROOT, assert_same_columns, job_of, simulate

NET = {"controller.kind": "dsmc2-net", "run.duration_s": 20}
WINDOW = {"start_s": 10, "end_s": 11}
INSIDE = slice(500, 550)


def with_fault(**fault):
    data, ending = simulate(NET | {"faults.it": fault})
    assert ending.completed
    return data


def sensed_speed(data):
    return data["speed_rad_s_word"] / 65535 * 400


def test_a_fault_is_marked_in_its_window_and_changes_nothing_before_it():
    data, clean = with_fault(kind="outage", **WINDOW), simulate(NET)[0]
    assert np.flatnonzero(data["fault_it"]).tolist() == np.flatnonzero(data["missed"]).tolist() == list(range(500, 550))
    assert (data["speed_rad_s"][:501] == clean["speed_rad_s"][:501]).all()
    assert not with_fault(kind="outage", enabled=False)["missed"].any()


def test_delay_and_jitter_add_to_the_round_trip():
    data, _ = simulate(NET | {"network": {"delay_s": 0.1, "jitter_s": 0.02}})
    assert set(data["cmd_step"] - 20 * data["tick"]) == set(range(101, 121))


@pytest.mark.parametrize(
    ("direction", "unsent", "missed"), [("sensors", 0.2, 0.2), ("commands", 0, 0.2), ("both", 0.2, 0.36)]
)
def test_loss_strikes_each_direction_by_itself(direction, unsent, missed):
    data = with_fault(kind="loss", probability=0.2, direction=direction)
    assert ((data["sent"] == 0).mean(), data["missed"].mean()) == pytest.approx((unsent, missed), abs=0.04)


def test_a_burst_loses_frames_in_a_row():
    missed = with_fault(kind="burst", probability=0.01, length_ticks=5, direction="commands")["missed"]
    lengths = np.diff(np.flatnonzero(np.diff(np.pad(missed, 1))))[::2]
    assert len(lengths) > 3
    assert np.median(lengths) == 5


def test_a_reordered_command_arrives_after_the_next_and_is_not_applied():
    data, _ = simulate({"faults.it": {"kind": "reorder", "probability": 0.05}})
    overtaken = data["cmd_step"][:-1] > data["cmd_step"][1:]
    assert 50 < overtaken.sum() < 150
    assert np.isnan(data["cmd_delay_s"][:-1][overtaken]).all()


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"kind": "offset", "value": 2}, lambda true: true + 2),
        ({"kind": "gain", "value": 1.01}, lambda true: true * 1.01),
        ({"kind": "stuck", "end_s": 10.2}, lambda true: true[0] + 0 * true),
        ({"kind": "stuck", "value": 153, "end_s": 10.2}, lambda true: 153 + 0 * true),
        ({"kind": "dropout", "end_s": 10.02}, lambda true: 0 * true),
    ],
)
def test_a_sensor_fault_changes_the_word_and_not_the_true_value(fault, expected):
    data = with_fault(signal="speed_rad_s", **WINDOW | fault)
    active = data["fault_it"] > 0
    assert sensed_speed(data)[active] == pytest.approx(expected(data["speed_rad_s"][active]), abs=0.004)
    assert sensed_speed(data)[~active] == pytest.approx(data["speed_rad_s"][~active], abs=0.004)


def test_noise_has_its_sigma_and_depends_only_on_the_seed_and_the_faults_name():
    def noise(**more):
        data, _ = simulate(NET | more | {"faults.it": {"kind": "noise", "signal": "speed_rad_s", "sigma": 0.1}})
        return sensed_speed(data) - data["speed_rad_s"]

    assert (noise().mean(), noise().std()) == pytest.approx((0, 0.1), abs=0.01)
    assert noise(**{"network.loss": 0.1}) == pytest.approx(noise(), abs=0.007)
    assert abs(np.corrcoef(noise(), noise(**{"run.seed": 1}))[0, 1]) < 0.1


def test_an_actuator_fault_acts_after_the_command_and_within_the_actuators_range():
    data, _ = simulate({"faults.it": {"kind": "offset", "signal": "spark_cmd_deg", "value": 3, **WINDOW}})
    assert data["spark_cmd_deg_actual"][501:551] == pytest.approx(data["spark_cmd_deg"][INSIDE] + 3)
    assert (data["spark_cmd_deg_actual"][552:] == data["spark_cmd_deg"][551:-1]).all()
    stuck = with_fault(kind="stuck", signal="spark_cmd_deg", value=90, **WINDOW)
    assert (stuck["spark_cmd_deg_actual"][501:551] == 45).all()


def test_a_step_in_phi_is_found_by_the_estimate_and_ends_with_its_window():
    data = with_fault(kind="step", parameter="phi.fuel", value=1.3, start_s=8, end_s=14)
    assert data["phi_hat_fuel"][[399, 699, 999]] == pytest.approx([1, 1.3, 1], abs=0.005)


def test_a_step_in_load_needs_its_torque_in_air():
    data, clean = with_fault(kind="step", parameter="load_nm", value=15, start_s=10), simulate(NET)[0]
    assert 30000 * (data["air_mass_kg"] - clean["air_mass_kg"])[900:].mean() == pytest.approx(15, abs=0.1)


OUTAGE = {"faults.cut": {"kind": "outage", "start_s": 10, "end_s": 10.2}, "link.late_limit_ticks": 3}


def test_the_policy_abort_ends_the_run_after_n_late_commands():
    data, ending = simulate(OUTAGE | {"link.late": "abort"})
    assert "at 10.06 s the last 3 commands were late" in ending.reason
    assert len(data["tick"]) == 504
    assert simulate(OUTAGE | {"link.late": "abort", "link.late_limit_ticks": 11})[1].completed


def test_the_policy_safe_holds_safe_outputs_until_a_command_is_on_time():
    data, ending = simulate(OUTAGE | {"link.late": "safe", "link.safe.spark_cmd_deg": -5})
    assert ending.completed
    assert np.flatnonzero(data["safe"]).tolist() == list(range(503, 511))
    assert (data["spark_cmd_deg_actual"][501:504] == data["spark_cmd_deg"][499]).all()
    assert (data["spark_cmd_deg_actual"][504:511] == -5).all()
    assert (data["air_cmd_kg_s_actual"][504:511] == data["air_cmd_kg_s_actual"][0]).all()
    assert data["spark_cmd_deg_actual"][511] == data["spark_cmd_deg"][510]


def test_every_kind_of_fault_is_alike_in_lockstep_and_offline(compiled, tmp_path):
    runs = [coldloop.run(ROOT / "examples/every_fault.toml", mode=m, out=tmp_path / m) for m in ("lockstep", "offline")]
    assert_same_columns(*runs)
    assert runs[0].summary["status"] == "passed"
    assert len({fault["kind"] for fault in runs[0].scenario["faults"].values()}) == 17
    assert all(runs[0].summary["faults"].values())
    assert (runs[0]["sent"] == 2).any()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "nois"}, "faults.it.kind: should be"),
        ({"kind": "noise", "signal": "afr"}, "has no sigma"),
        ({"kind": "loss", "probability": 0.1, "sigma": 1}, "sigma: does not apply"),
        ({"kind": "loss", "probabilty": 0.1}, "Did you mean 'probability'"),
        ({"kind": "stuck", "signal": "speed"}, "Did you mean 'speed_rad_s'"),
        ({"kind": "step", "parameter": "phi_air", "value": 1}, "Did you mean 'phi.air'"),
        ({"kind": "step", "parameter": "phi.air", "value": 9}, "from 0.1 to 3"),
        ({"kind": "outage", "start_s": 2, "end_s": 1}, "leaves no tick"),
    ],
)
def test_a_bad_fault_is_explained(fault, message):
    with pytest.raises(coldloop.InputError) as error:
        job_of({"faults.it": fault})
    assert message in str(error.value)
