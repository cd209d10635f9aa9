import json

import numpy as np
import pytest
from scipy.signal import lfilter

from coldloop._analysis.identify import identify
from coldloop._analysis.model_files import model_of
from coldloop._analysis.records import Record, from_rest
from coldloop._analysis.rga import analyse
from coldloop._logs.series import Series
from tests.support import ROOT, SHARED_DATA

GAINS = np.array([[2.0, -0.8, 0.6], [0.9, 1.5, -0.7], [-0.6, 0.8, 2.5]])
LAGS_S = np.array([[4.0, 7.0, 3.0], [9.0, 5.0, 2.5], [6.0, 3.5, 8.0]])
NO_DELAYS = np.zeros((3, 3))


def record_of(
    seed, count=1500, gains=GAINS, lags_s=LAGS_S, delays_s=NO_DELAYS, memory=0.0, change=lambda inputs: inputs
):
    """Uneven samples of a sum of step responses, with noise whose samples may be correlated."""
    dice = np.random.default_rng(seed)
    times_s = np.cumsum(dice.uniform(0.2, 0.8, count))
    inputs = change(np.repeat(dice.normal(size=(gains.shape[1], count // 25)), 25, axis=1))
    outputs = []
    for i in range(len(gains)):
        y = 10 + 0.05 * lfilter([np.sqrt(1 - memory**2)], [1, -memory], dice.normal(size=count))
        for j, u in enumerate(inputs):
            steps = np.flatnonzero(np.diff(u)) + 1
            since_s = np.maximum(times_s[:, None] - times_s[steps] - delays_s[i, j], 0)
            y += gains[i, j] * (1 - np.exp(-since_s / lags_s[i, j])) @ np.diff(u)[steps - 1]
        outputs.append(Series(f"y{i}", "", times_s, y))
    return Record("made", [Series(f"u{j}", "", times_s, u) for j, u in enumerate(inputs)], outputs)


def test_a_known_system_is_recovered_within_five_percent_from_two_records():
    model, _ = identify([record_of(1), record_of(2)])
    np.testing.assert_allclose(model["gain"], GAINS, rtol=0.05)
    np.testing.assert_allclose(model["time_constant_s"], LAGS_S, rtol=0.05)
    assert all(c[key]["determined"] for c in model["channels"] for key in ("gain", "time_constant_s"))
    assert [(e["std"], e["held_out_rms"]) for e in model["errors"]] == [pytest.approx((0.05, 0.05), rel=0.1)] * 3
    assert model["channels"][0]["paper_form"] == pytest.approx({"tau": 2, "k": 0.5}, rel=0.05)
    assert analyse(model_of("", model))["confident"]


def test_dead_times_are_recovered():
    delays_s = np.array([[1.3, 0.0, 4.0], [6.1, 2.2, 0.4], [0.0, 9.0, 3.3]])
    model, _ = identify([record_of(3, delays_s=delays_s)], dead_time=True)
    np.testing.assert_allclose(model["dead_time_s"], delays_s, atol=0.15)
    np.testing.assert_allclose(model["gain"], GAINS, rtol=0.05)


@pytest.mark.parametrize("memory", [0, 0.8])
def test_the_intervals_cover_the_truth_about_as_often_as_they_claim(memory):
    covered = []
    for seed in range(25):
        channels = identify([record_of(seed, 750, memory=memory)])[0]["channels"]
        for channel, *truths in zip(channels, GAINS.flat, LAGS_S.flat, strict=True):
            for key, truth in zip(("gain", "time_constant_s"), truths, strict=True):
                covered.append(channel[key]["interval"][0] <= truth <= channel[key]["interval"][1])
    assert 0.91 <= np.mean(covered) <= 0.98


@pytest.mark.parametrize(
    ("options", "flagged", "why"),
    [
        ({"change": lambda u: np.array([u[0], u[1], 0 * u[2] + 0.1])}, {"u2"}, "never moves"),
        ({"change": lambda u: np.array([u[0], 2 * u[0], u[2]])}, {"u0", "u1"}, "moves together"),
        (
            {"count": 200, "gains": GAINS * [1, 1, 30], "lags_s": LAGS_S * [1, 1, 200]},
            {"u2"},
            "shorter than the time constant",
        ),
    ],
)
def test_what_the_data_does_not_determine_is_said(options, flagged, why):
    model, _ = identify([record_of(4, **options)])
    json.dumps(model, allow_nan=False)
    assert {c["input"] for c in model["channels"] if why in c["gain"]["why_not"]} == flagged
    assert not any(c["gain"]["determined"] for c in model["channels"] if c["input"] in flagged)


def test_a_real_rig_is_fitted_and_no_confident_pairing_is_built_on_it(cli, tmp_path):
    log = SHARED_DATA / "tclab_2x2_steps.csv"
    if not log.exists():
        pytest.skip("the TCLab log belongs to others and is not in this repository")
    columns = ("--input", "Heater 1 (%)", "Heater 2 (%)", "--output", "Temperature 1", "--output", "Temperature 2")
    assert "not determined" in cli("identify", log, "--time", "Time (sec)", *columns, "--json", "rig.json")
    first, second = json.loads((tmp_path / "rig.json").read_text(encoding="utf-8"))["errors"]
    assert first["rms"] <= 0.7
    assert second["rms"] <= 1.1
    assert [(e["fits"], e["starts_at_rest"]) for e in (first, second)] == [(True, True), (False, True)]
    assert "NOT CONFIDENT" in cli("rga", "rig.json")


def test_the_chain_on_the_engine_recommends_the_papers_pairing(processes, cli, browser, tmp_path):
    processes.run("run", ROOT / "examples/coupling/excitation.toml", "--mode", "offline", "--out", "excited")
    cli("identify", "excited", "--json", "model.json", "--html", "fit.html")
    cli("rga", "model.json", "--json", "rga.json", "--html", "rga.html")
    result = json.loads((tmp_path / "rga.json").read_text(encoding="utf-8"))
    assert result["pairing"] == {
        "afr": "fuel_cmd_kg_s",
        "speed_rad_s": "air_cmd_kg_s",
        "exhaust_temp_c": "spark_cmd_deg",
    }
    assert result["confident"]
    assert [browser.open((tmp_path / name).as_uri()).charts() for name in ("fit.html", "rga.html")] == [9, 9]


def identified(cli, tmp_path, file, *options):
    columns = () if "--input" in options else ("--input", "u", "--output", "y")
    shown = cli("identify", ROOT / "tests/samples/logs" / file, *columns, *options, "--json", "model.json")
    return shown, json.loads((tmp_path / "model.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize(
    "arguments",
    [
        "spaces.dat --time t",
        "no_header.csv --time 1 --input 2 --output 3",
        "no_time.tsv --period 1",
        "step_in_first_row.csv --time t --rest 0",
    ],
)
def test_data_sets_in_their_usual_forms_give_their_model(cli, tmp_path, arguments):
    shown, model = identified(cli, tmp_path, *arguments.split())
    assert shown.startswith("IDENTIFIED")
    assert (model["gain"][0][0], model["time_constant_s"][0][0]) == pytest.approx((0.5, 3), rel=1e-3)


@pytest.mark.parametrize("rest", [(), ("--rest", "-30")])
def test_a_record_that_does_not_start_at_rest_is_suspected(cli, tmp_path, rest):
    shown, model = identified(cli, tmp_path, "step_in_first_row.csv", *rest)
    assert "does not seem to start at rest" in shown
    assert "--rest" in shown
    assert "record for longer" not in shown
    assert not model["channels"][0]["gain"]["determined"]


def step_test(seed, step_at, noise):
    times_s = np.arange(200.0)
    y = 20 + 5 * (1 - np.exp(-np.maximum(times_s - step_at, 0) / 12))
    y += noise * np.random.default_rng(seed).normal(size=200)
    return Record("step", [Series("u", "", times_s, 10.0 * (times_s >= step_at))], [Series("y", "", times_s, y)])


def test_a_single_step_logged_from_the_step_needs_its_rest():
    record = step_test(0, 0, 0.05)
    assert not identify([record])[0]["errors"][0]["starts_at_rest"]
    (channel,) = identify([from_rest(record, [0])])[0]["channels"]
    assert channel["gain"]["determined"]
    assert (channel["gain"]["value"], channel["time_constant_s"]["value"]) == pytest.approx((0.5, 12), rel=0.03)


@pytest.mark.parametrize(("step_at", "noise"), [(2, 0.05), (20, 0), (20, 0.05), (20, 0.5), (150, 0.05)])
def test_a_true_model_is_not_accused_though_its_held_out_part_is_level_or_has_the_only_step(step_at, noise):
    for seed in range(4):
        (errors,) = identify([step_test(seed, step_at, noise)])[0]["errors"]
        assert errors["fits"]
        assert errors["starts_at_rest"]


def test_a_model_that_fails_on_held_out_data_does_not_fit_and_supports_no_pairing(cli, tmp_path):
    shown, model = identified(cli, tmp_path, "held_out_fails.csv")
    assert shown.startswith("DOES NOT FIT")
    assert cli("rga", "model.json").startswith("NOT CONFIDENT")
    # As it was saved before there was such a verdict.
    del model["errors"][0]["fits"]
    model["channels"][0]["gain"] |= {"determined": True, "why_not": ""}
    assert not analyse(model_of("", model))["confident"]


def test_rest_needs_a_number_for_each_input(cli):
    log = ROOT / "tests/samples/logs/spaces.dat"
    assert "needs 1 finite number" in cli("identify", log, "--input", "u", "--output", "y", "--rest", 0, 1, status=2)
