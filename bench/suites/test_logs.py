"""What a log at the limit of size costs, beside what pandas takes for the same columns."""

import json
import subprocess
import sys
from datetime import datetime, timedelta
from statistics import median
from typing import NamedTuple

import numpy as np
import pytest

from tests.support import ROOT

SIZE = 255_000_000
ROWS_A_SECOND = 1000
START = datetime(2026, 1, 5, 8)


class Form(NamedTuple):
    channels: int = 24
    separator: str = ","
    mark: str = "."
    is_stamped: bool = False
    is_long: bool = False
    newline: str = "\n"


FORMS = {
    "wide": Form(),
    "narrow": Form(channels=1),
    "decimal commas and CRLF": Form(separator=";", mark=",", newline="\r\n"),
    "spaces": Form(separator=" "),
    "time stamps": Form(channels=8, is_stamped=True),
    "long": Form(is_long=True),
}
#: Each reading has a process of its own, so that its peak of memory is its own.
PROGRAM = """
import json, pathlib, re, sys, time
import pandas
from coldloop._logs.log import read_log
path, reader = pathlib.Path(sys.argv[1]), sys.argv[2]
_, separator, mark, is_stamped, is_long, _ = json.loads(sys.argv[3])
began = time.perf_counter()
if reader == "coldloop":
    values = read_log(path, "time", ["c0"])[0].values
else:
    columns = ["time", "signal", "value"] if is_long else ["time", "c0"]
    frame = pandas.read_csv(path, sep=separator, decimal=mark, usecols=columns, parse_dates=["time"] * is_stamped)
    values = frame["value"][frame["signal"] == "c0"] if is_long else frame["c0"]
seconds = time.perf_counter() - began
peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
print(json.dumps([seconds, peak, len(values), float(values.sum())]))
"""


def write(path, form):
    """One second of rows, again and again with another second in its times."""
    values = np.random.default_rng(0).uniform(0, 2000, (ROWS_A_SECOND, form.channels))
    rows = [[f"@.{k:03}", *(f"{value:.2f}" for value in row)] for k, row in enumerate(values)]
    head = ["time", *(f"c{j}" for j in range(form.channels))]
    if form.is_long:
        rows = [[row[0], f"c{k % form.channels}", row[1]] for k, row in enumerate(rows)]
        head = ["time", "signal", "value"]
    text = "".join(form.separator.join(row) + form.newline for row in rows).replace(".", form.mark)
    with path.open("w", encoding="utf-8", newline="") as file:
        size, second = file.write(form.separator.join(head) + form.newline), 0
        while size < SIZE:
            whole = (START + timedelta(seconds=second)).isoformat() if form.is_stamped else str(second)
            size, second = size + file.write(text.replace("@", whole)), second + 1


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak of memory from /proc")
@pytest.mark.parametrize("name", FORMS)
def test_a_large_log_takes_at_most_three_times_pandas_time_and_its_own_size(tmp_path, name):
    def measure(reader):
        command = [sys.executable, "-c", PROGRAM, path, reader, json.dumps(FORMS[name])]
        return json.loads(subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)

    write(path := tmp_path / "log.csv", FORMS[name])
    try:
        pairs = [(measure("coldloop"), measure("pandas")) for _ in range(3)]
    finally:
        path.unlink()
    ours, theirs = (median(pair[k][0] for pair in pairs) for k in (0, 1))
    peak = max(own[1] for own, _ in pairs)
    print(f"\n{name}: {ours:.2f} s, pandas {theirs:.2f} s, ratio {ours / theirs:.2f}; peak {peak / 1e6:.0f} MB")
    assert pairs[0][0][2:] == pytest.approx(pairs[0][1][2:], rel=1e-12)
    assert ours <= 3 * theirs
    assert peak < 3 * SIZE
