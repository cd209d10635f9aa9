"""Users' own controllers and plants."""

import re
import shutil
import subprocess
import sys

import fmpy
import numpy as np
import pytest

import coldloop
from tests.support import COLDLOOP, PATIENCE_S, ROOT, assert_same_columns, free_address, job_of, summary_in, wait_until
from tests.user_models import library_from

PI, MOTOR = ROOT / "examples/pi", ROOT / "examples/dc_motor"
WORDS = ("air_cmd_kg_s_word", "fuel_cmd_kg_s_word", "spark_cmd_deg_word")
ENGINE_WORDS = re.compile(r"engine|\bafr\b|exhaust|catalyst|tailpipe|\bfuel|spark|phi_|dsmc|cold start", re.IGNORECASE)


def run_motor(out, mode="offline", controller=MOTOR / "speed_pi.py", **overrides):
    return coldloop.run(MOTOR / "motor.toml", mode=mode, out=out, controller=controller, overrides=overrides)


@pytest.fixture(scope="module", params=[2, 3], ids=["fmi2", "fmi3"])
def fmu(request, tmp_path_factory):
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    path = tmp_path_factory.mktemp("fmu") / "motor.fmu"
    subprocess.run([sys.executable, MOTOR / "build_fmu.py", path, str(request.param)], check=True)
    return path


def test_the_pi_controller_gives_the_same_words_in_python_as_a_library_and_as_an_ecu_in_c(processes, tmp_path):
    overrides = {"controller.settings.air_kp": 0.0005, "network.loss": 0.01}
    python, library = (
        coldloop.run(mode="lockstep", out=tmp_path / name, controller=controller, overrides=overrides)
        for name, controller in (("python", PI / "pi.py"), ("library", library_from(PI / "pi.c", tmp_path)))
    )
    assert_same_columns(python, library)
    assert python.summary["tracking"]["speed"]["mean_abs_error"] < 0.2
    assert "command words agree" in processes.run("replay", "library", "--controller", PI / "pi.py")

    if subprocess.run(["make", "-C", ROOT / "examples/c_ecu", f"OUT={tmp_path}/ecu"], capture_output=True).returncode:
        assert subprocess.run(["pkg-config", "libzmq", "msgpack", "zlib"]).returncode, "the C ECU does not build"
        pytest.skip("the C ECU needs the headers of libzmq, msgpack-c and zlib")
    address, settings = (
        free_address(),
        [word for item in overrides.items() for word in ("--set", "{}={}".format(*item))],
    )
    processes.start("plant", "--bind", address, "--mode", "lockstep", "--wait-for-monitor", *settings)
    monitor = processes.start("monitor", "--plant", address, "--out", "standalone")
    subprocess.run([tmp_path / "ecu", address], check=True, timeout=PATIENCE_S)
    processes.finish(monitor)
    standalone = coldloop.load(tmp_path / "standalone")
    for name in WORDS:
        np.testing.assert_array_equal(standalone[name], python[name])


@pytest.mark.parametrize(
    ("mode", "failure", "cause"),
    [
        (
            "lockstep",
            "return 1 / 0",
            "at 1 s the controller raised ZeroDivisionError: division by zero (law.py, line 6)",
        ),
        ("offline", "raise SystemExit", "SystemExit"),
        ("lockstep", "return float('nan')", "at 1 s the controller gave a non-finite command"),
        ("offline", "return 1, 2", "a number for each of voltage"),
        ("offline", "return None", "a number for each of voltage"),
    ],
)
def test_a_failing_python_controller_ends_the_run_with_its_cause(compiled, tmp_path, mode, failure, cause):
    source = "class Controller:\n def __init__(self, setup): pass\n def step(self, t, y, r):\n"
    source += f"  if t < 1:\n   return 1\n  {failure}"
    (tmp_path / "law.py").write_text(source)
    run = run_motor(tmp_path / "run", mode, tmp_path / "law.py")
    assert (run.summary["status"], len(run["tick"])) == ("aborted", 101)
    assert cause in run.summary["reason"]


CRASHING = """#include "coldloop.h"
int32_t coldloop_start(const coldloop_setup *setup) { return !setup; }
int32_t coldloop_step(int64_t tick, const double *y, const double *r, double *u) {
    u[0] = 0 * y[0] * r[0];
    return tick < 100 ? 0 : FAILURE;
}
"""


@pytest.mark.parametrize(
    ("failure", "cause"), [("*(volatile int *)(tick - 92)", "Segmentation fault"), ("42", "fault code 42")]
)
@pytest.mark.parametrize("alone", [False, True], ids=["run", "ecu"])
def test_a_failing_library_ends_the_run_with_its_cause_and_the_recording_whole(
    processes, tmp_path, failure, cause, alone
):
    (tmp_path / "law.c").write_text(CRASHING.replace("FAILURE", failure))
    library, address = library_from(tmp_path / "law.c", tmp_path), free_address()
    if alone:
        processes.start("plant", MOTOR / "motor.toml", "--bind", address, "--mode", "lockstep", "--wait-for-monitor")
        ecu = processes.start("ecu", "--plant", address, "--controller", library)
        processes.run("monitor", "--plant", address, "--out", "run", status=3)
        assert cause in processes.finish(ecu, status=3)
    else:
        processes.run(
            "run", MOTOR / "motor.toml", "--mode", "offline", "--controller", library, "--out", "run", status=3
        )
    summary = summary_in(tmp_path / "run")
    assert cause in summary["reason"]
    assert summary["ticks"]["recorded"] == 101


def test_numba_objects_give_the_same_run_as_python_ones(tmp_path):
    (tmp_path / "law.py").write_text(
        "from numba.experimental import jitclass\n"
        "class Law:\n gain: float\n def __init__(self, gain):\n  self.gain = gain\n"
        " def step(self, t, y, r):\n  return self.gain * (r.speed - y.speed)\n"
        "def plain(setup): return Law(0.2)\n"
        "Compiled = jitclass(Law)\n"
        "def compiled(setup): return Compiled(0.2)\n"
    )
    plain = run_motor(tmp_path / "a", controller=f"{tmp_path}/law.py:plain")
    fast = run_motor(
        tmp_path / "b", controller=f"{tmp_path}/law.py:compiled", **{"plant.model": f"{MOTOR}/motor.py:Compiled"}
    )
    assert_same_columns(plain, fast)
    assert plain["speed"][-1] > 150


def test_an_fmu_in_lockstep_agrees_with_fmpys_own_simulation(compiled, fmu, tmp_path):
    run = run_motor(
        tmp_path, "lockstep", **{"plant.model": fmu, "faults.brake.enabled": False, "plant.parameters.inertia": 7e-4}
    )
    volts = np.concatenate(([0], np.repeat(run["voltage"], 10)))
    # FMPy interpolates its inputs, so each is given at both ends of its own step.
    times_s = np.arange(len(volts)) * 0.001
    inputs = np.rec.fromarrays(
        (np.column_stack((times_s - 4e-4, times_s + 4e-4)).ravel(), np.repeat(volts, 2)), names="time,voltage"
    )
    theirs = fmpy.simulate_fmu(
        str(fmu), stop_time=7.99, output_interval=0.001, input=inputs, start_values={"inertia": 7e-4}
    )
    for name in ("speed", "current"):
        np.testing.assert_allclose(run[name], theirs[name][::10], rtol=1e-9, atol=1e-9)
    assert run["speed"][-1] == pytest.approx(261.8, abs=0.1)


def test_an_fmu_runs_in_real_time_with_faults_and_replays_with_no_engine_words_in_sight(
    processes, fmu, browser, tmp_path
):
    options = ("--controller", MOTOR / "speed_pi.py", "--set", f"plant.model={fmu}", "--set", "network.loss=0.05")
    timing = ("--set", "run.duration_s=600", "--set", "faults.brake.start_s=1.5", "--set", "requirements.gentle.max=99")
    timing += ("--set", "requirements.gentle.min=-99", "--set", "requirements.tracking.speed.mean_abs_error=99")
    run = processes.start("run", MOTOR / "motor.toml", *options, *timing, "--out", "run")
    processes.await_output(run, "Live page")
    assert browser.open((tmp_path / "run/live.url").read_text()).charts() == 6
    wait_until(lambda: len(coldloop.load(tmp_path / "run")["tick"]) >= 400)
    shown = [browser.text()]
    run.terminate()
    shown.append(processes.finish(run, status=3))
    recording = coldloop.load(tmp_path / "run")
    assert recording.summary["ticks"]["unrecorded"] == []
    assert np.median(recording["current"][300:400]) == pytest.approx(1.3, abs=0.2)
    assert "with --model" in processes.run("replay", "run", status=2)
    assert "command words agree" in processes.run("replay", "run", "--model", fmu, *options[:2])

    browser.open((tmp_path / "run/report.html").as_uri()).charts()
    shown += [browser.text(), (tmp_path / "run/summary.json").read_text(encoding="utf-8"), " ".join(recording)]
    shown.append(processes.run("bench", MOTOR / "motor.toml", *options, "--seconds", "0.2", "--peers", "none"))
    assert not ENGINE_WORDS.findall(" ".join(shown).replace(str(fmu), ""))


def test_a_plant_that_raises_or_diverges_ends_the_run_with_its_cause(tmp_path):
    assert (
        "ZeroDivisionError"
        in run_motor(tmp_path / "a", **{"faults.brake.parameter": "inertia", "faults.brake.value": 0}).summary["reason"]
    )
    assert re.search(
        "speed is (nan|-?inf)", run_motor(tmp_path / "b", **{"plant.parameters.inertia": 1e-12}).summary["reason"]
    )


@pytest.mark.parametrize(
    ("overrides", "controller", "message"),
    [
        ({}, None, "Give yours with controller="),
        ({}, "none.py", "there is no such file"),
        ({}, MOTOR / "motor.c", "FILE.so"),
        ({}, f"{MOTOR}/speed_pi.py:Controler", "Did you mean 'Controller'"),
        ({"plant.outputs.curent": {}}, MOTOR / "speed_pi.py", "has no 'curent'. Did you mean 'current'"),
        ({"plant.outputs.tick": {}}, MOTOR / "speed_pi.py", "'tick' is taken"),
        ({"plant.sensors.speed.high": -600}, MOTOR / "speed_pi.py", "low must be less than high"),
        ({"plant.phi.air": 1}, MOTOR / "speed_pi.py", "unknown key"),
        ({"plant.model": MOTOR / "motor.toml"}, MOTOR / "speed_pi.py", "FILE.fmu"),
    ],
)
def test_a_mistake_in_ones_own_parts_is_explained(tmp_path, overrides, controller, message):
    with pytest.raises(coldloop.InputError) as error:
        run_motor(tmp_path, controller=controller, **overrides)
    assert message in str(error.value)


def test_the_handshake_names_no_code():
    assert "motor" not in job_of(path=MOTOR / "motor.toml").plan.setup.model_dump_json()


def test_the_tutorial_works_in_an_empty_folder(compiled, tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), re.DOTALL)
    script = f'set -e\ncoldloop() {{ "{COLDLOOP[0]}" -m coldloop "$@"; }}\n{"".join(blocks)}'
    done = subprocess.run(["bash", "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=3 * PATIENCE_S)
    assert done.returncode == 0, done.stdout + done.stderr
    assert [done.stdout.count(word) for word in ("PASSED  tank", "SAME", " OF 12 PASSED")] == [2, 1, 1]


def test_a_controller_that_the_plant_refuses_ends_the_run_at_once(compiled, tmp_path):
    source = "class Controller:\n diagnostics = ['speed']\n def __init__(self, setup): pass\n def step(self, *_): pass"
    (tmp_path / "law.py").write_text(source)
    with pytest.raises(coldloop.RunAborted, match="has a column's name"):
        run_motor(tmp_path / "run", "lockstep", tmp_path / "law.py", **{"link.timeout_s": 1})
