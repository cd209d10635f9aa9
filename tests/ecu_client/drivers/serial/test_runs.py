"""Whole commands, with a board behind a pseudo-terminal."""

import errno
import itertools
import json
import os
import re
import time
from unittest import mock

import numpy as np
import pytest
import serial

import coldloop
from coldloop.bench.budget import labels_of
from coldloop.bench.measure import Variant, search
from coldloop.ecu_client.choice import parse_controller
from coldloop.ecu_client.drivers.serial.framing import STEP, Splitter, decode
from tests.boards import DSMC, MOTOR_PI, DeskBoard, Noise, Unplug, counting_law, library_of, plain_setup, terminal
from tests.support import ROOT, free_address, job_of, summary_in

MOTOR = ROOT / "examples/dc_motor/motor.toml"
BRIEFLY = ("--no-page", "--set", "run.duration_s=3", "--set", "run.settle_s=1")


def board_controller(text, setup):
    return parse_controller(text).connect(setup)


def at_step(number, board, action):
    """A board to which something happens when so many steps have been sent."""
    splitter, count = Splitter(), itertools.count()

    def serve(data):
        for frame in map(decode, splitter.feed(data)):
            if frame and frame.kind == STEP and next(count) == number:
                action()
        return board(data)

    return serve


def unplug():
    raise Unplug


@pytest.fixture
def motor_board(tmp_path):
    return DeskBoard(MOTOR_PI, tmp_path)


def test_a_board_gives_what_its_code_gives_as_a_library_in_every_mode(compiled, cli, tmp_path):
    faults = {"faults.drop": {"kind": "loss", "probability": 0.1}, "run.duration_s": 3, "run.settle_s": 1}
    library = library_of(DSMC, tmp_path)
    on_host = coldloop.run(mode="offline", out=tmp_path / "host", controller=library, overrides=faults)
    with terminal(DeskBoard(DSMC, tmp_path)) as port:
        for mode in ("offline", "lockstep"):
            # Outside real time, a rate that the tick could not bear will do.
            run = coldloop.run(mode=mode, out=tmp_path / mode, controller=f"serial:{port}", baud=9600, overrides=faults)
            assert set(run) - set(on_host) == {"target_cycles"}
            assert all(run[name].tobytes() == on_host[name].tobytes() for name in on_host)
        assert "SAME" in cli("replay", "host", "--controller", f"serial:{port}")
    assert "SAME" in cli("replay", "lockstep", "--controller", library)


def test_a_replay_on_a_board_passes_over_its_measurements_but_not_over_another_law(compiled, cli, tmp_path):
    overrides = {"run.duration_s": 0.2, "run.settle_s": 0}
    board = DeskBoard(counting_law(tmp_path), tmp_path)
    with terminal(board) as port:
        coldloop.run(mode="offline", out=tmp_path / "run", controller=f"serial:{port}", overrides=overrides)
        board.set("counts_per_reading", 999)
        assert re.search(
            "SAME.*Not compared: target_cycles", cli("replay", "run", "--controller", f"serial:{port}"), re.S
        )
    with terminal(DeskBoard(counting_law(tmp_path, step="if (tick == 9) u[0] += 2e-6"), tmp_path)) as port:
        output = cli("replay", "run", "--controller", f"serial:{port}", status=1)
    assert re.search(r"DIFFERENT\s+First at tick 9 ", output)
    assert "PLANT AGREES" in cli("replay", "run")


def test_a_real_time_run_over_a_noisy_line_loses_ticks_and_replays_exactly(processes, motor_board, tmp_path):
    there, back = Noise(1, one_in=200), Noise(2, one_in=200)
    requests = itertools.count()

    def line(data):
        """Clean, then cut for longer than a command's history can tell, and then noisy."""
        if (count := next(requests)) > 100:
            return back(motor_board(there(data)))
        return b"" if 25 < count < 95 else motor_board(data)

    with terminal(line) as port:
        process = processes.start("run", MOTOR, "--controller", f"serial:{port}", "--out", "run", *BRIEFLY)
        process.wait()
        assert summary_in(tmp_path / "run")["status"] != "aborted", processes.output(process)
        run, model = coldloop.load(tmp_path / "run"), ("--model", MOTOR.with_suffix(".py"))
        answered = np.isfinite(run["cmd_step"])
        assert answered.sum() < np.nanmax(run["ecu_count"]) < len(answered)
        assert "SAME" in processes.run("replay", "run", *model, "--controller", f"serial:{port}", "--baud", "9600")
    assert "SAME" in processes.run("replay", "run", *model, "--controller", library_of(MOTOR_PI, tmp_path))


@pytest.mark.parametrize("mode", ["lockstep", "realtime"])
@pytest.mark.parametrize("event", ["restarted", "unplugged"])
def test_a_board_that_is_lost_aborts_the_run_with_its_cause(processes, motor_board, tmp_path, mode, event):
    with terminal(at_step(20, motor_board, unplug if event == "unplugged" else motor_board.restart)) as port:
        processes.run(
            "run", MOTOR, "--mode", mode, "--controller", f"serial:{port}", "--out", "run", *BRIEFLY, status=3
        )
    summary = summary_in(tmp_path / "run")
    assert event in summary["reason"]
    assert summary["ticks"]["recorded"] >= 20


def test_a_gateway_that_stays_serves_a_run_after_one_whose_board_restarted(processes, motor_board):
    address = free_address()
    with terminal(at_step(5, motor_board, motor_board.restart)) as port:
        processes.start("ecu", "--stay", "--plant", address, "--controller", f"serial:{port}", "--baud", "57600")
        plant = ("plant", MOTOR, "--mode", "lockstep", "--bind", address, "--set", "link.timeout_s=2")
        assert "restarted" in processes.run(*plant, status=3)
        assert "complete: 800 ticks" in processes.run(*plant)


def test_bench_shows_the_serial_line_as_a_stage(processes, motor_board, tmp_path):
    with terminal(motor_board) as port:
        options = ("--seconds", "0.5", "--peers", "none", "--json", "a.json", "--budget", "serial_line.max=1e9")
        output = processes.run("bench", MOTOR, "--controller", f"serial:{port}", "--baud", "230400", *options)
    stages = json.loads((tmp_path / "a.json").read_text())["stages_us"]
    assert re.search(r"ECU decode.*\n Serial line.*\n Control law", output)
    assert min(stages["serial_line"]["mean"], stages["control_law"]["mean"]) > 0
    assert sum(stages[name]["mean"] for name in labels_of(stages)) == pytest.approx(stages["total"]["mean"])
    assert "no such stage" in processes.run("bench", "--seconds", "0.1", *options[2:], status=1)


def test_the_search_for_the_shortest_tick_goes_on_past_ticks_that_the_line_cannot_carry(motor_board):
    def run_loop(tick_s, _seconds, _variant):
        with terminal(motor_board) as port:
            board_controller(
                f"serial:{port}@9600", plain_setup("realtime").model_copy(update={"tick_ns": tick_s * 1e9})
            )

    result = search(run_loop, Variant("loop", "zeromq", False), 1, lambda _: None)
    assert result["shortest_tick_us"] is None
    assert ["baud is too low" in row["reason"] for row in result["tried"]] == [True] * 7


def test_a_board_that_answers_and_only_then_resets_is_greeted_again(motor_board):
    requests = itertools.count()

    def board(data):
        if next(requests) == 2:
            motor_board.restart()
        return motor_board(data)

    with terminal(board) as port:
        assert [t.name for t in board_controller(f"serial:{port}", plain_setup()).info.tunables[:2]] == ["kp", "ki"]
    unsteady = terminal(lambda data: motor_board.restart() or motor_board(data))
    with unsteady as port, pytest.raises(coldloop.InputError, match="restarts again and again"):
        board_controller(f"serial:{port}", plain_setup())


def test_a_port_that_goes_away_while_its_board_boots_is_opened_again(motor_board, tmp_path):
    def reboot(_):
        link.unlink()
        link.symlink_to(second)
        unplug()

    with terminal(motor_board) as second, terminal(reboot) as first:
        (link := tmp_path / "ttyACM0").symlink_to(first)
        assert board_controller(f"serial:{link}", plain_setup()).info.name == f"serial:{link}"


def test_the_engine_fits_115200_baud_and_a_lower_rate_is_refused_with_one_that_does(tmp_path):
    board, setup, sizes = DeskBoard(DSMC, tmp_path), job_of(mode="realtime").plan.setup, []

    def counted(data):
        sizes.append(len(data) + len(replies := board(data)))
        return replies

    with terminal(board) as port, pytest.raises(coldloop.InputError) as no:
        board_controller(f"serial:{port}@57600", setup)
    assert re.search("57600 baud is too low for a tick of 20 ms.*--baud 115200", str(no.value))
    with (
        terminal(board) as port,
        pytest.raises(coldloop.InputError, match=r"300 baud is too low for a link\.timeout_s"),
    ):
        board_controller(f"serial:{port}@300", job_of().plan.setup)
    with terminal(board) as port:
        board_controller(f"serial:{port}@115200", setup)
    with terminal(counted) as port:
        sizes.clear()
        coldloop.run(mode="offline", out=tmp_path / "run", controller=f"serial:{port}", overrides={"run.duration_s": 1})
    assert f"tick's {np.median(sizes):.0f} bytes" in str(no.value)
    assert np.median(sizes) * 10 / 115_200 < 0.02


def test_a_port_that_cannot_be_had_gets_its_likely_cause(motor_board, tmp_path):
    def message(port):
        with pytest.raises(coldloop.InputError) as error:
            board_controller(f"serial:{port}", plain_setup())
        return str(error.value)

    (tmp_path / "file").touch()
    assert "no such port" in message(tmp_path / "ttyACM9")
    assert "is not a serial port" in message(tmp_path / "file")
    assert "is not a serial port" in message(tmp_path)
    assert "nothing listens" in message(free_address().replace("tcp", "socket"))
    for url in ("sockt://127.0.0.1:1", "socket://127.0.0.1", "socket://127.0.0.1:x"):
        assert "or a URL such as" in message(url)
    with terminal(motor_board) as port:
        with serial.Serial(port, exclusive=True):
            assert "the port is busy" in message(port)
        # Root is refused nothing, so the system's answer is put in its place.
        with mock.patch("os.open", side_effect=PermissionError(errno.EACCES, os.strerror(errno.EACCES))):
            assert re.search("no permission.*usermod -aG", message(port))


@pytest.mark.parametrize(("port", "cause"), [("loop://", "our own frames come back"), (None, "nothing came")])
def test_silence_is_refused_with_what_to_check(port, cause):
    hurried = mock.patch("coldloop.ecu_client.drivers.serial.port.SerialPort.now_s", lambda _: 100 * time.monotonic())
    with terminal(lambda data: b"") as silent, hurried, pytest.raises(coldloop.InputError) as error:
        board_controller(f"serial:{port or silent}@1200", plain_setup("realtime"))
    assert re.search(f"{cause}.*coldloop_serial_poll.*1200 baud is too low", str(error.value))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("run", "--baud", "9600"), "--baud is for a board"),
        (("run", "--controller", "serial:"), "name the port"),
        (("ecu", "--controller", "serial:/dev/ttyACM0", "--baud", "0"), "give the firmware's rate"),
        (("bench", "--controller", "serial:/dev/ttyACM0@7"), "give the firmware's rate"),
    ],
)
def test_a_bad_port_or_rate_is_refused_before_anything_starts(cli, arguments, message):
    assert message in cli(*arguments, status=2)
