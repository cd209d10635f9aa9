import bz2
import gzip
import io
import lzma
import os
import subprocess
import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest
from asammdf import MDF, Signal
from scipy.io import savemat

from coldloop._base.errors import InputError
from coldloop._logs import files
from coldloop._logs.log import inspect_log, read_log
from coldloop._logs.series import Reading
from coldloop._results.export import as_channels
from tests.logs import writers
from tests.logs.writers import WRITERS
from tests.support import PATIENCE_S, ROOT, assert_same_columns, simulate

TIMES_S = [2.0, 2.25, 3.1, 4.0, 7.5]
CHANNELS = {"speed": ("rpm", [1200.5, 1250.0, 1300.125, 1180.0, 1100.1]), "water": ("K", [290.0, 291, 292, 293, 294])}


def read(path, column, time=None, **keys):
    (series,) = read_log(path, time, [column], recordings=as_channels, **keys)
    return series.times_s.tolist(), series.values.tolist()


def run_from(path, **keys):
    return simulate({"run.duration_s": 6, "reference.speed": {"file": path, "column": "speed", **keys}})[0]


@pytest.mark.parametrize("name", list(WRITERS)[1:])
def test_the_same_signal_gives_the_same_run_in_every_format(tmp_path, name):
    for each in ("log.csv", name):
        WRITERS[each](tmp_path / each, TIMES_S, CHANNELS)
    from_text = run_from(tmp_path / "log.csv")
    assert from_text["speed_ref_rad_s"][[0, -1]] == pytest.approx(np.array([1200.5, 1100.1]) * np.pi / 30)
    assert_same_columns(run_from(tmp_path / name), from_text)
    assert read(tmp_path / name, "SPEED", "Time") == (TIMES_S, CHANNELS["speed"][1])
    listed = {entry.name: entry for entry in inspect_log(tmp_path / name, Reading())[-1].channels}
    assert (listed["water"].unit, listed["water"].samples, listed["water"].span_s) == ("K", 5, (2, 7.5))
    assert read(tmp_path / name, str(listed["water"].number), sheet="data" if "xlsx" in name else None)[1][0] == 290


def test_our_own_run_and_its_exports_read_alike(cli, tmp_path):
    folder = ROOT / "tests/samples/format1"
    expected = read(folder, "speed_rad_s")
    assert len(expected[0]) > 10
    assert read(folder / "recording.mcap", "speed_rad_s") == expected
    for name in ("run.csv", "run.mf4"):
        cli("export", folder, "--to", name)
        assert read(tmp_path / name, "speed_rad_s") == read(tmp_path / name, "speed_rad_s", "time_s") == expected
    assert run_from(folder, column="speed_rad_s")["speed_ref_rad_s"][:10] == pytest.approx(expected[1][:10])
    assert "speed_rad_s rad/s" in " ".join(cli("inspect", folder).split())


def test_mdf_groups_keep_their_own_times_and_invalid_samples_are_left_out(tmp_path):
    words = {"val_0": 255, "text_0": b"error", "default_addr": {"a": 0.5, "b": 0}}
    states = {"val_0": 0, "text_0": b"off", "val_1": 1, "text_1": b"on"}
    early, late = np.array([1.0, 2, 3]), np.array([5.0, 6, 7])
    with MDF() as file:
        file.append([Signal(np.array([7.0, 8, 9]), early, name="n", invalidation_bits=early == 2)], acq_name="slow")
        file.append([Signal(np.array([10, 255, 30], np.uint8), late, name="n", conversion=words)], acq_name="fast")
        file.append([Signal(np.array([0, 1, 1], np.uint8), late, name="fan\\XCP:1", conversion=states)])
        file.append([Signal(early, late, name="lift", master_metadata=("crank", 2))])
        path = file.save(tmp_path / "log.mf4")
    assert read(path, "slow/n") == ([1, 3], [7, 9])
    assert read(path, "fast/n") == ([5, 7], [5, 15])
    assert read(path, "fan") == ([5, 6, 7], [0, 1, 1])
    assert read_log(path, None, ["fan"])[0].origin_s == 1
    with pytest.raises(InputError, match="has its own times, in s"):
        read(path, "fan", time_unit="ms")
    for column, message in (("n", "columns 1 and 2 both match"), ("lift", "no channel that is clearly its time")):
        with pytest.raises(InputError, match=message):
            read(path, column)


def test_tdms_waveforms_have_a_start_and_an_increment(tmp_path):
    start, second = np.datetime64("2026-01-05T08:00:00", "us"), np.timedelta64(1, "s")
    writers.tdms_of(
        path := tmp_path / "log.tdms",
        ("a", "first", [1.0, 2, 3, 4], {"wf_start_time": start, "wf_increment": 0.1}),
        ("a", "later", [5, 6], {"wf_start_time": start + 2 * second, "wf_start_offset": 0.5, "wf_increment": 2.0}),
        ("a", "spectrum", [1.0, 2], {"wf_increment": 5.0, "wf_xunit_string": "Hz"}),
        ("b", "when", [start + second, start + 4 * second], {}),
        ("b", "stamped", [7.0, 8], {}),
    )
    assert read(path, "first") == ([0, 0.1, 0.2, 0.3], [1, 2, 3, 4])
    assert read(path, "later") == ([2.5, 4.5], [5, 6])
    assert read(path, "stamped") == ([1, 4], [7, 8])
    with pytest.raises(InputError, match="period_s"):
        read(path, "spectrum")


def structures(*items):
    return np.array([tuple(item.values()) for item in items], [(field, object) for field in items[0]])


@pytest.mark.parametrize(
    ("variables", "column", "keys"),
    [
        ({"t": [0, 0.5, 1], "y": [5, 6, 7], "T": [9, 8, 9]}, "y", {}),
        ({"tout": [0, 0.5, 1], "yout": [[1, 5], [1, 6], [1, 7]]}, "yout(:,2)", {}),
        ({"data": [[0, 0.5, 1], [5, 6, 7]]}, "2", {"time": "1"}),
        ({"y": [5, 6, 7]}, "y", {"period_s": 0.5}),
        ({"ms": [0, 500, 1000], "y": [5, 6, 7]}, "y", {"time": "ms"}),
        ({"a": {"t": [0, 1, 2], "y": [1, 2, 3]}, "b": {"t": [0, 0.5, 1], "y": [5, 6, 7]}}, "b.y", {}),
        (
            {
                "s": {
                    "time": [0, 0.5, 1],
                    "signals": structures(*({"values": [5, 6, k], "label": f"y{k}"} for k in (7, 8))),
                }
            },
            "y7",
            {},
        ),
        (
            {
                "rec": {
                    "X": {"Data": [0, 0.5, 1]},
                    "Y": structures(*({"Name": f"y{k}", "Data": [5, 6, k]} for k in (7, 8))),
                }
            },
            "y7",
            {},
        ),
    ],
)
def test_matlabs_vectors_matrices_and_structures(tmp_path, variables, column, keys):
    savemat(tmp_path / "log.mat", variables)
    assert read(tmp_path / "log.mat", column, **keys) == ([0, 0.5, 1], [5, 6, 7])


def test_a_workbooks_sheet_is_chosen_and_its_dates_are_times(tmp_path):
    moments = [datetime(2026, 1, 5, 23, 59, 59) + timedelta(seconds=s) for s in (0, 1, 2.5)]
    cold = [[], [None, "time", "n"], *([None, moment, 1.234] for moment in moments)]
    writers.workbook(path := tmp_path / "log.xlsx", cold=cold, warm=[["time", "n"], [0, 1], [1, "broken"], [2, 3]])
    assert read(path, "3", "2", sheet="Cold", decimal=",") == ([0, 1, 2.5], [1.234] * 3)
    for keys, message in (({}, "'cold' and 'warm' both.*--sheet"), ({"sheet": "2"}, "sheet 'warm', line 3: 'broken'")):
        with pytest.raises(InputError, match=message):
            read(path, "n", **keys)


@pytest.mark.skipif(sys.platform != "linux", reason="only there is the memory of the sheets' process limited")
def test_a_stray_cell_in_a_sheets_far_corner_ends_in_a_message(tmp_path):
    workbook = openpyxl.Workbook()
    workbook.active["A1"], workbook.active["XFD1048576"] = "time", 1
    workbook.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="cells far from its table"):
        read(tmp_path / "log.xlsx", "n")


def zipped(data, names=("folder/log.csv", "__MACOSX/._log.csv")):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return packed.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_compressed_log_is_read_unless_it_unpacks_past_the_limit(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(files, "MAX_LOG_MB", 1)
    (tmp_path / "small").write_bytes(pack(b"time,v\n0,1\n1,2\n"))
    assert read(tmp_path / "small", "v") == ([0, 1], [1, 2])
    (tmp_path / "large").write_bytes(pack(b"time,v\n" + bytes(1_100_000)))
    with pytest.raises(InputError, match="unpacks to over the limit of 1 MB"):
        read(tmp_path / "large", "v")


@pytest.mark.parametrize("name", ["packed.mf4", "packed.mat", "hdf5.mat", "log.xlsx"])
def test_a_format_that_compresses_is_held_to_the_same_limit(tmp_path, monkeypatch, name):
    monkeypatch.setattr(files, "MAX_LOG_MB", 0.1)
    zeros = [0.0] * (2000 if "xlsx" in name else 20_000)
    if name == "hdf5.mat":
        writers.as_mat_73(tmp_path / name, lambda file: file.create_dataset("v", (1, 10**9), float, compression="gzip"))
    else:
        WRITERS[name](tmp_path / name, zeros, {"v": ("V", zeros)})
    with pytest.raises(InputError, match="unpacks to over the limit"):
        read(tmp_path / name, "v")


@pytest.mark.parametrize("name", list(WRITERS)[1:])
def test_a_file_that_was_cut_ends_in_a_message_and_nothing_else(tmp_path, capfd, name):
    WRITERS[name](path := tmp_path / name, TIMES_S, CHANNELS)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match=name):
        read(path, "speed")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("log.mf4", "asammdf", "mdf"),
        ("hdf5.mat", "h5py", "mat"),
        ("log.xlsx", "python_calamine", "excel"),
        ("log.tdms", "nptdms", "tdms"),
    ],
)
def test_a_missing_extra_is_named_with_its_command(tmp_path, monkeypatch, name, module, extra):
    WRITERS[name](tmp_path / name, TIMES_S, CHANNELS)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{extra}\]"'):
        read(tmp_path / name, "speed")


@pytest.mark.parametrize(
    ("name", "content", "called"),
    [
        ("a.csv", b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "Portable Network Graphics"),
        ("a.csv", b"%PDF-1.7\n1 0 obj\n", "a PDF document"),
        ("a.db", b"SQLite format 3\0" + bytes(200) + b"\1", "SQLite"),
        ("a.blf", b"LOGG\x90\0\0\0" + bytes(range(256)), "Vector bus log"),
        ("a.ld", b"@\0\0\0" + bytes(range(256)), "MoTeC"),
        ("a.bin", np.arange(2000, dtype="<i2").tobytes(), "a binary file"),
        ("a.zip", zipped(b"1", ("a.csv", "b.csv")), "a zip archive of 2 files"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_any_other_binary_file_is_called_what_it_is(cli, tmp_path, name, content, called):
    (tmp_path / name).write_bytes(content)
    shown = cli("inspect", name, status=2)
    assert called in shown
    assert "UTF-8" not in shown + cli("rga", name, status=2)


def test_a_log_can_come_through_a_pipe():
    out, into = os.pipe()
    os.write(into, b"time,v\n0,1\n1,2\n")
    os.close(into)
    with os.fdopen(out):
        assert read(ROOT / f"/dev/fd/{out}", "v") == ([0, 1], [1, 2])


def test_a_small_log_loads_no_heavy_library():
    code = (
        "import sys, pathlib, coldloop._cli.app, coldloop._logs.log as log; "
        "log.read_log(pathlib.Path('examples/idle_log.csv'), 'Zeit', ['Drehzahl']); print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, timeout=PATIENCE_S)
    assert "coldloop._logs.log" in done.stdout.split()
    assert not {"pandas", "asammdf", "h5py", "nptdms", "python_calamine", "puremagic"} & set(done.stdout.split())
