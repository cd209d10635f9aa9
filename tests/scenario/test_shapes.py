"""Steps, sines and chirps as references."""

import numpy as np
import pytest
from scipy.signal import chirp

import coldloop
from tests.support import job_of, simulate
from tests.user_models import SCENARIO, tank

SINE = {"mean": 13, "amplitude": 0.5, "frequency_hz": 0.7}
CHIRP = {"mean": 13, "amplitude": 0.5, "from_hz": 0.1, "to_hz": 3}


def test_a_step_holds_from_the_first_tick_at_or_after_its_time_and_is_judged_from_there(tmp_path):
    steps = [[0, 1200], [0.1 + 0.2, 1210], [1.01, 1190], [4, 1100], [99, 5]]
    limit = {"signal": "speed_rad_s", "start_s": 4, "overshoot_percent": 10}
    overrides = {"run.duration_s": 8, "reference.speed": {"STEPS": steps, "unit": "rpm"}, "requirements.down": limit}
    run = coldloop.run(mode="offline", out=tmp_path, overrides=overrides)
    assert run["speed_ref_rad_s"] == pytest.approx(np.repeat([1200, 1210, 1190, 1100], [15, 36, 149, 200]) * np.pi / 30)
    assert len(set(run["speed_ref_rad_s"])) == 4
    level, lowest = 1100 * np.pi / 30, run["speed_rad_s"][200:].min()
    assert run.summary["requirements"][1]["value"] == pytest.approx(100 * (level - lowest) / (3 * np.pi), rel=0.01)


def test_a_sine_is_exact_at_each_tick_and_adds_to_points_or_the_default_in_their_unit():
    wave = {"amplitude": 9, "frequency_hz": 0.7, "phase_deg": 90, "start_s": 1.01, "end_s": 3}
    references = {
        "afr": {"sine": SINE},
        "speed": {"sine": wave, "unit": "rpm"},
        "exhaust_temp": {"points": [[0, 1202], [2.005, 1220]], "sine": wave, "unit": "°F"},
    }
    data, plain = simulate({"run.duration_s": 4, "reference": references})[0], simulate({"run.duration_s": 4})[0]
    times_s = data["time_s"]
    added = 9 * np.cos(2 * np.pi * 0.7 * (times_s - 1.01)) * ((times_s >= 1.01) & (times_s < 3))
    assert data["afr_ref"] == pytest.approx(13 + 0.5 * np.sin(2 * np.pi * 0.7 * times_s), abs=1e-12)
    assert data["speed_ref_rad_s"] == pytest.approx(plain["speed_ref_rad_s"] + added * np.pi / 30, abs=1e-11)
    assert data["exhaust_temp_ref_c"] == pytest.approx(np.interp(times_s, [0, 2.005], [650, 660]) + added / 1.8)
    assert np.abs(data["afr"] - data["afr_ref"])[100:150].mean() < 0.1


@pytest.mark.parametrize(("sweep", "method"), [("linear", "linear"), ("LOG", "logarithmic")])
@pytest.mark.parametrize(("first_hz", "last_hz"), [(0.1, 3), (4, 0.5), (1, 1)])
def test_a_chirp_is_scipys(sweep, method, first_hz, last_hz):
    given = CHIRP | {"sweep": sweep, "from_hz": first_hz, "to_hz": last_hz, "start_s": 2}
    data = simulate({"run.duration_s": 10, "reference.afr.chirp": given})[0]
    expected = 13 + 0.5 * chirp(np.maximum(data["time_s"] - 2, 0), first_hz, 8, last_hz, method, phi=-90)
    assert data["afr_ref"] == pytest.approx(expected, abs=1e-10)


def test_a_long_wave_gets_fewer_points_and_says_so():
    plan = job_of({"run.duration_s": 20_000, "reference.afr.sine": SINE | {"frequency_hz": 0.1}}).plan
    reference, times_s = plan.setup.references[0], np.arange(1_000_000) * 0.02
    error = np.interp(times_s, reference.times_s, reference.values) - 13 - 0.5 * np.sin(0.2 * np.pi * times_s)
    assert np.abs(error).max() < 0.0013 * 0.5
    assert "one tick in 6" in plan.brief.notes[0]


def test_a_coarse_wave_and_one_outside_the_run_get_a_note():
    for keys, note in (({"frequency_hz": 10}, "only 5 ticks to a period"), ({"start_s": 40}, "adds nothing")):
        assert note in job_of({"reference.afr.sine": SINE | keys}).plan.brief.notes[0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"sine": SINE | {"frequency_hz": 25}}, r"sine\.frequency_hz: 25 Hz would alias.*under 25 Hz"),
        ({"chirp": CHIRP | {"from_hz": 30}}, r"chirp\.from_hz: 30 Hz would alias"),
        ({"chirp": CHIRP | {"from_hz": 0, "sweep": "log"}}, "cannot begin at 0 Hz"),
        ({"sine": SINE | {"amplitude": 100}}, "outside .* lower the amplitude"),
        ({"sine": SINE | {"amplitude": 1e300, "mean": 1e308}}, "outside"),
        ({"sine": SINE | {"frequency": 1}}, "Did you mean 'frequency_hz'"),
        ({"sine": SINE | {"start_s": 2, "end_s": 2}}, "must be after"),
        ({"sine": SINE | {"frequency_hz": 2}, "points": [[0, 13]]}, "both points and sine.mean"),
        ({"sine": 3}, "is a table"),
        ({"steps": [[0, 13], [2, 14], [1, 13]]}, "1 does not follow 2"),
        ({"steps": [[0, 13], [1.001, 14], [1.002, 13]]}, "fall on one tick"),
        ({"steps": [[2, 14]]}, "no level before 2 s"),
        ({"steps": [13, 14]}, r"write steps as \[\[time_s, value\]"),
        ({"steps": [[0, 13], [1, 500]]}, "is 500.* outside"),
        ({"steps": [[0, 13]], "start_s": 1}, "has start_s but no file"),
    ],
)
def test_a_bad_shape_is_explained(table, message):
    with pytest.raises(coldloop.InputError, match=message):
        job_of({"reference.afr": table})


def test_a_wave_that_needs_too_many_points_or_a_mean_is_refused_and_new_steps_replace_points(tmp_path):
    with pytest.raises(coldloop.InputError, match="more than the 200,000 points"):
        job_of({"run.duration_s": 20_000, "reference.afr.sine": SINE})
    scenario, _ = tank(tmp_path)
    assert job_of({"reference.level.steps": [[0, 1], [1, 2]]}, path=scenario).plan.setup.references[0].values[-1] == 2
    scenario.write_text(SCENARIO.replace("points = [[0, 1]]", "sine = { amplitude = 1, frequency_hz = 1 }"))
    with pytest.raises(coldloop.InputError, match="Add mean"):
        job_of(path=scenario)
