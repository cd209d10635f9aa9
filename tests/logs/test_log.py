import pytest

from coldloop._base.errors import InputError
from coldloop._logs.files import MAX_LOG_MB
from coldloop._logs.log import read_log
from coldloop._logs.text import blocks

CLEAN = "time,speed,temp\n0,1200.5,20\n0.5,1250,21\n2,1300.25,22\n"


@pytest.fixture(autouse=True, params=["csv", "pandas"])
def _splitter(request, monkeypatch):
    """Only a large file goes through pandas, and it must make no difference."""
    monkeypatch.setattr(blocks, "SMALL_BLOCK", 0 if request.param == "pandas" else 10**6)


def read(tmp_path, content, column="speed", **options):
    path = tmp_path / "log.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    (series,) = read_log(path, "time", [column], **options)
    return series


SAME_AS_CLEAN = {
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": 'time,speed\n0,"1200,5"\n"0,5",1250\n2,"1300,25"\n',
    "grouped thousands": 'time,speed\n0,"1,200.5"\n0.5,"1,250"\n2,"1,300.25"\n',
    "grouped with points": "time;speed\n0;1.200,5\n0,5;1.250\n2;1.300,25\n",
    **{encoding: CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")},
    "latin-1": CLEAN.replace("temp", "température °C").encode("latin-1"),
    "line endings": CLEAN.replace("\n", "\r\n") + "\r\n",
    "old line endings": CLEAN.replace("\n", "\r"),
    "titles": 'Bench 4, "cold" start\nsep=,\n2024,1,2\n\n' + CLEAN,
    "units row": CLEAN.replace("temp\n", "temp\ns,rpm,°C\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "letter case and spaces": CLEAN.replace("time,speed", " TIME , Speed [rpm] "),
    "repeated times": CLEAN.replace("0.5,1250,21", "0.5,1240,21\n0.5,1260,21"),
    "cut in the wanted cell": CLEAN + "3,13",
    "cut in the time": CLEAN + "3",
    "zeros after a power cut": CLEAN + "\0\0\0",
    "blank cells": CLEAN.replace("2,1300", "1,,5\n1.5,NaN,5\n,,\n2,1300"),
    "footer and comments": CLEAN.replace("2,1300", "# pause\ntime,speed,temp\n2,1300") + "Total,3750,\n",
    "a note of two lines": 'time,note,speed\n0,"a\nb",1200.5\n0.5,,1250\n2,"c, d",1300.25\n',
    "a comment with numbers": "n,time,speed\n1,0,1200.5\n#2,0.2,9\n3,0.5,1250\n4,2,1300.25\n",
    "newest first": "time,speed\n2,1300.25\n0.5,1250\n0,1200.5\n",
    "milliseconds": "time (ms),speed\n0,1200.5\n500,1250\n2000,1300.25\n",
    "time of day": "time,speed\n23:59:59,1200.5\n23:59:59.5,1250\n00:00:01,1300.25\n",
    "iso": "time,speed\n2024-01-02T10:00:00Z,1200.5\n2024-01-02T10:00:00.5Z,1250\n2024-01-02T11:00:02+01:00,1300.25",
}


@pytest.mark.parametrize("content", SAME_AS_CLEAN.values(), ids=SAME_AS_CLEAN)
def test_a_log_reads_the_same_however_it_was_saved(tmp_path, content):
    series = read(tmp_path, content)
    assert series.times_s.tolist() == [0, 0.5, 2]
    assert series.values.tolist() == [1200.5, 1250, 1300.25]


@pytest.mark.parametrize("header", ["time,speed (rpm)\n", "time,speed\n[s],[rpm]\n"])
def test_the_files_own_unit_is_reported(tmp_path, header):
    assert read(tmp_path, header + "0,1\n").unit == "rpm"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("speed", "sped"), "no column 'speed'. Did you mean 'sped'"),
        (CLEAN.replace("1250", "fast"), "line 3: 'fast' in 'speed' is not a number"),
        (CLEAN.replace("1250", "inf"), "line 3: 'inf'"),
        (CLEAN.replace("\n0,", "\nx,"), "line 2: 'x' in 'time' is not a time"),
        (CLEAN.replace("\n0,", "\n#DIV/0!,"), "line 2: '#DIV/0!'"),
        (CLEAN.replace("\n2,", "\n0.2,"), "line 4: the time goes back"),
        (CLEAN.replace(".", ","), "line 2: has 4 cells under a header of 3"),
        ("time;speed\n0;1,250\n1;1,300\n", "line 2: '1,250' is ambiguous"),
        ("time;speed\n0;1,5\n1;2.5\n", "line 3: '2.5' in 'speed' does not have the file's decimal mark"),
        ("time,speed,Speed (rpm),speed\n0,1,2,3\n", "columns 2 and 4 both match"),
        ("time (weeks),speed\n0,1\n", "not a unit of time"),
        ('time,speed,note\n0,1,"open\n1,2,x\n2,3,y\n', "quotation mark"),
        (CLEAN.replace("1250,21", "1250,21,,7"), "line 3: has 5 cells"),
        ("time,speed\n0,True\n1,False\n", "line 2: 'True'"),
        (CLEAN.replace("1250", "1_250"), "line 3: '1_250'"),
        (CLEAN * 200 + "\0\0" + CLEAN, "binary data among its text"),
        ("time;speed\n" + "0;1\n" * 300 + "1;1,250\n", "line 302: '1,250' is ambiguous"),
        ("time,speed\n", "no rows of numbers"),
        ("time,speed\n0,\n", "'speed' is empty"),
        ("", "is empty"),
        (b"PK\x03\x04...", "workbook"),
    ],
)
def test_a_bad_log_names_its_file_line_and_fault(tmp_path, content, message):
    with pytest.raises(InputError, match=r"log\.csv") as error:
        read(tmp_path, content)
    assert message in str(error.value)


def test_an_ambiguous_mark_can_be_stated(tmp_path):
    assert read(tmp_path, "time;speed\n0;1,250\n", decimal=",").values.tolist() == [1.25]
    assert read(tmp_path, "time;speed\n0;1,250\n", decimal=".").values.tolist() == [1250]


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(MAX_LOG_MB * 1_000_000 + 1)
    with pytest.raises(InputError, match="over the limit"):
        read_log(tmp_path / "big.csv", "time", ["speed"])


def test_a_late_number_settles_the_decimal_mark(tmp_path):
    rows = "time;speed\n0;1.250\n" + "1;\n" * 300
    assert read(tmp_path, rows + "2;1.5\n").values.tolist() == [1.25, 1.5]
    assert read(tmp_path, rows + "2;1,5\n").values.tolist() == [1250, 1.5]
