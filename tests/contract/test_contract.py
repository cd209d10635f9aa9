"""One loop gives one result, whatever its models are made of and however it is run.

A new feature joins with a line in `CONDITIONS`, `FORMS` or `STARTS`, and then meets every choice of the other factors.
These tests use only what users can.
"""

from contextlib import ExitStack, contextmanager
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pytest

import coldloop
from tests.contract.forms import FORMS, MODELS, TWINS, model
from tests.contract.pairs import pairs_in, pairwise
from tests.contract.starts import SCRIPTED, STARTS, Request


class Condition(NamedTuple):
    overrides: dict
    changes: list = []  # noqa: RUF012


#: The ECU's takes the place of the reference, and the reference is for an output.
STIMULI = {
    "reference.T_oil": False,
    "reference.Flow.points": [[0, 1], [1, 2]],
    "requirements.tracking.Flow.rms_error": 3,
    "stimulus.T_oil_ref": {"to": "ecu", "steps": [[0, 50], [0.4, 51]]},
    "stimulus.Load": {"file": str(MODELS / "load.csv"), "time": "t", "column": "load"},
}
CONDITIONS = {
    "plain": Condition({}),
    "bad_link": Condition({"network.delay_s": 0.03, "network.jitter_s": 0.03, "network.loss": 0.08}),
    "faults": Condition(
        {
            "faults.Noise": {"kind": "noise", "signal": "T_oil", "sigma": 0.1},
            "faults.slow": {"kind": "dead_time", "signal": "Stage", "delay_s": 0.025},
            "faults.weak": {"kind": "lag", "signal": "Q_heat", "time_constant_s": 0.02},
            "faults.draught": {"kind": "step", "parameter": "Load", "value": 0.7, "start_s": 0.3, "end_s": 0.9},
        }
    ),
    "changes": Condition({}, [(0.7, {"Kp": 9, "Load": 0.6, "T_oil_ref_offset": 1}), (0.9, {"Kp": 8})]),
    "signals": Condition(
        {
            "plant.sensors.T_oil": {"type": "float", "unit": "°C"},
            "plant.sensors.Stage": {"type": "integer", "low": -(2**31), "high": 2**31 - 1, "period_s": 0.06},
            "plant.actuators.Q_heat": {"low": 0, "high": 400, "resolution": 0.001},
            "plant.actuators.pump": {"low": 0, "high": 10, "bits": 20, "period_s": 0.04},
            "faults.Noise": {"kind": "noise", "signal": "T_oil", "sigma": 0.1},
            "faults.slow": {"kind": "dead_time", "signal": "Stage", "delay_s": 0.025},
            "faults.weak": {"kind": "lag", "signal": "Q_heat", "time_constant_s": 0.02},
        }
    ),
    "many": Condition(
        {
            **{f"plant.sensors.T{i}": {"variable": "T_oil", "low": 0, "high": 10 + i} for i in range(40)},
            **{f"plant.outputs.F{i}": {"variable": "Flow"} for i in range(70)},
            **{f"faults.f{i}": {"kind": "offset", "signal": f"T{i}", "value": i} for i in range(40)},
        }
    ),
    "stimuli": Condition(STIMULI),
    "set_stimuli": Condition(STIMULI, [(0.3, {"Load": 0.6, "T_oil_ref": 52}), (0.5, {"Load": "auto"})]),
}
FACTORS = {
    **{side: [name for name, form in FORMS.items() if side in form.sides] for side in ("plant", "controller")},
    "mode": ["offline", "lockstep", "realtime"],
    "transport": ["zeromq", "udp"],
    "condition": list(CONDITIONS),
    "start": [*STARTS, "replay"],
}
PLAIN = {factor: choices[0] for factor, choices in FACTORS.items()}


def is_possible(case):
    """Only a script makes changes. In real time it might book them too late, on a host that stalls."""
    is_scripted = case["start"] in (*SCRIPTED, "replay") and case["mode"] != "realtime"
    return is_scripted or not CONDITIONS[case["condition"]].changes


def twin_is_possible(case):
    side, form = case["model"]
    return case["twin"] != "moving" or FORMS[form].can_move or side == "plant"


CASES = pairwise(FACTORS, is_possible)
TWIN_CASES = pairwise(
    {"model": [(side, form) for side in ("plant", "controller") for form in FACTORS[side]], "twin": list(TWINS)},
    twin_is_possible,
)
#: Some twin fails in each of these ways, and the others in the quickest. In real time a verdict depends on the host.
TWIN_WAYS = dict(zip(range(0, 99, 5), pairwise({"start": list(STARTS), "mode": ["offline", "lockstep"]}), strict=False))


def name_of(case):
    return "-".join(choice if isinstance(choice, str) else "-".join(choice) for choice in case.values())


@contextmanager
def models_of(folder, case, twins=()):
    with ExitStack() as held:
        yield [
            held.enter_context(model(folder, side, case[side], dict(twins).get(side, "")))
            for side in ("plant", "controller")
        ]


def run_of(folder, case, twins=()):
    condition = CONDITIONS[case["condition"]]
    start = ("script" if condition.changes else "api") if case["start"] == "replay" else case["start"]
    with models_of(folder, case, twins) as (plant, controller):
        overrides = {"plant.model": plant, "link.transport": case["transport"]} | FORMS[case["plant"]].overrides
        scenario = MODELS / "oven.toml"
        STARTS[start](
            Request(folder, scenario, controller, case["mode"], overrides | condition.overrides, condition.changes)
        )
    return coldloop.load(folder / "run")


def replay(cli, folder, recording, case, twins=(), status=0):
    with models_of(folder, case, twins) as (plant, controller):
        return cli("replay", recording.folder, "--model", plant, "--controller", controller, status=status)


@pytest.fixture(scope="session")
def expected(compiled, made_once):
    """Returns a condition's run, offline and in Python."""

    def run_under(condition, plant="python"):
        case = PLAIN | {"plant": plant, "condition": condition, "start": "replay"}
        return coldloop.load(made_once(f"contract-{condition}-{plant}", lambda folder: run_of(folder, case)) / "run")

    return run_under


def verdicts_of(recording):
    return [(v["path"], v["met"], v["value"]) for v in recording.summary["requirements"]]


def test_every_possible_pair_of_choices_meets():
    assert max(TWIN_WAYS) < len(TWIN_CASES)
    met = set().union(*map(pairs_in, CASES))
    choices = [[(factor, choice) for choice in choices] for factor, choices in FACTORS.items()]
    unmet = {pair for two in combinations(choices, 2) for pair in product(*two)} - met
    scripted = {("condition", name) for name, condition in CONDITIONS.items() if condition.changes}
    others = {("mode", "realtime"), *(("start", start) for start in STARTS if start not in SCRIPTED)}
    assert {frozenset(pair) for pair in unmet} == {frozenset(pair) for pair in product(scripted, others)}


def test_the_expected_run_is_what_the_equations_give(expected):
    run = expected("plain")
    heat, pump = (np.repeat(run[name], 4) for name in ("Q_heat", "pump"))
    flow = pump * np.repeat(run["Run"], 4)
    temperatures = [20.0]
    for sample in range(len(heat) - 4):  # Each command takes effect one step, of two samples, after its tick.
        net = heat[sample - 2] - flow[sample - 2] if sample >= 2 else 0
        temperatures.append(temperatures[-1] + 0.005 * (net - 0.5 * temperatures[-1]))
    assert run["T_oil"] == pytest.approx(temperatures[::4])
    assert run["Wear"] == pytest.approx(25 + 10 * run["time_s"])
    assert run["pump"] == pytest.approx(run["T_oil"] // 10 / 2, abs=1e-4)
    assert run["Run"].tolist() == [1] * 40 + [0] * 20
    assert {path: value for path, _, value in verdicts_of(run)}["stops.within_s"] == 0.01


@pytest.mark.parametrize("plant", FACTORS["plant"])
def test_a_window_sees_a_peak_between_two_ticks_in_every_form(compiled, tmp_path, plant):
    """Wear rises all the time, and the window ends on a step."""
    window = {"requirements.wear": {"signal": "Wear", "max": 25.25, "end_s": 0.03}}
    with models_of(tmp_path, PLAIN | {"plant": plant}) as (model, law):
        options = {"plant": model, "controller": law, "mode": "offline", "out": tmp_path / "run"}
        run = coldloop.run(MODELS / "oven.toml", **options, overrides=FORMS[plant].overrides | window)
    (verdict,) = [verdict for verdict in run.summary["requirements"] if not verdict["met"]]
    assert (verdict["value"], verdict["time_s"]) == (pytest.approx(25.3), 0.03)


# The other two forms declare a sample time of 20 ms.
@pytest.mark.parametrize("controller", ["python", "numba", "c", "fmu", "board"])
def test_a_tick_of_10_us_gives_the_same_bits_offline_and_in_lockstep(compiled, tmp_path, controller):
    short = {"run.tick_s": 1e-5, "run.duration_s": 5e-4, "plant.step_s": 5e-6}
    short |= {"plant.parameters": {}, "plant.model": f"{MODELS / 'oven.py'}:Plant", "requirements": {}}
    runs = []
    for mode in ("offline", "lockstep"):
        with models_of(tmp_path, PLAIN | {"controller": controller}) as (_, law):
            runs.append(
                coldloop.run(MODELS / "oven.toml", controller=law, mode=mode, out=tmp_path / mode, overrides=short)
            )
    assert [run.summary["status"] for run in runs] == ["passed"] * 2
    assert runs[0]["time_s"][-1] == 49e-5
    assert runs[0]["Q_heat"].tolist() == runs[1]["Q_heat"].tolist()


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_each_case_gives_the_same_columns_and_verdict(expected, cli, tmp_path, case):
    wanted, run = expected(case["condition"]), run_of(tmp_path, case)
    assert wanted.summary["status"] == "passed"
    assert all(met for _, met, _ in verdicts_of(wanted))
    assert run.summary["status"] in ("passed", "failed")
    assert run.summary.get("transport", "zeromq") == ("zeromq" if case["mode"] == "offline" else case["transport"])
    extras = ("controller_ended", "target_cycles", "_us")
    assert {name for name in run if not name.endswith(extras)} == set(wanted)
    # In real time, a run is the same for as long as the host has let each command arrive at its usual step.
    is_usual = np.nan_to_num(run["cmd_step"]) == np.nan_to_num(wanted["cmd_step"])
    is_usual &= run["sent"] == wanted["sent"]
    assert is_usual.all() or case["mode"] == "realtime"
    usual = slice(None if is_usual.all() else max(is_usual.argmin() - 4, 0))
    for name in wanted:
        np.testing.assert_array_equal(run[name][usual], wanted[name][usual], name)
    if is_usual.all():
        assert (run.summary["status"], verdicts_of(run)) == ("passed", verdicts_of(wanted))
    if case["start"] == "replay" or case["mode"] == "realtime":
        assert "SAME" in replay(cli, tmp_path, run, case)


@pytest.mark.parametrize(("turn", "twin"), list(enumerate(TWIN_CASES)), ids=map(name_of, TWIN_CASES))
def test_a_broken_twin_fails_and_does_not_replay_as_the_same(expected, cli, tmp_path, turn, twin):
    (side, form), way = twin["model"], TWIN_WAYS.get(turn, {"start": "api"})
    case, twins = PLAIN | {side: form} | way, {side: twin["twin"]}
    summary = run_of(tmp_path, case, twins).summary
    assert summary["status"] == "failed"
    assert TWINS[twin["twin"]][side] in [v["path"] for v in summary["requirements"] if v["met"] is False]
    whole = expected("plain", case["plant"] if FORMS[case["plant"]].overrides else "python")
    assert "DIFFERENT" in replay(cli, tmp_path, whole, case, twins, status=1)


@pytest.mark.parametrize(
    ("side", "form"),
    [(side, form) for side in ("plant", "controller") for form in FACTORS[side] if FORMS[form].can_move],
)
def test_a_value_that_its_model_has_moved_can_be_set_back_to_its_first(compiled, cli, tmp_path, side, form):
    name, first, rise = ("Wear", 25, 8) if side == "plant" else ("Kp", 8, 0.1)
    case, twins = PLAIN | {side: form}, {side: "moving"}
    with (
        models_of(tmp_path, case, twins) as (plant, controller),
        coldloop.start(
            MODELS / "oven.toml", plant=plant, controller=controller, mode="offline", out=tmp_path / "run"
        ) as run,
    ):
        for _ in range(3):
            run.wait(0.2)
            assert run[name] == pytest.approx(first + rise * (9 + (side == "controller")))
            run.set({name: first})
        run.wait(0.2)
    assert run.recording[name] == pytest.approx(np.tile(first + rise * (np.arange(10) + (side == "controller")), 4))
    assert "SAME" in replay(cli, tmp_path, run.recording, case, twins)
