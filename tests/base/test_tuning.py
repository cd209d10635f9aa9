import gc
import os

import pytest

from coldloop._base.errors import InputError
from coldloop._base.tuning import Tuning, tuned


def state():
    return os.sched_getscheduler(0), os.sched_getaffinity(0), gc.isenabled()


def test_what_is_reported_is_what_was_granted_and_all_is_undone():
    before = state()
    with tuned(Tuning()) as granted:
        policy, cpus, collecting = state()
    assert not collecting
    assert (policy == os.SCHED_FIFO) == granted["priority"].startswith("FIFO")
    assert cpus == ({int(granted["cpu"])} if granted["cpu"].isdigit() else before[1])
    assert state() == before


def test_a_refusal_is_recorded_and_is_no_error(monkeypatch):
    def refuse(*_):
        raise PermissionError(1, "Operation not permitted")

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    with tuned(Tuning()) as granted:
        assert granted["priority"] == "refused (Operation not permitted)"


@pytest.mark.parametrize("fields", [{"priority": 100}, {"cpu": 4096}])
def test_an_impossible_request_is_bad_input(fields):
    with pytest.raises(InputError, match=f"--{next(iter(fields))}"):
        Tuning(**fields)
