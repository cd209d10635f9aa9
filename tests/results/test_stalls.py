"""What a summary blames for late ticks."""

from dataclasses import replace

import numpy as np
import pytest

from coldloop._results.reader import Run
from coldloop._results.summary import summarise
from coldloop._results.wording import remarks
from coldloop.plant_server.run_metadata import header_of
from coldloop.protocol import frames
from coldloop.protocol.messages import Ending
from tests.virtual import MS, US, VirtualRun


def virtual_run(stall_ms, round_trip_ns=100 * US):
    run = VirtualRun({"run.duration_s": 0.4}, lambda tick: round_trip_ns)
    run.clock.at(run.time_of(4) + 10 * MS, lambda: run.clock.stall(stall_ms * MS))
    header = header_of(run.rig, {})
    header = header.model_copy(update={"ecu": header.ecu.model_copy(update={"name": "dsmc2"})})
    return Run(header, header.columns, run.run(), Ending(completed=True, ticks=20), {})


def said_of(run, stolen_share=None):
    ending = run.ending.model_copy(update={"stolen_share": stolen_share})
    return "\n".join(remarks(summarise(replace(run, ending=ending))))


def test_the_plants_own_stall_is_not_blamed_on_the_link():
    run = virtual_run(75)
    assert np.flatnonzero(run.data["missed"]).tolist() == [5, 6, 7]
    assert "overran 3 ticks" in said_of(run)
    assert "link was slow" not in said_of(run)
    assert "The link was slow: 80% of the commands" in said_of(virtual_run(75, 8 * MS))


def test_a_hypervisor_is_named_only_if_it_took_time_and_ticks_overran():
    stalled = virtual_run(75)
    assert "A hypervisor took the plant's core away for 18.8% of the run" in said_of(stalled, 0.1876)
    assert "hypervisor" not in said_of(stalled, 0) + said_of(stalled) + said_of(virtual_run(0), 0.01)


@pytest.mark.parametrize("share", [None, 0.25])
def test_stolen_time_is_sent_only_where_it_was_measured(share):
    ending = Ending(completed=True, stolen_share=share)
    assert ("stolen_share" in ending.model_dump()) == (share is not None)
    assert frames.body_of(frames.decode(frames.encode_body(frames.END, 1, ending)), Ending) == ending
