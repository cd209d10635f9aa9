"""Every type's extremes go out as sensors and come back as commands, by every route, with the same bits."""

import random
import struct
import subprocess
import sys
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import coldloop
from coldloop.ecu_client.controller import SENSORS_AT
from tests.boards import DeskBoard, VirtualLine, emulator, library_of, started, terminal
from tests.support import PATIENCE_S, ROOT, free_address, job_of
from tests.user_models import write

MOST = sys.float_info.max
ECHO = """
#include "coldloop.h"
static int32_t count;
int32_t coldloop_start(const coldloop_setup *setup) { count = setup->actuator_count; return 0; }
int32_t coldloop_step(int64_t tick, const double *y, const double *r, double *u) {
    (void)tick, (void)r;
    for (int32_t i = 0; i < count; i++) u[i] = y[i];
    return 0;
}
"""
PLAYER = """
class Plant:
    def __init__(self, rows):
        self.rows, self.steps, self.y, self.got = rows, 0, rows[0], [0.0] * len(rows[0])

    def step(self, step_s, *commands):
        self.steps, self.got = self.steps + 1, commands
        self.y = self.rows[self.steps // 2 % len(self.rows)]
"""
TICKS = 12


def any_signal(dice, kind):
    """A signal's table, and values that must cross exactly."""
    if kind == "float":
        drawn = [x for x in struct.unpack("<4d", dice.randbytes(32)) if np.isfinite(x)]
        return {"type": "float"}, [-MOST, MOST, 0.0, -0.0, 5e-324, -sys.float_info.min, 0.1, *drawn]
    if kind == "boolean":
        return {"type": "boolean"}, [0, 1]
    if kind == "limited":
        low, high = sorted(dice.uniform(-1e9, 1e9) for _ in range(2))
        return {"type": "float", "low": low, "high": high}, [low, high, float(np.nextafter(low, high))]
    top = 2 ** dice.choice([1, 8, 15, 16, 17, 24, 31, 32]) - 1
    if kind == "bits":
        return {"low": 0, "high": 5, "bits": top.bit_length()}, [0, 5, 1 / top * 5, (top - 1) / top * 5]
    first, step = dice.choice([0, -(top + 1) // 2, -top, dice.randrange(-(2**40), 2**40)]), 1
    table = {"type": "integer"} if kind == "integer" else {"resolution": (step := dice.choice([0.001, 0.1, 2.5]))}
    counts = [first, first + top, first + 1, first + top - 1, min(max(0, first), first + top)]
    return table | {"low": first * step, "high": (first + top) * step}, [count * step for count in counts]


def loop_of(folder, dice, count=18):
    """A scenario, and the rows that its plant plays."""
    kinds = ["float", "integer", "resolution", "bits", "boolean", "limited"] * count
    tables, values = zip(*(any_signal(dice, kind) for kind in kinds[:count]), strict=True)
    rows = [[float(each[tick % len(each)]) for each in values] for tick in range(TICKS)]
    plant = {"model": str(write(folder / "player.py", PLAYER)), "step_s": 0.01, "parameters": {"rows": rows}}
    plant["sensors"] = {f"y{i}": table | {"variable": f"y[{i}]"} for i, table in enumerate(tables)}
    plant["actuators"] = {f"u{i}": table | {"initial": rows[0][i]} for i, table in enumerate(tables)}
    plant["outputs"] = {f"got{i}": {"variable": f"got[{i}]"} for i in range(count)}
    return {"run": {"duration_s": 0.02 * (TICKS + 1)}, "link": {"timeout_s": 60}, "plant": plant}, np.array(rows)


def assert_came_back(run, rows):
    got = np.column_stack([run[f"got{i}"][1:] for i in range(rows.shape[1])])
    np.testing.assert_array_equal(got, rows)
    assert got[:, 0].tobytes() == rows[:, 0].tobytes()  # Also the sign of a float's zero.
    assert not any(run.summary["saturation"].values())


@pytest.fixture(scope="module")
def echo(made_once):
    return made_once("echo", lambda folder: write(folder / "echo.c", ECHO)) / "echo.c"


@pytest.fixture(scope="module")
def board(echo, tmp_path_factory):
    return DeskBoard(echo, tmp_path_factory.mktemp("board"), "-DCOLDLOOP_SERIAL_BYTES=131072")


@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), count=st.sampled_from([6, 12, 12, 33, 260]))
def test_the_boards_code_gives_them_back(board, tmp_path_factory, seed, count):
    scenario, rows = loop_of(tmp_path_factory.getbasetemp(), random.Random(seed), count)
    law, _ = started(VirtualLine(board), job_of(scenario).plan.setup)
    for tick, row in enumerate(rows):
        law.step([tick, *[0] * (SENSORS_AT - 1), *row], outputs := [0.0] * law.output_count)
        assert outputs[:count] == row.tolist()
        assert struct.pack("d", outputs[0]) == struct.pack("d", row[0])


@pytest.mark.parametrize("route", ["offline", "zeromq", "udp"])
@pytest.mark.parametrize("ecu", ["library", "board"])
@pytest.mark.parametrize("seed", [0, 1])
def test_a_whole_run_gives_them_back_and_replays(compiled, cli, echo, board, tmp_path, route, ecu, seed):
    scenario, rows = loop_of(tmp_path, random.Random(f"{seed}{route}{ecu}"), 18 + 24 * seed)
    scenario["link"]["transport"] = "udp" if route == "udp" else "zeromq"
    with terminal(board) if ecu == "board" else nullcontext() as port:
        law, mode = (
            f"serial:{port}" if port else library_of(echo, tmp_path),
            route if route == "offline" else "lockstep",
        )
        run = coldloop.run(scenario, controller=law, mode=mode, out=tmp_path / "run")
        assert "SAME" in cli("replay", "run", "--model", "player.py", "--controller", law)
    assert_came_back(run, rows)
    assert (run.summary.get("transport") == "udp") == (route == "udp")


def test_the_emulated_m4f_gives_them_back(compiled, echo, tmp_path):
    scenario, rows = loop_of(tmp_path, random.Random(2), 4)
    with (chip := emulator("m4f")).running(chip.build(echo, tmp_path)) as law:
        assert_came_back(coldloop.run(scenario, controller=law, mode="offline", out=tmp_path / "run"), rows)


def test_the_c_ecu_speaks_version_2_as_ours_does(processes, tmp_path):
    if subprocess.run(
        ["sh", "-c", "pkg-config libzmq zlib && (pkg-config msgpack || pkg-config msgpack-c)"]
    ).returncode:
        pytest.skip("needs pkg-config, libzmq3-dev, libmsgpack-dev and zlib1g-dev")
    scenario, rows = loop_of(tmp_path, random.Random(3), 42)
    scenario["plant"]["actuators"]["more"] = {"low": -1, "high": 1, "resolution": 0.01, "period_s": 0.06}
    scenario["plant"]["actuators"]["Gear"] = {"type": "integer", "low": 0, "high": 5}
    scenario["stimulus"] = {"Mode": {"to": "ecu", "points": [[0, 0], [0.2, 1.5]]}}
    law = write(
        tmp_path / "law.c",
        ECHO.replace("i < count; i++) u[i] = y[i];", "i < 42; i++) u[i] = y[i];\n    u[42] = r[0], u[43] = 9 * r[0];"),
    )
    write(tmp_path / "player.py", PLAYER.replace("1, commands", "1, commands[:42]"))
    subprocess.run(["make", "-sC", ROOT / "examples/c_ecu", f"CONTROLLER={law}", f"OUT={tmp_path / 'ecu'}"], check=True)
    with subprocess.Popen([tmp_path / "ecu", address := free_address()]) as ecu:
        try:
            run = coldloop.run(scenario, mode="lockstep", bind=address, out=tmp_path / "run")
            assert ecu.wait(PATIENCE_S) == 0
        finally:
            ecu.kill()
    assert run["more"] == pytest.approx(np.repeat([0, 0.45, 0.9, 1, 1], 3)[:13])
    assert [run.summary["saturation"].pop(name) for name in ("more", "Gear", "gear")] == [4, 9, 9]
    assert_came_back(run, rows)
    assert "SAME" in processes.run("replay", "run", "--model", "player.py", "--controller", library_of(law, tmp_path))


@pytest.mark.parametrize(("kind", "remedy"), [("float", "low and high in place"), ("integer", "fewer values")])
def test_a_board_whose_double_has_4_bytes_is_refused_what_it_would_round(compiled, echo, tmp_path, kind, remedy):
    scenario, _ = loop_of(tmp_path, random.Random(0), 1)
    scenario["plant"]["sensors"]["y0"] |= {"type": kind, "low": 0, "high": 2**32 - 1}
    with (
        (chip := emulator("uno")).running(chip.build(ROOT / "examples/arduino/motor_pi", tmp_path)) as law,
        pytest.raises(coldloop.InputError, match=f"4 bytes, which cannot hold y0 exactly. Give it {remedy}"),
    ):
        coldloop.run(scenario, controller=law, mode="offline", out=tmp_path / "run")
