"""Made-up files in the shapes of real loggers', each with its right values."""

import json
import math

import pytest

import coldloop
from coldloop._base.errors import InputError
from coldloop._logs.log import read_log
from tests.support import ROOT, job_of

LOGS = ROOT / "tests/samples/logs"
RPM = [1200, 1150, 1100]


def reference(key, file, **keys):
    job = job_of({f"reference.{key}": {"file": LOGS / file, **keys}})
    (found,) = [r for r in job.plan.setup.references if r.name.startswith(key)]
    return found, job.plan.brief.notes


def written(tmp_path, text):
    (tmp_path / "log.csv").write_text(text, encoding="utf-8")
    return tmp_path / "log.csv"


@pytest.mark.parametrize(
    ("file", "keys", "times_s", "rpm"),
    [
        ("long_format.csv", {"time": "SECONDS", "column": "Engine RPM"}, [0, 0.5, 1], [1200, 1100, 1000]),
        ("long_format.csv", {"column": 5}, [0, 0.5, 1], [1200, 1100, 1000]),
        ("bar_header.csv", {"time": "Interval", "column": "RPM"}, [0, 0.1, 0.2], RPM),
        ("bar_header.csv", {"time": 'Interval|"ms"|0|0|1', "column": 'RPM|"rpm"|0|9000|10'}, [0, 0.1, 0.2], RPM),
        ("time_per_channel.csv", {"time": "STAMP", "column": "Engine speed"}, [0.25, 0.75, 1.25], RPM),
        ("time_per_channel.csv", {"time": 4, "column": 5}, [0.25, 0.75, 1.25], RPM),
        ("channel_number_row.csv", {"time": "Time", "column": "RPM"}, [0, 0.1, 0.2], RPM),
        ("channel_number_row.csv", {"time": 1, "column": 4}, [0, 0.1, 0.2], RPM),
        ("time_restarts_each_lap.csv", {"column": "RPM", "lap": 1}, [0, 0.1, 0.2], RPM),
        ("time_restarts_each_lap.csv", {"column": "RPM", "lap": 2}, [0, 0.1], [1100, 1050]),
        ("bracket_not_unit.csv", {"time": "Offset", "column": "Engine RPM"}, [0, 0.5, 1], RPM),
        ("sec_ms_unit.csv", {"time": "TimeStamp", "column": "speed"}, [0, 0.05, 0.1], RPM),
        ("blank_time_row.csv", {"time": "Time", "column": "RPM"}, [0, 1], [1200, 1150]),
        ("gps_stamp.csv", {"time": "GPS Time", "column": "RPM"}, [0, 1, 2, 3], [*RPM, 1050]),
        ("scope_increment.csv", {"time": "X", "column": "CH1"}, [0, 0.02, 0.04], RPM),
        ("scope_increment.csv", {"time": "X", "column": "CH1", "time_unit": "s"}, [0, 0.02, 0.04], RPM),
        ("scope_increment.csv", {"column": "CH1"}, [0, 0.02, 0.04], RPM),
        ("cycle_comma_header.txt", {"time": 1, "column": 2, "unit": "rpm"}, [0, 1, 2, 3, 4], [*RPM, 1050, 1000]),
        ("channel_list.csv", {"time": 1, "column": 2, "unit": "rpm"}, [0, 0.02], [1200, 1150]),
        ("channel_list.csv", {"column": "RPM"}, [0, 0.02], [1200, 1150]),
    ],
)
def test_each_kind_of_log_gives_its_speed(file, keys, times_s, rpm):
    found, _ = reference("speed", file, **keys)
    assert found.times_s == pytest.approx(times_s)
    assert found.values == pytest.approx([value * math.pi / 30 for value in rpm])


def test_a_channel_that_starts_late_keeps_its_place_in_the_log():
    afr, notes = reference("afr", "late_channel.csv", time="Time", column="AFR")
    assert (afr.times_s, afr.values) == ((10, 15, 50), (13, 14, 14.7))
    assert "reference.afr holds its first value until 10 s, where its samples begin." in notes
    assert reference("speed", "late_channel.csv", column="RPM")[0].times_s == (0, 5, 10, 15, 50)
    with pytest.raises(coldloop.InputError, match=r"start_s.*runs from 10 to 50 s"):
        job_of({"reference.afr": {"file": LOGS / "late_channel.csv", "column": "AFR"}, "run.duration_s": 8})


@pytest.mark.parametrize(
    ("file", "time", "column", "message"),
    [
        ("long_format.csv", "SECONDS", "VALUE", "'VALUE' mixes the samples of 2 channels.*'Engine RPM'"),
        ("long_format.csv", "SECONDS", "3", "'VALUE' mixes"),
        ("long_format.csv", "SECONDS", "Engine RMP", "Did you mean 'Engine RPM'"),
        ("time_restarts_each_lap.csv", "Time", "RPM", "line 5: the time goes back.*2 laps.*lap = NUMBER"),
        ("cycle_comma_header.txt", "Elapsed", "rpm", "no header.*2 cells, apart by tabs. Give the columns by number"),
        ("no_header.csv", "t", "y", "no header.*by number"),
        ("no_header.csv", "1", "4", "no column 4"),
        ("no_time.tsv", None, "y", "period_s = SECONDS in a scenario, or --period"),
    ],
)
def test_a_refusal_names_its_cause_and_points_to_inspect(file, time, column, message):
    with pytest.raises(InputError, match=f"{file}.*{message}.*coldloop inspect"):
        read_log(LOGS / file, time, [column])


@pytest.mark.parametrize(
    ("text", "keys", "times_s"),
    [
        ("Sample Interval,0.5\nOperator,me\n\nn,v\n0,5\n1,6\n2,7\n", {"time": "n"}, [0, 0.5, 1]),
        ("Sample rate: 2 kHz\nv\n5\n6\n7\n", {}, [0, 0.0005, 0.001]),
        ("X0\t1,5\t\nDelta_X\t0,25\t\n***End***\nX_Value\tv\tComment\n\t5\n\t6\n\t7\n", {}, [1.5, 1.75, 2]),
        ("Sample Interval,0.5\ntime,v\n0,5\n1,6\n2,7\n", {}, [0, 1, 2]),
        ("v\n5\n6\n7\n", {"period_s": 0.1}, [0, 0.1, 0.2]),
        ("u,v\n1,5\n1,\n1,6\n1,7\nTotal,18\n", {"period_s": 2}, [0, 4, 6]),
        ("time/h;v\n0;5\n0,5;6\n1;7\n", {}, [0, 1800, 3600]),
        ("Zeit in ms;v\n0;5\n500;6\n1000;7\n", {}, [0, 0.5, 1]),
        ("# t (ms)  v (V)\n0 5\n500 6\n1000 7\n", {}, [0, 0.5, 1]),
        ("Engine,,Cooling\ntime,v,w\nms,rpm,K\n0,5,1\n500,6,1\n1000,7,1\n", {}, [0, 0.5, 1]),
        ("time,v\n30/01/2026 23:00:00,5\n31/01/2026 00:00:00,6\n02/02/2026 00:00:00,7\n", {}, [0, 3600, 176400]),
        ("date,time,v\n2026-01-05,10:00:00,5\n2026-01-05,10:00:01,6\n2026-01-07,10:00:00,7\n", {}, [0, 1, 172800]),
        ("time,v\n1:59:59 GMT+01:00,5\n3:00:00 GMT+02:00,6\n3:00:01 GMT+02:00,7\n", {}, [0, 1, 2]),
        ("time,v\n59:59.5,5\n60:00.0,6\n60:00.5,7\n", {}, [0, 0.5, 1]),
        ("time,state,v\n0,idle,5\n1,run,6\n2,idle,7\n", {}, [0, 1, 2]),
        ("t,what,x\n0,v,5\n0,w,on\n1,v,6\n1,w,off\n2,v,7\n", {}, [0, 1, 2]),
        ("t,a,b,x\n0,v,k,5\n0,w,k,9\n1,v,k,6\n2,v,k,7\n", {"name_column": "a"}, [0, 1, 2]),
        ("time;v\n0.000E+00;5\n1.000E+00;6\n2.000E+00;7\n", {}, [0, 1, 2]),
        ("TimeUS,v\n0,5\n500000,6\n1000000,7\n", {}, [0, 0.5, 1]),
        ("ms,rpm\ntime,v\n0,5\n500,6\n1000,7\n", {}, [0, 0.5, 1]),
        ("sats time v\n\n[data]\n7 235959.50 5\n7 235959.75 6\n7 000000.00 7\n", {}, [0, 0.25, 0.5]),
        ("time,v\n123058,5\n123059,6\n123100,7\n", {"time_unit": "s"}, [123058, 123059, 123100]),
        ("time,v\n100000,5\n100050,6\n100100,7\n", {}, [100000, 100050, 100100]),
        ("time,v\n0.0,5\n0.25,6\n0.5,7\n", {"time_unit": "days"}, [0, 21600, 43200]),
        ("time,v\n46000.0,5\n46000.0001,6\n46000.0002,7\n", {}, [46000, 46000.0001, 46000.0002]),
        ("time,v\n0 days 23:59:59,5\n1 days 00:00:00,6\n3 days 00:00:00,7\n", {}, [0, 1, 172801]),
        ("time,v\n01.03.2026 23:59:59,5\n02.03.2026,6\n02.03.2026 00:00:01,7\n", {}, [0, 1, 2]),
        ("X,v,Start,Increment\nSequence,V,1,0.5\n2,5\n3,6\n6,7\n", {}, [2, 2.5, 4]),
        ("u,v\nNaN,NaN\n1,5\n1,6\n1,7\n", {"period_s": 1}, [1, 2, 3]),
        ("Time,a,Time.1,v\n0,1,3,5\n1,2,4,6\n2,3,5,7\n", {}, [3, 4, 5]),
        ("t,a,t1,v\n0,1,3,5\n1,2,4,6\n2,3,5,7\n", {}, [0, 1, 2]),
        ("Time,a,Injection time,v\n0,1,3,5\n1,2,4,6\n2,3,5,7\n", {}, [0, 1, 2]),
    ],
)
def test_other_forms_of_time_and_header(tmp_path, text, keys, times_s):
    (series,) = read_log(written(tmp_path, text), columns=["v"], **{"time": None, **keys})
    assert (series.times_s.tolist(), series.values.tolist()) == (times_s, [5, 6, 7])


@pytest.mark.parametrize(
    ("text", "time", "column", "message"),
    [
        ("n,v\nindex,V\n0,5\n1,6\n", "n", "v", "If the column counts rows.*period_s"),
        ("time,v\n1767600000000,5\n1767600000100,6\n", "time", "v", "too late for seconds.*time_unit"),
        ("time,v\n01/02/2026 10:00:00,5\n01/05/2026 10:00:00,6\n", "time", "v", "line 3.*day or the month first"),
        ("time,v\n1:59:59 CET,5\n3:00:00 CEST,6\n", "time", "v", "line 3.*time zone"),
        ("t u v\n0 1 5\n1   6\n2 1 7\n", "t", "v", "line 3: has 2 cells under a header of 3"),
        ("0,5\n1,6,5\n2,7\n3,8\n", "1", "2", "line 2: has 3 cells where other rows have 2"),
        ("t,v\n0,5,5\n1,6,5\n2,7,5\n", "1", "2", "decimal commas"),
        ("a,time,v,time\n1,0,5,0.5\n2,1,6,1.5\n", "time", "v", "columns 2 and 4 both match 'time'"),
        ("time,id,value\n0,1,5\n0,2,50\n1,1,6\n1,2,60\n", "time", "value", "mixes.*name_column = 0"),
        ("t,sensor,a,b\n0,p,1,2\n0,q,3,4\n1,p,1,2\n1,q,3,4\n", "t", "a", "mixes.*'p/a'"),
        ("time,v\n46000.0,5\n46000.000011574,6\n46000.000023148,7\n", "time", "v", "seems to count days"),
        ("Sample rate,10\nZeitstempel,v\n0,5\n0.1,6\n7,7\n", None, "v", "no column that is clearly its time"),
        ("t,pid,value,unit\n0,v,5,°C\n0,w,1,V\n1,v,41,°F\n", "t", "v", "line 4: '°F' in 'v' is not its first unit"),
        ("t,sensor_id,v\n" + "".join(f"{k},{k % 2},5\n" for k in range(12)), "t", "v", "mixes the samples of 2"),
        ("", None, "v", "is empty"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 5\n", None, "v", "git lfs pull"),
        ("Run time (s),Step time (s),v\n0,0,5\n1,1,6\n", None, "v", "no column that is clearly its time"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, time, column, message):
    with pytest.raises(InputError, match=message):
        read_log(written(tmp_path, text), time, [column])


def test_a_column_that_looks_like_names_can_be_said_not_to_be(tmp_path):
    log = written(tmp_path, "time,name,value\n0,start,5\n1,middle,6\n2,end,7\n")
    assert read_log(log, "time", ["value"], name_column="0")[0].values.tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    "text", ["time,value,unit,status\n0,5,V,OK\n1,6,V,OK\n2,7,V,WARN\n", "time,tag,value\n0,start,5\n1,,6\n2,stop,7\n"]
)
def test_states_and_remarks_are_not_channels(tmp_path, text):
    assert read_log(written(tmp_path, text), None, ["value"])[0].values.tolist() == [5, 6, 7]


def test_channels_of_one_name_from_two_devices_are_kept_apart(tmp_path):
    rows = (
        f"{k},{device},{name},{k + more}\n" for k in range(3) for device, more in (("a", 5), ("b", 50)) for name in "vw"
    )
    log = written(tmp_path, "t,device,signal,value\n" + "".join(rows))
    assert [s.values.tolist() for s in read_log(log, "t", ["a.v", "b.v"])] == [[5, 6, 7], [50, 51, 52]]
    with pytest.raises(InputError, match=r"no column 'v'.*a\.v"):
        read_log(log, "t", ["v"])


@pytest.mark.parametrize("time", ["time", None])
@pytest.mark.parametrize("name", ["v", "1", "2"])
def test_a_name_may_be_a_number_and_a_unit_may_be_the_only_one(tmp_path, time, name):
    log = written(tmp_path, f"Car,A,B\ntime,{name},w\n,[K],\n0,5,1\n1,6,1\n")
    (series,) = read_log(log, time, [name])
    assert (series.name, series.unit, series.values.tolist()) == (name, "K", [5, 6])


def test_a_channel_stays_one_if_its_name_or_unit_is_typed_in_two_ways(tmp_path):
    log = written(tmp_path, "t,pid,value,unit\n0,a\xa0b,5,RPM\n0,w,1,V\n1,a b,6,rpm\n2,a  b,7,rpm\n")
    assert read_log(log, "t", ["a b"])[0].values.tolist() == [5, 6, 7]


def test_a_row_of_least_values_is_not_a_row_of_units(tmp_path):
    log = written(tmp_path, "time,v\nmin,0\nmax,9000\n0,5\n1,6\n2,7\n")
    assert read_log(log, "1", ["2"])[0].times_s.tolist() == [0, 1, 2]
    log = written(tmp_path, "v,Start,Increment\nrpm,0.0,0.5\n5,,\n6,,\n7,,\n")
    assert read_log(log, None, ["v"])[0].unit == "rpm"


@pytest.mark.parametrize(("first", "second"), [("time", "time"), ("t1", "t2"), ("Time a", "Time b")])
def test_the_time_columns_of_a_file_share_their_origin(tmp_path, first, second):
    log = written(tmp_path, f"{first},a,{second},b\n100,1,103,5\n101,2,104,6\n102,3,,\n")
    found = [*read_log(log, first, ["a"]), *read_log(log, second, ["b"])]
    assert [(s.origin_s, s.times_s.tolist()) for s in found] == [(100, [100, 101, 102]), (100, [103, 104])]


def test_inspect_lists_each_channel_as_the_reader_sees_it(cli, tmp_path):
    shown = cli("inspect", LOGS / "long_format.csv", "--json", "list.json")
    assert "5 Engine RPM rpm 3 100 to 101 1000 to 1200" in " ".join(shown.split())
    (table,) = json.loads((tmp_path / "list.json").read_text(encoding="utf-8"))["tables"]
    assert [(c["number"], c["samples"], c["span_s"]) for c in table["channels"][4:]] == [
        (5, 3, [100, 101]),
        (6, 2, [100.2, 100.5]),
    ]
    assert "5 Engine speed /min 3 0.25 to 1.25" in " ".join(cli("inspect", LOGS / "time_per_channel.csv").split())
    assert "the first of 2 laps" in cli("inspect", LOGS / "time_restarts_each_lap.csv")
    assert "--period" in cli("inspect", LOGS / "no_time.tsv")
    assert "line 3: 'x' is not a number" in cli("inspect", written(tmp_path, "time,v\n0,1\n1,x\n2,3\n"))
