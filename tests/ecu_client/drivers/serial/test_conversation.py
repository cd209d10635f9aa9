"""The host's rules, against the real C end and on a virtual clock."""

import ctypes
import math
import random
import re

import pytest

from coldloop._base.errors import InputError
from coldloop.adc.table import Signal, SignalTable
from coldloop.ecu_client.choice import build_controller, parse_controller
from coldloop.ecu_client.control_step import ecu_state, respond
from coldloop.ecu_client.drivers.serial.connect import controller_of
from coldloop.ecu_client.drivers.serial.framing import HELLO, REPLY, Splitter, decode, encode
from coldloop.ecu_client.drivers.serial.port import BoardLost
from coldloop.protocol.frames import SENSORS
from coldloop.protocol.tick_frames import new_sensor_frame
from tests.boards import DeskBoard, Noise, VirtualLine, counting_law, library_of, plain_setup, started, step


@pytest.fixture
def board(tmp_path):
    return DeskBoard(counting_law(tmp_path), tmp_path)


def reason_of(law, *arguments):
    with pytest.raises(BoardLost):
        step(law, *arguments)
    return law.failure


def test_a_step_gets_its_sensors_preview_and_tunables_and_gives_its_commands_and_diagnostics(board):
    law, firmware = started(VirtualLine(board), plain_setup())
    assert [(q.name, q.unit) for q in law.diagnostics] == [("calls", ""), ("later", "m"), ("target_cycles", "cycles")]
    assert [(t.name, t.value, t.low, t.high) for t in firmware.tunables] == [("offset", 0, -1e6, 1e6)]
    assert list(step(law, 0, sensor=40, offset=2).values()) == [42, 1, 3, 100, -1, 1, 0]
    assert step(law, 1, offset=-1)["command"] < 0
    assert step(law, 2, sensor=65535, offset=0)["command"] == 65535
    assert step(law, 3, sensor=65535, offset=0.01)["command"] > 65535


def test_sequence_numbers_wrap(board):
    law = started(VirtualLine(board), plain_setup())[0]
    assert [step(law, tick)["calls"] for tick in range(66_000)] == list(range(1, 66_001))


def test_in_lockstep_a_damaged_frame_is_sent_again_and_no_step_runs_twice(board):
    there, back = Noise(1, one_in=60), Noise(2, one_in=60)
    law = started(line := VirtualLine(lambda data: back(board(there(data)))), plain_setup())[0]
    assert [step(law, tick)["calls"] for tick in range(500)] == list(range(1, 501))
    assert len(line.written) > 1500


def test_a_slow_step_is_waited_for_and_soon_no_longer_asked_again(board):
    law = started(line := VirtualLine(board), plain_setup())[0]
    line.takes_s = 0.15
    assert [step(law, tick)["calls"] for tick in range(20)] == list(range(1, 21))
    assert len(set(line.written[-15:])) == 15


class Faulty:
    """Loses the request, or the reply, while told to."""

    def __init__(self, board):
        self.board, self.loses = board, None

    def __call__(self, data):
        replies = b"" if self.loses == "request" else self.board(data)
        return b"" if self.loses else replies


def test_in_real_time_a_lost_frame_costs_its_tick_and_the_tally_tells_whether_the_board_ran_it(board):
    law = started(line := VirtualLine(faulty := Faulty(board)), plain_setup("realtime"))[0]
    sent, began_s = len(line.written), line.time_s
    for tick, faulty.loses in enumerate((None, "request", "reply", "request", "reply", "reply")):
        assert (step(law, tick) is None) == bool(faulty.loses)
    assert len(line.written) - sent == 6
    assert line.time_s - began_s < 5 * 0.02
    faulty.loses = None
    outputs = step(law, 7)
    assert (outputs["calls"], outputs["count"], outputs["history"]) == (5, 5, 0b1010110)


@pytest.mark.parametrize("loses", ["request", "reply"])
def test_the_tally_stays_true_through_an_outage_longer_than_a_reply_can_tell_of(board, loses):
    law = started(VirtualLine(faulty := Faulty(board)), plain_setup("realtime"))[0]
    faulty.loses = loses
    assert [step(law, tick) for tick in range(30)] == [None] * 30
    faulty.loses = None
    outputs = step(law, 30)
    ran = [tick for tick in range(30) if outputs["history"] >> (29 - tick) & 1]
    assert ran == (list(range(8)) if loses == "reply" else [])
    assert outputs["calls"] == outputs["count"] == len(ran) + 1


def test_a_tunable_that_changed_and_changed_back_during_a_loss_ends_up_right(board):
    law = started(VirtualLine(faulty := Faulty(board)), plain_setup("realtime"))[0]
    faulty.loses = "reply"
    assert step(law, 0, offset=5) is None
    faulty.loses = None
    assert step(law, 1, sensor=10, offset=0)["command"] == 10


def test_a_tick_that_is_asked_again_after_its_loss_is_not_run_again(board):
    law = started(VirtualLine(faulty := Faulty(board)), plain_setup("realtime"))[0]
    faulty.loses = "reply"
    assert step(law, 0) is None
    faulty.loses = None
    assert step(law, 0)["calls"] == 1


def test_a_board_that_is_slower_than_the_tick_answers_late_and_never_with_another_ticks_command(board):
    law = started(line := VirtualLine(board), plain_setup("realtime"))[0]
    line.takes_s = 0.03
    answers = [step(law, tick, sensor=tick) for tick in range(30)]
    assert answers[0] is None
    assert all(answers[10:])
    assert all(outputs["command"] == tick for tick, outputs in enumerate(answers) if outputs)


@pytest.mark.parametrize("next_tick", [1, plain_setup().ticks - 1])
def test_the_cycles_of_a_step_that_missed_its_tick_are_not_lost(board, next_tick):
    law = started(line := VirtualLine(board), plain_setup("realtime"))[0]
    board.set("counts_per_reading", 9000)
    line.takes_s = 0.025
    assert step(law, 0) is None
    board.set("counts_per_reading", 100)
    line.takes_s = 0.001
    assert [step(law, tick)["target_cycles"] for tick in (next_tick, next_tick + 1)] == [9000, 100]


def test_a_long_reply_on_a_slow_line_is_not_asked_for_again(board):
    law = started(line := VirtualLine(board), plain_setup(actuators=9), baud=600)[0]
    line.takes_s, sent = 1.8, len(line.written)
    for tick in range(5):
        law.step([tick, *[0.0] * (law.input_count - 1)], [0.0] * law.output_count)
    assert len(line.written) == sent + 5


def test_a_board_that_prints_during_its_steps_loses_no_frame_and_is_not_asked_again(board):
    law = started(
        line := VirtualLine(lambda data: b"x = 1.5\r\n" + board(data) + b"done\r\n"), plain_setup("realtime")
    )[0]
    assert all(step(law, tick) for tick in range(20))
    assert len(set(line.written)) == len(line.written)


@pytest.mark.parametrize("mode", ["lockstep", "realtime"])
def test_a_board_that_falls_silent_is_given_up_before_the_plant_gives_up(board, mode):
    law = started(line := VirtualLine(faulty := Faulty(board)), plain_setup(mode))[0]
    faulty.loses, began_s = "request", line.time_s
    with pytest.raises(BoardLost, match="did not answer for 4 s: nothing came"):
        for tick in range(1000):
            assert step(law, tick) is None
    assert line.time_s - began_s == pytest.approx(4, abs=0.05)


def test_a_real_time_run_does_not_complete_with_a_dead_board(board):
    setup = plain_setup("realtime")
    law = started(VirtualLine(faulty := Faulty(board)), setup)[0]
    faulty.loses = "request"
    assert "did not answer" in reason_of(law, setup.ticks - 1)


@pytest.mark.parametrize("mode", ["lockstep", "realtime"])
def test_a_restart_ends_the_run_and_what_the_board_printed_stays_text(board, mode):
    law = started(line := VirtualLine(board), plain_setup(mode))[0]
    step(law, 0)
    board.restart()
    line.board = lambda data: b"\x1b[2Jbrown-out\r\n" + board(data)
    assert re.fullmatch(r"the board restarted, .* It printed '\?\[2Jbrown-out'", reason_of(law, 1))


def test_a_board_that_is_deaf_and_prints_while_it_boots_is_waited_for(board):
    line = VirtualLine(lambda data: board(data) if line.time_s > 2.5 else b"\xfe\0\xffBooting...\r\n")
    assert step(started(line, plain_setup())[0], 0)["calls"] == 1


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda data: b"", "nothing came"),
        (lambda data: data, "our own frames come back"),
        (lambda data: b"Hello, world\r\n", "it printed '.*Hello, world"),
        (lambda data: b"\xf8\x80\0\xe0\xfe", "its rate may not be 115200 baud"),
    ],
)
def test_silence_gets_its_likely_cause_and_is_not_answered_with_a_flood(answer, cause):
    with pytest.raises(BoardLost, match=cause):
        started(line := VirtualLine(answer, takes_s=0), plain_setup())
    assert sum(map(len, line.written)) <= 1.01 * 5 * 11_520


def test_another_version_is_refused(board):
    def newer(data):
        reply = decode(Splitter().feed(board(data))[0])
        return encode(reply._replace(body=b"\x02") if reply.kind == HELLO | REPLY else reply)

    with pytest.raises(InputError, match=r"version 2 of the serial protocol.*Rebuild"):
        started(VirtualLine(newer), plain_setup())


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("return -7", "returned the fault code -7"),
        ("u[0] = 1 / (calls - calls)", "non-finite command (for u0)"),
        ("u[0] = (calls - calls) / (calls - calls)", "non-finite command (for u0)"),
    ],
)
def test_a_fault_is_reported_even_if_its_own_reply_is_lost(tmp_path, code, reason):
    faulty = Faulty(DeskBoard(counting_law(tmp_path, step=f"if (tick == 1) {code}"), tmp_path))
    law = started(VirtualLine(faulty), plain_setup("realtime"))[0]
    step(law, 0)
    faulty.loses = "reply"
    assert step(law, 1) is None
    faulty.loses = None
    assert reason in reason_of(law, 2)


def test_cycles_are_right_across_the_wrap_and_are_never_made_up(board):
    law = started(VirtualLine(board), plain_setup())[0]
    board.set("counter", 2**32 - 150)
    assert step(law, 0)["target_cycles"] == 100

    board.set("counts_per_reading", 0)
    assert math.isnan(step(started(VirtualLine(board), plain_setup())[0], 0)["target_cycles"])
    board.set("counter", 0)
    assert "target_cycles" not in step(started(VirtualLine(board), plain_setup())[0], 0)


@pytest.mark.parametrize(("per_second", "line_us"), [(0, 3000), (100_000, 2000)])
def test_the_lines_time_leaves_out_the_step_if_the_counters_rate_is_known(board, per_second, line_us):
    board.firmware.coldloop_serial_describe_counter(unit := ctypes.c_char_p(b"ticks"), per_second)
    law = started(VirtualLine(board, takes_s=0.003), plain_setup("realtime"))[0]
    assert step(law, 0)["serial_line_us"] == pytest.approx(line_us)
    assert law.diagnostics[2].unit == unit.value.decode()


def test_any_run_either_fits_the_boards_memory_or_is_refused_with_a_size_that_does(board, tmp_path):
    def works(board, setup):
        law = started(VirtualLine(board), setup)[0]
        law.step([1.0] * law.input_count, outputs := [0.0] * law.output_count)
        return outputs[0] == 2

    rng, refused = random.Random(15), []
    for _ in range(300):
        sensors = rng.randint(1, 9)
        settings = {f"k{'x' * rng.randrange(30)}{i}": i for i in range(rng.randrange(5))}
        setup = plain_setup("lockstep", sensors, rng.randint(1, 6), rng.randint(0, sensors), **settings)
        try:
            assert works(board, setup)
        except InputError as error:
            refused.append((setup, error))
    assert 30 < len(refused) < 270
    with pytest.raises(InputError) as largest:
        works(board, setup := plain_setup("lockstep", 32, 32, 4, text="passed over"))
    for given, error in (*refused[:2], (setup, largest.value)):
        flag = re.search(r"-DCOLDLOOP_SERIAL_BYTES=\d+", str(error))[0]
        assert works(DeskBoard(counting_law(tmp_path), tmp_path, flag), given)


def test_a_long_preview_is_refused_with_a_size_that_holds_it(tmp_path):
    source, setup = counting_law(tmp_path, "setup->extras->preview_ticks = 100"), plain_setup(sensors=3, references=3)
    with pytest.raises(InputError) as error:
        started(VirtualLine(DeskBoard(source, tmp_path)), setup)
    board = DeskBoard(source, tmp_path, re.search(r"-DCOLDLOOP_SERIAL_BYTES=\d+", str(error.value))[0])
    law = started(VirtualLine(board), setup)[0]
    law.step(list(range(law.input_count)), outputs := [0.0] * law.output_count)
    assert outputs[2] == law.input_count - 99


def test_a_reply_of_several_blocks_arrives_whole(tmp_path):
    start = """static char names[29][4]; static double third = 1.0 / 3;
        for (int i = 0; i < 29; i++) {
            names[i][0] = 'd', names[i][1] = (char)('a' + i / 10), names[i][2] = (char)('0' + i % 10);
            diagnostics[i] = (coldloop_diagnostic){names[i], 0, &third};
        }
        setup->extras->diagnostic_count = 29"""
    board = DeskBoard(counting_law(tmp_path, start), tmp_path, "-DCOLDLOOP_SERIAL_BYTES=4096")
    law = started(VirtualLine(board), plain_setup(actuators=32))[0]
    law.step([0.0] * law.input_count, outputs := [0.0] * law.output_count)
    assert outputs[32:61] == [1 / 3] * 29


@pytest.mark.parametrize("kind", ["real", "integer"])
def test_words_and_saturation_are_those_of_the_same_code_on_the_host(tmp_path, kind):
    source = counting_law(tmp_path, step="later = y[0] * given->actuators[0].high")
    sensor = Signal(name="y0", low=-3, high=46, type=kind, bits=6)
    actuator = Signal(name="u0", low=2, high=40, type=kind, bits=9 if kind == "real" else 6)
    table = SignalTable(sensors=(sensor,), actuators=(actuator,))
    setup = plain_setup().model_copy(update={"signals": table})
    board = controller_of(*started(VirtualLine(DeskBoard(source, tmp_path)), setup), "desk")

    def answers(controller):
        state, sensor_frame = ecu_state(controller, setup), new_sensor_frame(setup, controller.info)
        for tick in range(256):
            sensor_frame.head["kind"], sensor_frame.head["tick"], sensor_frame.words[0] = SENSORS, tick, tick % 64
            sensor_frame.settings[1] = tick // 64 / 4
            assert respond(state, sensor_frame) == 0
            yield (
                state.command_frame.words[0],
                state.command_frame.head["saturated"][0],
                state.command_frame.diagnostics[1],
            )

    assert list(answers(board)) == list(
        answers(build_controller(parse_controller(str(library_of(source, tmp_path))), setup))
    )


def test_a_plant_with_no_actuators_can_be_watched(board):
    law = started(VirtualLine(board), plain_setup(actuators=0))[0]
    law.step([0.0] * law.input_count, outputs := [0.0] * law.output_count)
    assert outputs == [1, 0, 100, -1, 1, 0]
