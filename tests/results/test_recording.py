import csv
import json

import jsonschema
import numpy as np
import pytest
from mcap.reader import make_reader

import coldloop
from coldloop._results.export import export
from coldloop._results.reader import read_run
from coldloop._results.recorder import Recorder
from coldloop._results.results import write_results
from coldloop.protocol.messages import Ending
from tests.support import mean_errors, summary_in


def test_the_default_run_meets_the_papers_limits(default_run):
    summary = summary_in(default_run.folder)
    assert summary == default_run.summary
    assert summary["status"] == "passed"
    errors = [summary["tracking"][name]["mean_abs_error"] for name in ("afr", "speed", "exhaust_temp")]
    assert errors == pytest.approx(mean_errors(default_run))
    assert errors == pytest.approx([0.0012, 0.002, 0.004], rel=0.1)
    assert summary["emissions"] == pytest.approx(
        {"tailpipe_hc_g": 1.04, "light_off_s": 29.3, "final_efficiency": 0.92}, abs=0.025
    )
    assert "timing" not in summary


def test_the_mcap_library_reads_json_messages_that_fit_their_schema(default_run):
    with (default_run.folder / "recording.mcap").open("rb") as file:
        messages = list(make_reader(file, validate_crcs=True).iter_messages())
    schema, channel, first = messages[0]
    assert (schema.encoding, channel.message_encoding, channel.topic) == ("jsonschema", "json", "/ticks")
    jsonschema.validate(json.loads(first.data), json.loads(schema.data))
    assert [json.loads(message.data)["afr"] for *_, message in messages] == default_run["afr"].tolist()
    assert messages[1][2].log_time - first.log_time == 20_000_000


def test_the_csv_has_the_documented_columns_at_full_precision(tmp_path):
    run = coldloop.run(mode="offline", out=tmp_path, overrides={"network.loss": 0.05, "run.duration_s": 4})
    export(tmp_path, tmp_path / "out.csv", overwrite=False)
    with (tmp_path / "out.csv").open() as file:
        names, *rows = csv.reader(file)
    assert ",".join(names).startswith(
        "time_s,air_mass_kg,speed_rad_s,fuel_flow_kg_s,catalyst_temp_c,exhaust_temp_c,afr,tailpipe_hc_g,"
        "afr_ref,speed_ref_rad_s,exhaust_temp_ref_c,air_cmd_kg_s,fuel_cmd_kg_s,spark_cmd_deg,cmd_delay_s,"
    )
    assert np.isnan(run["air_cmd_kg_s"]).sum() == run.summary["ticks"]["missed"] > 0
    for name, cells in zip(names, zip(*rows, strict=True), strict=True):
        np.testing.assert_array_equal([float(cell or "nan") for cell in cells], run[name])
    with pytest.raises(coldloop.InputError, match="exists"):
        export(tmp_path, tmp_path / "out.csv", overwrite=False)


def test_saturation_is_counted_for_each_signal(tmp_path):
    run = coldloop.run(
        mode="offline",
        out=tmp_path,
        overrides={"reference.afr.points": [[0, 5.5]], "reference.speed.points": [[0, 200]], "run.duration_s": 4},
    )
    assert run.summary["saturation"]["fuel_flow_kg_s"] == (run["fuel_flow_kg_s"] > 0.005).sum() > 0


def test_a_figure_that_never_came_fails_its_requirement_and_timing_is_not_judged_offline(tmp_path):
    overrides = {"run.duration_s": 1, "requirements": {"light_off_s": 30, "jitter_us.p99": 5}}
    summary = coldloop.run(mode="offline", out=tmp_path, overrides=overrides).summary
    assert [verdict["met"] for verdict in summary["requirements"]] == [True, False, None]
    assert summary["status"] == "failed"


def test_a_recording_with_a_gap_says_what_it_lacks_and_does_not_pass(default_run, tmp_path):
    header = read_run(default_run.folder).header
    rows = np.column_stack([default_run[column.name] for column in header.columns])
    recorder = Recorder(tmp_path, header, overwrite=False)
    for first, end in ((0, 100), (50, 120), (300, 1990)):
        recorder.add(first, rows[first:end])
    recorder.close(Ending(completed=True, ticks=2000))
    summary = write_results(tmp_path)
    assert summary["ticks"]["unrecorded"] == [[120, 299], [1990, 1999]]
    assert (summary["status"], summary["ticks"]["recorded"]) == ("failed", 1810)


def test_a_recording_cut_short_opens_as_aborted(default_run, tmp_path):
    data = (default_run.folder / "recording.mcap").read_bytes()
    (tmp_path / "recording.mcap").write_bytes(data[: len(data) * 3 // 4])
    run = coldloop.load(tmp_path)
    assert run.summary["status"] == "aborted"
    assert 0 < len(run["afr"]) < 2000
    assert (run["afr"] == default_run["afr"][: len(run["afr"])]).all()


@pytest.mark.parametrize("content", [None, b"", b"time,speed\n"])
def test_what_is_no_recording_is_bad_input(tmp_path, content):
    if content is not None:
        (tmp_path / "recording.mcap").write_bytes(content)
    with pytest.raises(coldloop.InputError, match="Give the folder of a run"):
        coldloop.load(tmp_path)
