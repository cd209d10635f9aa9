"""What coldloop.h lets a controller ask for, as a library and on a board."""

import numpy as np
import pytest

import coldloop
from coldloop._models.c.library import CLibrary
from coldloop.ecu_client.choice import build_controller, parse_controller
from coldloop.ecu_client.control_step import ecu_state, respond
from coldloop.protocol.frames import SENSORS
from coldloop.protocol.tick_frames import new_sensor_frame
from tests.boards import DeskBoard, VirtualLine, counting_law, library_of, plain_setup, started
from tests.support import ROOT, job_of


def test_a_library_gets_its_preview_and_tunables_and_gives_its_diagnostics(tmp_path):
    setup = job_of({"reference.exhaust_temp.points": [[0, 600], [1, 650]]}).plan.setup
    controller = build_controller(
        parse_controller(str(library_of(counting_law(tmp_path, step="u[1] = r[2] / 1e5"), tmp_path))), setup
    )
    assert [(q.name, q.unit) for q in controller.info.diagnostics[:2]] == [("calls", ""), ("later", "m")]
    assert [(t.name, t.value, t.low, t.high) for t in controller.info.tunables[:1]] == [("offset", 0, -1e6, 1e6)]
    state, sensor_frame = ecu_state(controller, setup), new_sensor_frame(setup, controller.info)
    sensor_frame.head["kind"], sensor_frame.head["tick"], sensor_frame.settings[:] = SENSORS, 10, (0, 0, 5, 0.03, 0)
    assert respond(state, sensor_frame) == 0
    np.testing.assert_allclose(state.outputs[:6], (0.03, 0.00615, 0, 1, 617, 0.03))


def test_as_a_block_it_has_the_same_extras(tmp_path):
    block = CLibrary(library_of(counting_law(tmp_path), tmp_path), plain_setup())
    block.set_parameter(0, 2)
    block.step([0, 40, 1, 2, 3])
    assert len(block.inputs) == 5
    assert dict(zip([v.name for v in block.outputs], block.read(), strict=True)) == {"u0": 42, "calls": 1, "later": 3}


@pytest.mark.parametrize("on_board", [False, True])
@pytest.mark.parametrize(
    ("start", "message"),
    [
        ("return 3", "refused this run, with the code 3"),
        ("setup->extras->preview_ticks = -1", "0 to 100 ticks of preview"),
        ("setup->extras->tunable_count = 33", "extras wrongly"),
        ("setup->extras->diagnostics = 0", "extras wrongly"),
        ("diagnostics[1].value = 0", "extras wrongly"),
        ('diagnostics[0].name = "a\\033 b"', r"cannot record 'a\? b'"),
        ("tunables[0].name = 0", "cannot record ''"),
        ('tunables[0].name = "calls"', "two of its diagnostics and tunables are called 'calls'"),
        ("offset = 2e6", "offset starts at 2e"),
    ],
)
def test_extras_that_make_no_sense_are_refused_alike(tmp_path, on_board, start, message):
    source = counting_law(tmp_path, start)
    with pytest.raises(coldloop.InputError, match=message):
        if on_board:
            started(VirtualLine(DeskBoard(source, tmp_path, "-O0")), plain_setup())
        else:
            CLibrary(library_of(source, tmp_path), plain_setup())


def test_the_example_in_the_docs_builds_and_runs(tmp_path):
    text = (ROOT / "docs/c-controllers.md").read_text(encoding="utf-8")
    (source := tmp_path / "mine.c").write_text(text.split("```c\n")[1].split("```")[0])
    block = CLibrary(library_of(source, tmp_path), plain_setup())
    block.step([0, 10, 11, 16])
    assert block.read() == [3, 6]
