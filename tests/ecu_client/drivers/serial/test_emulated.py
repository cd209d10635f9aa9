"""The examples, on QEMU and simavr."""

import re
import select
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest

import coldloop
from scripts.emulate import INCLUDE
from tests.boards import DSMC, MOTOR_PI, PI, Noise, counting_law, emulator, in_thread, library_of
from tests.support import PATIENCE_S, ROOT, assert_same_columns, summary_in

pytestmark = pytest.mark.slow
COLD_START, MOTOR = ROOT / "examples/cold_start.toml", ROOT / "examples/dc_motor/motor.toml"
M4F = ("-mthumb", "-mcpu=cortex-m4", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard")


@contextmanager
def running(chip, source, folder):
    with (chosen := emulator(chip)).running(chosen.build(source, folder)) as spec:
        yield spec


@contextmanager
def damaging(spec, there, back):
    """Yield a spec that reaches the same board through two functions of bytes."""
    with ExitStack() as stack:
        server = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        board = stack.enter_context(socket.create_connection(("127.0.0.1", int(spec.rpartition(":")[2]))))
        routes = {}

        def forward():
            for source in select.select(list(routes) or [server], [], [], 0.02)[0]:
                if source is server:
                    host = stack.enter_context(server.accept()[0])
                    routes.update({host: (there, board), board: (back, host)})
                    for end in routes:
                        end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    return True
                try:
                    routes[source][1].sendall(routes[source][0](data := source.recv(4096)))
                except ConnectionError:
                    return False
                if not data:
                    return False
            return True

        with in_thread(forward):
            yield f"serial:socket://127.0.0.1:{server.getsockname()[1]}"


@pytest.fixture(scope="session")
def mcu_run(made_once, compiled):
    """As `make run-mcu` makes it."""
    emulator("m4f")

    def make(folder):
        recipe = (
            subprocess.check_output(["make", "-sn", "run-mcu", "ARGS="], cwd=ROOT, text=True).splitlines()[-1].split()
        )
        command = [sys.executable, *recipe[1:], "--no-page", "--out", folder]
        (folder.parent / "mcu.txt").write_bytes(subprocess.check_output(command, cwd=ROOT, timeout=PATIENCE_S))

    return coldloop.load(made_once("mcu", make))


def test_the_dsmc_on_the_m4f_meets_every_limit_and_its_counts_are_called_what_they_are(mcu_run):
    summary = mcu_run.summary
    assert (summary["status"], summary["mode"]) == ("passed", "lockstep")
    assert [verdict["met"] for verdict in summary["requirements"]] == [True] * 6
    assert 300 < summary["target"]["cycles"]["p50"] <= summary["target"]["cycles"]["max"] < 3000
    assert 100 < summary["target"]["stack_bytes"] < 1000
    for file in (mcu_run.folder.parent / "mcu.txt", mcu_run.folder / "report.html", mcu_run.folder / "summary.json"):
        assert "emulated instructions" in file.read_text(encoding="utf-8")


def test_with_one_byte_in_a_thousand_damaged_a_run_and_its_counts_equal_a_clean_one(mcu_run, tmp_path):
    noises = Noise(1), Noise(2)
    with running("m4f", DSMC, tmp_path) as spec, damaging(spec, *noises) as noisy:
        run = coldloop.run(COLD_START, mode="lockstep", out=tmp_path / "run", controller=noisy)
    assert min(noise.damaged for noise in noises) > 150
    assert_same_columns(run, mcu_run)


def test_the_single_precision_dsmc_is_the_same_on_the_host_and_as_near_dsmc2_as_stated(
    mcu_run, default_run, cli, tmp_path
):
    library = library_of(DSMC, tmp_path)
    assert "SAME" in cli("replay", mcu_run.folder, "--controller", library)
    assert "SAME" in cli("replay", default_run.folder, "--controller", library, "--tolerance", "23")
    for name, limit in (("afr", 0.005), ("speed_rad_s", 0.006), ("exhaust_temp_c", 0.02)):
        assert np.abs(mcu_run[name] - default_run[name]).max() < limit


def test_a_real_time_run_against_qemu_is_recorded_and_replays(processes, tmp_path):
    with running("m4f", DSMC, tmp_path) as spec:
        processes.start("run", "--controller", spec, "--out", "run", "--set", "run.duration_s=2", "--no-page").wait()
        assert summary_in(tmp_path / "run")["ticks"]["recorded"] > 10
        assert "SAME" in processes.run("replay", "run", "--controller", spec)


def test_the_unchanged_pi_gives_the_same_words_on_the_m4f_as_on_the_host(compiled, cli, tmp_path):
    coldloop.run(mode="offline", out=tmp_path / "host", controller=library_of(PI, tmp_path))
    with running("m4f", PI, tmp_path) as spec:
        assert re.search(r"SAME\s+In all 2000 ticks.*bit for bit", cli("replay", "host", "--controller", spec))


def test_counts_and_stack_follow_the_code_and_are_held_to_their_limits(compiled, tmp_path):
    step = """if (tick == 5) __asm volatile(".rept 1000\\n nop\\n .endr"); else __asm volatile("b 1f\\n 1:");
        volatile char deep[tick < 7 ? 1 : tick < 12 ? 2000 : 8192]; deep[0] = 1;
        if (tick == 12) for (int i = 0; i < 8192; i++) deep[i] = deep[0]"""
    limits = {"requirements.target.cycles.p50": 900, "requirements.target.cycles.max": 900}
    overrides = {"run.duration_s": 0.2, "run.settle_s": 0, "requirements.target.stack_bytes": 1500, **limits}
    with running("m4f", counting_law(tmp_path, step=step), tmp_path) as spec:
        run = coldloop.run(mode="offline", out=tmp_path / "run", controller=spec, overrides=overrides)
        longer = coldloop.run(mode="offline", out=tmp_path / "longer", controller=spec, overrides={"run.duration_s": 1})
    assert run["target_cycles"][5] - run["target_cycles"][4] == pytest.approx(1000, abs=30)
    assert run["target_stack_bytes"][6] < 500 < 2000 < run["target_stack_bytes"][7] < 2500
    verdicts = {verdict["path"]: verdict["met"] for verdict in run.summary["requirements"]}
    assert [verdicts[f"target.{path}"] for path in ("cycles.p50", "cycles.max", "stack_bytes")] == [True, False, False]
    assert longer["target_stack_bytes"][6] < 500
    assert "stack overflowed" in longer.summary["reason"]


def test_a_hard_fault_is_named(compiled, tmp_path):
    with running("m4f", counting_law(tmp_path, step="if (tick == 3) __builtin_trap()"), tmp_path) as spec:
        summary = coldloop.run(mode="offline", out=tmp_path / "run", controller=spec).summary
    assert re.search("at 0.06 s the board restarted.*hard fault", summary["reason"])


def test_our_part_takes_under_6_kb_of_flash_and_1_kb_of_ram(tmp_path):
    """With the C library's and the compiler's routines that it calls, such as the arithmetic of doubles."""
    emulator("m4f")
    others = [f"--defsym=coldloop_{name}=1" for name in ("start", "step", "port_read", "port_write", "port_cycles")]
    ours = [f"-u,coldloop_serial_{name}" for name in ("poll", "describe_counter", "watch_stack")]
    link = ",".join(("-Wl", "--gc-sections", "-e,coldloop_serial_poll", *others, *ours))
    build = ["arm-none-eabi-gcc", *M4F, "-O2", "-nostartfiles", "--specs=nano.specs", link, "-o", tmp_path / "ours"]
    subprocess.run([*build, INCLUDE / "coldloop_serial.c"], check=True)
    text, data, bss = map(int, subprocess.check_output(["arm-none-eabi-size", tmp_path / "ours"]).split()[6:9])
    assert 2000 < text + data < 6000
    assert 700 < data + bss < 1000
    symbols = subprocess.check_output(["arm-none-eabi-nm", tmp_path / "ours"], text=True)
    assert "alloc" not in symbols


def test_the_sketch_on_an_uno_passes_the_motors_scenario_and_is_within_a_word_of_the_host(processes, tmp_path):
    narrow = {"plant.sensors.speed.low": 1e9, "plant.sensors.speed.high": 1e9 + 1, "reference.speed.unit": "rad/s"}
    narrow["reference.speed.points"] = [[0, 1e9]]
    with running("uno", MOTOR_PI.parent, tmp_path) as spec:
        output = processes.run("run", MOTOR, "--mode", "lockstep", "--controller", spec, "--out", "run", "--no-page")
        with pytest.raises(coldloop.InputError, match="4 bytes, which cannot hold speed"):
            coldloop.run(MOTOR, mode="offline", out=tmp_path / "no", controller=spec, overrides=narrow)
    assert "PASSED" in output
    assert "emulated cycles" in output
    assert 50 < summary_in(tmp_path / "run")["target"]["stack_bytes"] < 500
    replay = ("replay", "run", "--model", MOTOR.with_suffix(".py"), "--controller", library_of(MOTOR_PI, tmp_path))
    assert "SAME" in processes.run(*replay, "--tolerance", "1")


def test_missing_packages_are_named(tmp_path):
    command = [sys.executable, ROOT / "scripts/emulate.py", "m4f", "run"]
    done = subprocess.run(command, env={"PATH": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 2
    assert "apt install make gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm" in done.stderr
