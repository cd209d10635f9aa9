"""Lag, dead time, rate limit and backlash, each against its closed-form response."""

import numpy as np
import pytest

import coldloop
from coldloop._monitor.live_view import LiveView
from coldloop._results.run_charts import RunCharts
from coldloop._run.offline import run_in_memory
from coldloop._scenario.file import load_scenario
from coldloop._scenario.planning import plan_run
from coldloop.plant_server.rig.rig import Rig
from tests.support import assert_same_columns, job_of, simulate

MODELS = """
import math

class Plant:
    def __init__(self):
        self.steps, self.ramp, self.wave, self.total, self.reads = 0, 0.0, 0.0, 0.0, 0

    def step(self, step_s, valve):
        self.steps += 1
        self.ramp = self.steps * step_s
        self.wave = math.sin(2 * math.pi * self.ramp)
        self.total += step_s * valve

    @property
    def looks(self):
        self.reads += 1
        return self.reads

class Controller:
    def __init__(self, setup):
        pass

    def step(self, time_s, sensors, references):
        return 3.0 if time_s < 0.99 else 0.0
"""
SCENARIO = """
[run]
duration_s = 2
command_delay_steps = 0
[plant]
model = "models.py"
sensors.ramp = { low = -1, high = 3 }
sensors.wave = { low = -1, high = 3 }
outputs = { total = {}, looks = {} }
actuators.valve = { low = 0, high = 3, initial = 1 }
"""
#: Half a word of either sensor.
ROUNDING = 2 / 65535 + 1e-9
TIMES_S = np.arange(100) * 0.02
SLOW_SIGNALS = {
    "throttle": {"kind": "lag", "signal": "air_cmd_kg_s", "time_constant_s": 0.004},
    "play": {"kind": "backlash", "signal": "spark_cmd_deg", "value": 0.2, "start_s": 0.3},
    "hiss": {"kind": "noise", "signal": "afr", "sigma": 0.02},
    "pipe": {"kind": "dead_time", "signal": "afr", "delay_s": 0.0125},
    "slew": {"kind": "rate_limit", "signal": "exhaust_temp_c", "value": 400, "end_s": 0.5},
}


@pytest.fixture
def bench(tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    (tmp_path / "bench.toml").write_text(SCENARIO)

    def run(signal, *faults):
        given = {f"faults.f{i}": {"signal": signal, **fault} for i, fault in enumerate(faults)}
        job = plan_run(load_scenario(tmp_path / "bench.toml", given), "offline", str(tmp_path / "models.py"))
        data = run_in_memory(job).data
        return data | {"seen": data.get(f"{signal}_word", 0) / 65535 * 4 - 1}

    return run


def lag(time_constant_s, **more):
    return {"kind": "lag", "time_constant_s": time_constant_s, **more}


@pytest.mark.parametrize("tau_s", [0.0002, 0.01, 0.3])
def test_a_lagged_sensor_follows_a_ramp_one_time_constant_behind(bench, tau_s):
    data = bench("ramp", lag(tau_s))
    assert data["seen"] == pytest.approx(TIMES_S - tau_s * (1 - np.exp(-TIMES_S / tau_s)), abs=ROUNDING)
    assert data["ramp"] == pytest.approx(TIMES_S)


def test_a_lagged_sensor_has_the_gain_and_phase_of_a_first_order_system(bench):
    a, phase = 2 * np.pi * 0.1, 2 * np.pi * TIMES_S
    expected = (np.sin(phase) - a * np.cos(phase) + a * np.exp(-TIMES_S / 0.1)) / (1 + a * a)
    assert bench("wave", lag(0.1))["seen"] == pytest.approx(expected, abs=ROUNDING + 1e-5)


@pytest.mark.parametrize("delay_s", [0, 0.001, 0.0335, 0.1, 1.5])
def test_a_sensors_dead_time_shifts_it_even_by_part_of_a_step(bench, delay_s):
    expected = np.sin(2 * np.pi * np.maximum(TIMES_S - delay_s, 0))
    seen = bench("wave", {"kind": "dead_time", "delay_s": delay_s})["seen"]
    assert seen == pytest.approx(expected, abs=ROUNDING + 1e-5)


def test_a_sensors_rate_limit_holds_back_only_what_is_faster(bench):
    assert bench("ramp", {"kind": "rate_limit", "value": 0.4})["seen"] == pytest.approx(0.4 * TIMES_S, abs=ROUNDING)
    assert bench("ramp", {"kind": "rate_limit", "value": 1.1})["seen"] == pytest.approx(TIMES_S, abs=ROUNDING)


def test_a_sensors_backlash_stands_still_at_each_turn(bench):
    wave = np.sin(2 * np.pi * TIMES_S)
    falling = (TIMES_S % 1 > 0.25) & (TIMES_S % 1 < 0.75)
    expected = np.where(falling, np.minimum(wave + 0.2, 0.8), np.maximum(wave - 0.2, np.where(TIMES_S < 0.5, 0, -0.8)))
    assert bench("wave", {"kind": "backlash", "value": 0.4})["seen"] == pytest.approx(expected, abs=ROUNDING)


UP_S, DOWN_S = np.minimum(TIMES_S, 1), np.maximum(TIMES_S - 1, 0)


@pytest.mark.parametrize(
    ("fault", "actual", "total"),
    [
        (lag(0.1), (3 - 2 * np.exp(-UP_S / 0.1)) * np.exp(-DOWN_S / 0.1), 3.1),
        ({"kind": "dead_time", "delay_s": 0.107}, np.select([TIMES_S < 0.107, TIMES_S < 1.107], [1, 3]), 3.107),
        ({"kind": "rate_limit", "value": 5}, np.maximum(np.minimum(1 + 5 * UP_S, 3) - 5 * DOWN_S, 0), 3.5),
        ({"kind": "backlash", "value": 0.5}, np.select([TIMES_S == 0, TIMES_S <= 1], [1, 2.75], 0.25), 2.995),
    ],
    ids=["lag", "dead_time", "rate_limit", "backlash"],
)
def test_an_actuator_answers_a_step_up_and_a_step_down(bench, fault, actual, total):
    data = bench("valve", fault)
    assert data["valve_actual"] == pytest.approx(actual, abs=1e-9)
    assert data["total"][-1] == pytest.approx(total, abs=0.0006)
    assert set(data["valve"]) == {0, 3}


def test_a_signals_faults_apply_in_the_scenarios_order(bench):
    offset = {"kind": "offset", "value": 0.5, "start_s": 1}
    slow = {"kind": "dead_time", "delay_s": 0.2}
    shifted = np.maximum(TIMES_S - 0.2, 0)
    assert bench("ramp", slow, offset)["seen"] == pytest.approx(shifted + 0.5 * (TIMES_S > 0.99), abs=ROUNDING)
    assert bench("ramp", offset, slow)["seen"] == pytest.approx(shifted + 0.5 * (TIMES_S > 1.19), abs=ROUNDING)
    half, limit = {"kind": "gain", "value": 0.5}, {"kind": "rate_limit", "value": 1}
    assert bench("valve", half, limit)["valve_actual"][10] == pytest.approx(0.7)
    assert bench("valve", limit, half)["valve_actual"][10] == pytest.approx(0.6)


def test_an_actuator_stays_in_its_range(bench):
    assert bench("valve", lag(0.01), {"kind": "gain", "value": 2})["valve_actual"].max() == 3


def test_a_fault_starts_from_its_signal_and_lets_go_at_its_end(bench):
    window, inside = {"start_s": 0.5, "end_s": 1.5}, (TIMES_S > 0.49) & (TIMES_S < 1.49)
    behind_s = 0.1 * (1 - np.exp(-(TIMES_S - 0.499) / 0.1))
    assert bench("ramp", lag(0.1, **window))["seen"] == pytest.approx(TIMES_S - inside * behind_s, abs=ROUNDING)
    late = bench("ramp", {"kind": "dead_time", "delay_s": 0.3, **window})["seen"]
    assert late == pytest.approx(TIMES_S - 0.3 * inside, abs=ROUNDING)


def test_a_plant_is_read_at_every_step_only_for_a_sensor_with_a_memory(bench):
    assert set(np.diff(bench("ramp", {"kind": "gain", "value": 2})["looks"])) == {1}
    assert set(np.diff(bench("valve", lag(0.1))["looks"])) == {1}
    assert set(np.diff(bench("ramp", lag(0.1))["looks"])) == {20}


def test_a_run_without_them_calls_its_plant_directly():
    job = job_of({"faults.hiss": SLOW_SIGNALS["hiss"]})
    plant = job.build_plant()
    assert Rig(plant, job.plan, ticks=1).core["step_address"] == plant.step_address


def test_faults_that_are_off_change_nothing():
    plain = {"run.duration_s": 2, "faults.hiss": SLOW_SIGNALS["hiss"]}
    off = {f"faults.{name}": fault | {"enabled": False} for name, fault in SLOW_SIGNALS.items() if name != "hiss"}
    without, with_them = simulate(plain)[0], simulate(plain | off)[0]
    assert_same_columns(without, {name: with_them[name] for name in without})


def test_they_are_alike_in_every_mode_and_in_replay(compiled, cli, tmp_path):
    overrides = {"run.duration_s": 1, "controller.kind": "dsmc1", "faults": SLOW_SIGNALS}
    modes = ("offline", "lockstep", "realtime")
    runs = [coldloop.run(mode=mode, out=tmp_path / mode, overrides=overrides) for mode in modes]
    assert_same_columns(runs[0], runs[1])
    for run in runs:
        assert "SAME" in cli("replay", run.folder)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"kind": "lag", "signal": "afr"}, "has no time_constant_s"),
        ({"kind": "lag", "signal": "afr", "time_constant_s": 0}, "time_constant_s"),
        ({"kind": "dead_time", "delay_s": 0.1}, "has no signal"),
        ({"kind": "rate_limit", "signal": "afr", "value": 0}, "f.value.*over 0"),
        ({"kind": "backlash", "signal": "afr", "value": -1}, "f.value.*not be negative"),
        ({"kind": "delay", "delay_s": 2.5}, "f.delay_s"),
    ],
)
def test_a_wrong_fault_is_refused(fault, words):
    with pytest.raises(coldloop.InputError, match=words):
        job_of({"faults.f": fault})


def test_dead_times_are_limited_by_their_steps_and_do_not_count_as_the_links_delay():
    three = {f"faults.f{i}": {"kind": "dead_time", "signal": "afr", "delay_s": 2} for i in range(3)}
    assert len(job_of(three).plan.faults) == 3
    with pytest.raises(coldloop.InputError, match="over 4,000,000 plant steps"):
        job_of(three | {"run.tick_s": 0.001, "plant.step_s": 1e-6})


def test_the_report_and_the_live_page_show_what_the_ecu_saw_beside_the_truth():
    faults = {
        "hot": {"kind": "offset", "signal": "exhaust_temp_c", "value": 30},
        "cut": {"kind": "outage", "end_s": 0.1},
    }
    run = run_in_memory(job_of({"run.duration_s": 1, "faults": faults}))
    afr, _, exhaust, *_ = RunCharts({"": run}).of("Tracking")
    assert [trace["name"] for trace in afr.traces] == ["Actual", "Reference"]
    true, _, seen = exhaust.traces
    assert (seen["name"], seen["y"][:5]) == ("ECU saw", [None] * 5)
    assert np.subtract(seen["y"][5:], true["y"][5:]) == pytest.approx(30, abs=0.01)
    view = LiveView()
    view.begin(run.header)
    view.add(np.column_stack(list(run.data.values())))
    assert view.state(0)["columns"]["exhaust_temp_c_word"][5:] == pytest.approx(seen["y"][5:])
