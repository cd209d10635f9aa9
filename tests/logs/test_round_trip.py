"""Tables written in every supported form read back the same, through the csv module and through pandas."""

from datetime import datetime, timedelta
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coldloop._base.errors import InputError
from coldloop._logs.log import read_log
from coldloop._logs.text import blocks
from tests.logs.writers import WRITERS

NAMES, UNITS = ["Speed", "Water", "Öl"], ["rpm", "°C", "bar"]
START = datetime(2026, 2, 28, 23, 59, 58)
STAMPS = {
    "iso": lambda moment: moment.isoformat(),
    "zoned": lambda moment: f"{moment.isoformat(timespec='milliseconds')}+01:00",
    "of day": lambda moment: f"{moment:%H:%M:%S.%f}"[:-3],
    "dated": lambda moment: f"{moment:%d.%m.%Y %H:%M:%S.%f}",
    "american": lambda moment: f"{moment:%m/%d/%Y %I:%M:%S.%f %p}",
    "gps": lambda moment: f"{moment:%a %b %d %H:%M:%S.%f GMT+01:00 %Y}",
}
numbers = st.one_of(st.floats(-1e12, 1e12), st.integers(-9999, 9999).map(float))


@st.composite
def tables(draw, values=numbers):
    """Times in whole milliseconds, and three columns."""
    steps = draw(st.lists(st.integers(1, 40_000), min_size=3, max_size=12))
    times_ms = [sum(steps[1 : k + 1]) for k in range(len(steps))]
    return times_ms, [draw(st.lists(values, min_size=len(steps), max_size=len(steps))) for _ in NAMES]


def header_of(kind, names, units):
    pairs = list(zip(names, units, strict=True))
    return {
        "brackets": [[f"{name}[{unit}]" if unit else name for name, unit in pairs]],
        "bars": [[f"{name}|{unit}|0|100" for name, unit in pairs]],
        "units row": [names, [unit or "-" for unit in units]],
        "stacked": [["Bench"] * len(names), names, names, [unit or "-" for unit in units]],
        "none": [],
    }[kind]


@st.composite
def text_logs(draw):
    """Returns a file's bytes, how to read it, and the times, values and unit of each channel."""

    def one_of(*choices):
        return draw(st.sampled_from(choices))

    times_ms, columns = draw(tables())
    shape = one_of("wide", "long", "time for each", "period", "increment")
    separator = one_of(",", ";", "\t", "|", *["   "] * (shape in ("wide", "period")))
    mark, is_spaced = one_of(".", ","), separator == "   "
    is_quoted = not is_spaced and (draw(st.booleans()) or mark == separator)
    clock = one_of("s", "ms", *(["iso", "of day"] if is_spaced else STAMPS))
    kinds = ["brackets", "units row", "stacked", *["bars"] * (separator != "|")]
    kind = one_of(*kinds, *["none"] * (shape in ("wide", "period")))
    blank = one_of("NaN", "-", *[""] * (not is_spaced))
    holes = draw(st.sets(st.tuples(st.integers(0, 2), st.integers(1, len(times_ms) - 2)), max_size=3))
    if shape in ("period", "increment"):
        times_ms = [250 * k for k in range(len(times_ms))]

    def number(value):
        return repr(value).replace(".", mark)

    def time(ms):
        return (
            STAMPS[clock](START + timedelta(milliseconds=ms))
            if clock in STAMPS
            else number(ms / 1000)
            if clock == "s"
            else str(ms)
        )

    cells = [[blank if (j, k) in holes else number(c[k]) for j, c in enumerate(columns)] for k in range(len(times_ms))]
    unit, titles = "" if clock in STAMPS else clock, one_of([], [["A log"], []], [["# made up"]])
    keys, wanted = {"time": one_of("Time", None), "decimal": None}, NAMES
    if shape == "wide":
        head = header_of(kind, ["Time", *NAMES], [unit, *UNITS])
        rows = [[time(ms), *row] for ms, row in zip(times_ms, cells, strict=True)]
    elif shape == "long":
        head = header_of(kind, ["Time", "Signal", "Value", "Unit"], [unit, "", "", ""])
        rows = [
            [time(ms), *sample]
            for ms, row in zip(times_ms, cells, strict=True)
            for sample in zip(NAMES, row, UNITS, strict=True)
        ]
    elif shape == "time for each":
        head = header_of(kind, [n for name in NAMES for n in ("Time", name)], [u for own in UNITS for u in (unit, own)])
        rows = [[c for cell in row for c in (time(ms), cell)] for ms, row in zip(times_ms, cells, strict=True)]
    else:
        head, rows, keys["time"] = header_of(kind, NAMES, UNITS), cells, None
        if shape == "period":
            keys["period_s"] = 0.25
        else:
            titles = [["Sample Interval", number(0.25)], []]
    if shape in ("wide", "period") and (kind == "none" or draw(st.booleans())):
        wanted = [str(j + 1 + (shape == "wide")) for j in range(3)]
        keys |= {"time": "1", "time_unit": unit or None if kind == "none" else None} if shape == "wide" else {}
    if draw(st.booleans()):
        rows.insert(2, one_of([], ["# a pause"], *head[-1:] * (not is_spaced)))
    end = "" if is_spaced else one_of("", separator)
    quote = '"' * is_quoted
    lines = [
        separator.join(f"{quote}{cell}{quote}" for cell in row) + end * (len(row) > 1)
        for row in (*titles, *head, *rows)
    ]
    newline = one_of("\n", "\r\n", "\r")
    content = (newline.join(lines) + one_of("", newline)).encode(one_of("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    expected = [
        (
            [ms / 1000 for k, ms in enumerate(times_ms) if (j, k) not in holes],
            [value for k, value in enumerate(column) if (j, k) not in holes],
            "" if kind == "none" else UNITS[j],
        )
        for j, column in enumerate(columns)
    ]
    return content, wanted, keys | {"decimal": one_of(None, mark)}, expected


@settings(max_examples=200)
@given(text_logs(), st.sampled_from([(10**6, 10**6), (10**6, 0), (400, 0)]))
def test_a_table_of_text_reads_back(tmp_path_factory, log, sizes):
    content, wanted, keys, expected = log
    (path := tmp_path_factory.getbasetemp() / "table").write_bytes(content)
    with mock.patch.multiple(blocks, BLOCK_BYTES=sizes[0], SMALL_BLOCK=sizes[1]):
        try:
            found = read_log(path, columns=wanted, **keys)
        except InputError as error:
            assert keys["decimal"] is None and "is ambiguous" in str(error)
            return
    for series, (times_s, values, unit) in zip(found, expected, strict=True):
        assert series.times_s.tolist() == pytest.approx(times_s, rel=1e-15)
        assert (series.values.tolist(), series.unit, series.origin_s) == (values, unit, 0)


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=6)
@given(tables(st.integers(-(10**12), 10**12).map(lambda whole: whole / 1000)))
def test_a_table_in_each_format_reads_back(tmp_path_factory, name, table):
    times_s, path = [ms / 1000 for ms in table[0]], tmp_path_factory.mktemp("table") / name
    channels = {f"c{j}": (unit, values) for j, (unit, values) in enumerate(zip(UNITS, table[1], strict=True))}
    WRITERS[name](path, times_s, channels)
    found = read_log(path, None, list(channels))
    assert [(s.unit, s.values.tolist()) for s in found] == list(channels.values())
    assert [s.times_s.tolist() for s in found] == [times_s] * 3
