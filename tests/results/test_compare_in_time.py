"""With a tolerance in time, SAME must still be earned."""

import numpy as np
import pytest

import coldloop
from coldloop._results.compare import Tolerance, compare_runs
from tests.results.made_up import run_with, times_of

TIMES_S = times_of(200)
FLAT, NAN = np.full(200, 0.5), np.nan


def differs_at(first, second, time_s, absolute=1e-9, relative=0.0):
    """The first tick that differs. It must not depend on which run is named first."""
    runs = [run_with(**columns if isinstance(columns, dict) else {"afr": columns}) for columns in (first, second)]
    found = [compare_runs(*pair, ["afr"], Tolerance(absolute, relative, {}, time_s))[1] for pair in (runs, runs[::-1])]
    assert bool(found[0]) == bool(found[1])
    return found[0][0].tick if found[0] else None


def changed(values, ticks, to):
    values = np.array(values, float)
    values[ticks] = to
    return values


@pytest.mark.parametrize(
    "shape",
    [
        lambda t: 0.5 + (t > 0.999),
        lambda t: 3.0 * (t > 0.999),
        lambda t: np.maximum(t - 1, 0),
        lambda t: np.tanh(9 * t - 18),
    ],
)
def test_a_shift_is_the_same_within_the_tolerance_and_not_beyond(shape):
    first, second = shape(TIMES_S), shape(TIMES_S - 0.06)
    assert [differs_at(first, second, time_s) is None for time_s in (0, 0.04, 0.059, 0.06, 0.5)] == [0, 0, 0, 1, 1]


def test_a_fraction_of_a_tick_counts_and_adds_to_the_tolerances_in_value():
    first, second = np.maximum(TIMES_S - 1, 0), np.maximum(TIMES_S - 1.005, 0)
    assert [differs_at(first, second, time_s) for time_s in (0.004, 0.007)] == [51, None]
    assert differs_at(first, second, 0.004, absolute=0.002) is None
    assert [differs_at(first + 1, 1.01 * (second + 1), 0.007, relative=share) for share in (0.005, 0.011)] == [0, None]


def test_any_wandering_shift_of_a_rough_signal_is_the_same():
    for seed in range(30):
        dice = np.random.default_rng(seed)
        first = np.cumsum(dice.normal(size=200))
        # Every value is kept, and some are held for a tick longer.
        ticks = np.sort(np.concatenate((np.arange(200), dice.integers(0, 180, 3))))[:200]
        first[190:] = first[190]
        assert differs_at(first, first[ticks], 0.06) is None


@pytest.mark.parametrize("tick", [0, 100, 198, 199])
@pytest.mark.parametrize("base", [FLAT, 0.01 * TIMES_S])
def test_a_spike_in_one_run_is_a_difference_wherever_it_is(base, tick):
    assert differs_at(base, changed(base, tick, 2.5), 0.2) == tick
    assert differs_at(changed(base, tick, 1.5), changed(base, tick, 2.5), 0.2) == tick


def test_the_same_values_in_another_order_or_number_are_a_difference():
    pulse = changed(FLAT, 100, 1.5)
    assert differs_at(pulse, changed(pulse, 104, 1.5), 0.2, absolute=0.1) is not None
    assert differs_at(changed(pulse, 104, -1), changed(FLAT, [100, 104], [-1, 1.5]), 0.2, absolute=0.1) is not None
    slow, quick = (np.sin(2 * np.pi * TIMES_S * frequency_hz) for frequency_hz in (3.125, 4.1667))
    assert differs_at(slow, quick, 0.5, absolute=0.05) is not None
    assert differs_at(slow, -slow, 0.5, absolute=0.05) is None


def test_a_whole_number_is_not_found_between_two_others():
    gears = np.where(TIMES_S < 2, 1, 3)
    assert differs_at(gears, changed(gears, 100, 2), 0.1) == 100


def test_a_lost_answer_is_passed_over_but_not_an_outage_or_a_value_that_is_no_number():
    def losing(ticks, values=FLAT):
        return {"afr": changed(values, ticks, NAN), "cmd_step": changed(FLAT, ticks, NAN)}

    assert [differs_at(FLAT, losing(100), time_s) for time_s in (0.01, 0.02)] == [100, None]
    assert differs_at(FLAT, losing(slice(100, 110)), 0.04) == 102
    assert differs_at(changed(FLAT, 100, 2.5), losing(100), 0.04) == 100
    for value in (NAN, np.inf):
        assert differs_at(FLAT, changed(FLAT, 100, value), 0.1) == 100
        assert differs_at(losing(102), changed(FLAT, 100, value), 0.1) == 100


def test_a_run_that_is_a_tick_shorter_is_different():
    assert differs_at(FLAT, FLAT[:-1], 0.2) == 199


def test_the_command_judges_a_later_step_against_a_baseline(cli, tmp_path):
    for name, step_s, level in (("a", 6, 120), ("later", 6.04, 120), ("further", 6.04, 119)):
        steps = {"speed": {"steps": [[0, 125], [step_s, level]]}, "afr": {"points": [[0, 14]]}}
        coldloop.run(mode="offline", out=tmp_path / name, overrides={"run.duration_s": 8, "reference": steps})
    options = ("--tolerance", "0.05", "--signal", "speed_rad_s", "--signal", "speed_ref_rad_s", "--time-tolerance")
    assert "give or take 0.04 s" in cli("compare", "a", "later", *options, "0.04")
    assert "No shift of up to 0.02 s" in cli("compare", "a", "later", *options, "0.02", status=1)
    cli("compare", "a", "further", *options, "1", status=1)
    assert "Give 2 s or less" in cli("compare", "a", "later", *options, "40", status=2)
    assert "--time-tolerance" in cli("compare", "a", "later", *options, "nan", status=2)
