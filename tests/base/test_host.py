import os

import pytest

from coldloop._base.host import StealMeter

HZ = os.sysconf("SC_CLK_TCK")


def write_stat(path, *stolen_s):
    """Every other count rises too, and the line of all CPUs has their sum."""
    rows = [("cpu", sum(stolen_s)), *((f"cpu{cpu}", seconds) for cpu, seconds in enumerate(stolen_s))]
    other = round(1000 * sum(stolen_s))
    lines = [f"{name} {f'{other} ' * 7}{round(seconds * HZ)} {other} {other}" for name, seconds in rows]
    path.write_text("\n".join([*lines, "intr 5 0 0", "ctxt 9", ""]))


@pytest.mark.parametrize(("cpus", "share"), [({1}, 0.05), ({0, 1}, 0.1), ({2}, 0), ({7}, None)])
def test_stolen_time_is_that_of_the_worst_cpu_that_this_thread_may_use(tmp_path, monkeypatch, cpus, share):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: cpus)
    write_stat(stat := tmp_path / "stat", 70, 30, 5, 0)
    meter = StealMeter(stat, iter([100, 110]).__next__)
    write_stat(stat, 71, 30.5, 5, 9)
    assert meter.share() == pytest.approx(share)


@pytest.mark.parametrize("text", [None, "", "cpu0 1 2 3 4\n", "cpu0 1 2 3 4 5 6 7 many\n"])
def test_a_system_that_does_not_count_stolen_time_is_not_said_to_have_none(tmp_path, monkeypatch, text):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    if text is not None:
        (tmp_path / "stat").write_text(text)
    assert StealMeter(tmp_path / "stat").share() is None


def test_a_coarse_count_in_a_short_time_is_no_more_than_all_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0})
    write_stat(stat := tmp_path / "stat", 0)
    meter = StealMeter(stat, iter([0, 0.001]).__next__)
    write_stat(stat, 0.01)
    assert meter.share() == 1
