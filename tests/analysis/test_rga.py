import json

import control
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import coldloop
from coldloop._analysis.model_files import model_of, read_model
from coldloop._analysis.models import linearised_engine
from coldloop._analysis.rga import analyse, rga
from tests.support import ROOT, simulate

SKOGESTAD = [[16.8, 30.5, 4.30], [-16.7, 31.0, -1.41], [1.27, 54.1, 5.40]]
WOOD_BERRY = ROOT / "examples/coupling/wood_berry.toml"
entries = st.builds(complex, st.integers(-9, 9), st.integers(-9, 9))
matrices = st.integers(1, 5).flatmap(lambda n: arrays(complex, (n, n), elements=entries, fill=st.nothing()))


def analysed(**keys):
    return analyse(model_of("it", keys))


def test_the_textbook_values():
    result = analysed(gain=SKOGESTAD)
    np.testing.assert_allclose(
        result["rga"], [[1.50, 0.99, -1.48], [-0.41, 0.97, 0.45], [-0.08, -0.95, 2.03]], atol=0.006
    )
    assert result["pairing"] == {"y1": "u1", "y2": "u2", "y3": "u3"}
    column = analyse(read_model(WOOD_BERRY))
    assert column["rga"][0][0] == pytest.approx(2.0094, abs=5e-5)
    assert (column["niederlinski_index"], column["rga_number"]) == pytest.approx((1 / 2.0094, 4 * 1.0094), abs=3e-4)


@given(matrices, st.randoms())
def test_sums_are_one_and_scaling_and_order_do_not_matter(matrix, dice):
    assume(np.linalg.cond(matrix) < 1e4)
    array, n = rga(matrix), len(matrix)
    np.testing.assert_allclose([array.sum(axis=0), array.sum(axis=1)], 1, atol=1e-8)
    left, right = (np.diag([dice.choice((-1, 1)) * 10 ** dice.uniform(-8, 8) for _ in range(n)]) for _ in range(2))
    np.testing.assert_allclose(rga(left @ matrix @ right), array, atol=1e-6)
    order = np.ix_(dice.sample(range(n), n), dice.sample(range(n), n))
    np.testing.assert_allclose(rga(matrix[order]), array[order], atol=1e-8)


def test_the_linearised_engine_is_triangular_and_its_one_way_coupling_is_shown():
    result = analyse(linearised_engine())
    np.testing.assert_allclose(result["rga_magnitude"], np.broadcast_to(np.eye(3), (121, 3, 3)), atol=1e-9)
    assert [(c["from"], c["to"]) for c in result["one_way"]] == [
        ("afr", "exhaust_temp_c"),
        ("speed_rad_s", "afr"),
        ("speed_rad_s", "exhaust_temp_c"),
    ]


def test_the_linearised_engine_has_the_gains_of_the_nonlinear_one():
    def settled(air):
        levels = {"air_cmd_kg_s": air, "fuel_cmd_kg_s": 0.0008525, "spark_cmd_deg": 7.73}
        data, _ = simulate({"controller": {"kind": "excite", "excite": {k: {"centre": v} for k, v in levels.items()}}})
        return np.array([data[name][-1] for name in ("air_cmd_kg_s", "afr", "speed_rad_s", "exhaust_temp_c")])

    change = settled(0.012632) - settled(0.012432)
    system = coldloop.control_model()
    assert control.dcgain(system)[:, system.input_labels.index("air_cmd_kg_s")] == pytest.approx(
        change[1:] / change[0], rel=0.005
    )


def test_a_model_with_dead_times_converts_to_python_control():
    system = coldloop.control_model(WOOD_BERRY, pade_order=5)
    assert system.output_labels == ["top", "bottom"]
    np.testing.assert_allclose(system(0.002j), read_model(WOOD_BERRY).response(np.array([0.002]))[0], rtol=1e-6)


def test_a_wide_plant_uses_the_pseudo_inverse_and_leaves_an_input_out():
    gains = np.array([[10, 10, 10], [10, 9, 2.0]])
    result = analysed(gain=gains.tolist())
    np.testing.assert_allclose(result["rga"], gains * np.linalg.pinv(gains).T)
    assert result["pairing"] == {"y1": "u3", "y2": "u1"}
    assert "not square" in result["notes"][0]
    np.testing.assert_allclose(analysed(gain=gains.T.tolist())["rga"], np.transpose(result["rga"]))


def test_an_integrating_plant_has_the_array_of_its_limit():
    result = analysed(num=[[[2], [1]], [[1], [3]]], den=[[[1, 0], [1, 0]], [[5, 1], [2, 1]]])
    assert result["rga"][0][0] == pytest.approx(1.2)
    assert result["niederlinski_index"] is None


@pytest.mark.parametrize(
    "text",
    [
        "12.8,-18.9\n6.6,-19.4",
        "12,8;-18,9;\r\n6,6;-19,4;\r\n",
        "12.8 -18.9\n 6.6 -19.4\n",
        "Column 4\n\n,R,S\ntop,12.8,-18.9\nlow,6.6,-19.4\n",
    ],
)
def test_a_csv_of_gains_reads_however_it_was_saved(tmp_path, text):
    (tmp_path / "gains.csv").write_text(text)
    assert analyse(read_model(tmp_path / "gains.csv"))["gain"] == [[12.8, -18.9], [6.6, -19.4]]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "1,2\n2,4", "singular"),
        ("a.csv", "1,2\n0,0", "singular"),
        ("a.csv", "1,2\n3", "line 2: has 1 cells"),
        ("a.csv", "1,2\n3,x", "line 2: 'x' is not a number"),
        ("a.csv", "1,2\nx,4", "line 2: 'x' is not a number"),
        ("a.csv", "a,1,2\nb,3,4\nTotal,4,6", "line 3: looks like a row of sums"),
        ("a.json", '{"gains": [[1]]}', "Did you mean 'gain'"),
        ("a.json", '{"gain": [[1, 2], [3]]}', "gain must have 2 rows"),
        ("a.json", '{"num": [[[1]]], "den": [[[0]]]}', "no den may be zero"),
        ("a.toml", "gain = [[nan]]", "finite"),
    ],
)
def test_a_model_that_has_no_array_is_explained(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(coldloop.InputError, match=name) as error:
        analyse(read_model(tmp_path / name))
    assert message in str(error.value)


def test_reproduce_computes_a_row_for_each_claim_and_shows_those_that_fail(processes, browser, tmp_path, default_run):
    processes.run("reproduce", "--out", "paper")
    claims = json.loads((tmp_path / "paper/claims.json").read_text(encoding="utf-8"))["claims"]
    assert [(c["claim"], c["reading"]) for c in claims if c["holds"] is False] == [
        ("Light-off", "printed"),
        ("Efficiency at 40 s", "printed"),
    ]
    assert [sum(claim["holds"] is verdict for claim in claims) for verdict in (True, None)] == [10, 4]
    assert default_run.summary["emissions"]["tailpipe_hc_g"] in [claim["value"] for claim in claims]
    assert browser.open((tmp_path / "paper/claims.html").as_uri()).charts() > 30
    assert browser.text().count("DOES NOT HOLD") == 2


def test_a_row_of_units_is_not_taken_for_the_names(tmp_path):
    (tmp_path / "gains.csv").write_text(",R,S\n-,kg/s,kg/s\ntop,1,2\nlow,3,4")
    assert read_model(tmp_path / "gains.csv").inputs == ["R", "S"]


def test_a_heading_above_the_names_is_not_taken_for_them():
    assert read_model(ROOT / "tests/samples/logs/group_header_gains.csv").inputs == ["fuel", "air"]


def test_a_coupling_is_one_way_only_if_nothing_leads_back(cli):
    shown = cli("rga", ROOT / "tests/samples/logs/one_way.csv")
    assert "Two-way coupling" in shown
    assert "One-way" not in shown
    assert [(c["from"], c["to"]) for c in analysed(gain=[[1, 1], [0, 1]])["one_way"]] == [("y2", "y1")]
    through_a_third = analysed(gain=[[1, 0.2, 0], [0, 1, 0.2], [0.2, 0, 1]])
    assert (len(through_a_third["one_way"]), len(through_a_third["two_way"])) == (0, 3)
    only_while_moving = analysed(num=[[[1], [1]], [[1, 0], [1]]], den=[[[1, 1]] * 2] * 2)
    assert (len(only_while_moving["one_way"]), len(only_while_moving["two_way"])) == (0, 1)
