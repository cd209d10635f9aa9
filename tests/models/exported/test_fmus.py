import math
import re
import zipfile

import fmpy
import numpy as np
import pytest

import coldloop
from coldloop._models.exported.settings import SolverOptions
from tests.fmus import LIVES, build_description, calls_in, compile_library, describe, tank_fmu
from tests.models.exported import corrected
from tests.support import ROOT, assert_same_columns, summary_in, wait_until
from tests.user_models import rows_in, write

INTERFACES = ("co-simulation", "model-exchange")
every_form = pytest.mark.parametrize(("version", "interface"), [(v, i) for v in (2, 3) for i in INTERFACES])
ALONE = """
[run]
duration_s = 2
settle_s = 0
[plant]
model = "tank.fmu"
step_s = 0.005
sensors.level = { high = 2 }
parameters.pump = 1
"""
LOOP = """
[run]
duration_s = 2
settle_s = 1
[plant]
model = "tank.fmu"
step_s = 0.005
sensors.level = { unit = "cm", low = 0, high = 200 }
actuators.pump = {}
[reference.level]
points = [[0, 100]]
[controller]
inputs = { error = "level_error" }
outputs = { pump = "command" }
settings = { pi.Kp = 8, "pi.Ki" = 6 }
[requirements]
tracking.level.mean_abs_error = 3
"""


def both(interface):
    return {"plant.interface": interface, "controller.interface": interface}


@every_form
def test_a_plant_with_events_and_no_actuator_agrees_with_fmpy(simulate, tmp_path, version, interface):
    path = tank_fmu(tmp_path / "tank.fmu", version)
    extra = "outputs = { dumps = {}, beats = {} }\nparameters.brim = 0.7\n"
    run = simulate(ALONE + extra, **{"plant.interface": interface}).data
    theirs = fmpy.simulate_fmu(
        str(path),
        validate=False,
        stop_time=1.98,
        output_interval=0.005,
        record_events=False,
        fmi_type=interface.title().replace("-", ""),
        start_values={"pump": 1, "brim": 0.7, "sum": 1},
        relative_tolerance=1e-9,
    )[::4]
    np.testing.assert_allclose(run["level"], theirs["level"], atol=1e-6)
    assert run["dumps"].tolist() == theirs["dumps"].tolist()
    assert (run["dumps"][-1], run["beats"].tolist()) == (2, (np.arange(100) * 2 // 25).tolist())
    if interface == "model-exchange":
        first_dump_s = 2 * math.log(1.8 / 1.3)
        assert run["level"][50] == pytest.approx(2 - 2 * math.exp((first_dump_s - 1) / 2), abs=1e-8)


def test_a_stiff_model_and_an_hour_long_tick_are_integrated(simulate, tmp_path):
    tank_fmu(tmp_path / "tank.fmu", solver=None)
    stiff = simulate(ALONE, **{"plant.parameters.outlet.drain": 1e7, "run.duration_s": 0.2}).data
    assert stiff["level"][1:] == pytest.approx(1e-7, rel=1e-3)
    hours = {"run.tick_s": 3600, "run.duration_s": 7200, "plant.step_s": 900, "plant.parameters.outlet.drain": 1e-3}
    slow = simulate(ALONE, **hours, **{"plant.parameters.pump": 1e-3}).data
    assert slow["level"][1] == pytest.approx(1 - 0.8 * math.exp(-3.6), rel=1e-6)


@pytest.mark.parametrize(
    ("version", "trouble", "call"),
    [(2, "bad_slope", 1), (2, "bad_slope", 17), (3, "bad_slope", 17), (2, "bad_indicator", 5)],
)
def test_a_discarded_step_is_tried_again_and_the_fmu_is_never_given_nan(simulate, tmp_path, version, trouble, call):
    tank_fmu(tmp_path / "tank.fmu", version, solver=None)
    run = simulate(ALONE, **{f"plant.parameters.{trouble}": call, "run.duration_s": 0.1})
    assert run.ending.completed, run.ending.reason
    assert run.data["level"] == pytest.approx(2 - 1.8 * np.exp(-run.data["time_s"] / 2), abs=1e-9)


@pytest.mark.parametrize(
    ("trouble", "reason"), [("bad_slope", "the solver failed at 0.0"), ("bad_indicator", "Indicators returned Discard")]
)
def test_an_fmu_that_discards_every_step_ends_the_run(simulate, tmp_path, trouble, reason):
    tank_fmu(tmp_path / "tank.fmu", solver=None)
    ending = simulate(ALONE, **{f"plant.parameters.{trouble}": -20}).ending
    assert not ending.completed
    assert reason in ending.reason


@every_form
def test_one_fmu_closes_the_loop_on_itself_alike_in_two_modes_and_replays(
    processes, tmp_path, scratch, trace, version, interface
):
    tank_fmu(tmp_path / "tank.fmu", version)
    faults = (
        '[network]\nloss = 0.1\n[faults.leak]\nkind = "step"\nparameter = "outlet.drain"\nvalue = 0.7\nstart_s = 0.5\n'
    )
    text = LOOP.replace("[plant]", f'[plant]\ninterface = "{interface}"').replace(
        "[controller]", f'[controller]\ninterface = "{interface}"'
    )
    options = {"scenario": write(tmp_path / "loop.toml", text + faults), "controller": tmp_path / "tank.fmu"}
    runs = []
    for mode in ("offline", "lockstep"):
        trace.write_text("")
        runs.append(coldloop.run(**options, mode=mode, out=tmp_path / mode))
        for side in ("plant", "controller"):
            assert re.fullmatch(LIVES[interface] + "TF", calls_in(trace, side))
    assert_same_columns(*runs)
    assert (runs[0].summary["status"], runs[0].units["level"], runs[0]["pi_Kp"][0]) == ("passed", "cm", 8)
    assert runs[0]["level"][0] == pytest.approx(20)
    assert runs[0]["pump"][-5:][np.isfinite(runs[0]["pump"][-5:])][-1] == pytest.approx(0.7, abs=0.06)
    # Its clock has gone on through the ticks that were lost.
    assert np.nanmax(runs[0]["controller_beats"]) in (7, 8)
    assert "SAME" in processes.run("replay", "lockstep", "--model", "tank.fmu", "--controller", "tank.fmu")
    assert list(scratch.iterdir()) == []


def test_in_real_time_it_is_tuned_and_interrupted_in_the_standards_order(processes, tmp_path, scratch, trace):
    tank_fmu(tmp_path / "tank.fmu", 3)
    write(tmp_path / "loop.toml", LOOP)
    settings = ("run.duration_s=600", "plant.parameters.warn_at=0", "controller.interface=me")
    run = processes.start(
        "run", "loop.toml", "--controller", "tank.fmu", "--out", "run", *(f"--set={s}" for s in settings)
    )
    processes.await_output(run, "0 of 30000 ticks")
    tick = coldloop.tune(tmp_path / "run", {"controller.settings.pi.Kp": 0})
    wait_until(lambda: len(coldloop.load(tmp_path / "run")["tick"]) > tick + 5)
    run.terminate()
    assert "interrupted" in processes.finish(run, status=3)
    assert re.fullmatch(LIVES["co-simulation"] + "TF", calls_in(trace, "plant"))
    assert re.fullmatch(LIVES["model-exchange"] + "TF", calls_in(trace, "controller"))
    recording = coldloop.load(tmp_path / "run")
    assert recording["pi_Kp"][tick - 1 : tick + 1].tolist() == [8, 0]
    assert "The float sticks" in (tmp_path / "run/plant-fmu.log").read_text()
    assert "SAME" in processes.run("replay", "run", "--model", "tank.fmu", "--controller", "tank.fmu")
    assert list(scratch.iterdir()) == []


@every_form
@pytest.mark.parametrize(("status", "end"), [(3, "F"), (4, ""), (5, "")], ids=["error", "fatal", "crash"])
def test_after_a_failure_only_what_the_standard_allows_is_called(
    simulate, tmp_path, scratch, trace, version, interface, status, end
):
    tank_fmu(tmp_path / "tank.fmu", version)
    failure = {"plant.parameters.fail_at": 0.1, "plant.parameters.fail_with": status}
    ending = simulate(LOOP, "tank.fmu", **failure, **both(interface)).ending
    assert not ending.completed
    assert ("by signal 9" if status == 5 else "The pipe has burst, in a tank of 50 litres") in ending.reason
    assert re.fullmatch(LIVES[interface] + end, calls_in(trace, "plant"))
    assert re.fullmatch(LIVES[interface] + "TF" * (status != 5), calls_in(trace, "controller"))
    assert list(scratch.iterdir()) == []


def test_a_failure_to_initialise_frees_it_and_gives_its_own_words(simulate, tmp_path, scratch, trace):
    tank_fmu(tmp_path / "tank.fmu")
    with pytest.raises(coldloop.InputError, match="fmi2EnterInitializationMode returned Error: The pipe has burst"):
        simulate(ALONE, **{"plant.parameters.fail_at": 0})
    assert re.fullmatch(r"IS+\(F", calls_in(trace, "plant"))
    assert list(scratch.iterdir()) == []


@pytest.mark.parametrize("mode", ["offline", "lockstep"])
def test_each_sides_messages_reach_the_run_folder_even_from_a_crash(compiled, tmp_path, mode):
    tank_fmu(tmp_path / "tank.fmu")
    options = {"scenario": write(tmp_path / "loop.toml", LOOP), "controller": tmp_path / "tank.fmu", "mode": mode}
    troubles = {"plant.parameters.fail_at": 0.3, "plant.parameters.fail_with": 5, "controller.settings.warn_at": 0.1}
    coldloop.run(**options, out=tmp_path / "run", overrides=troubles)
    assert re.fullmatch(
        r"0\.(08|1) s  Warning  \[tank\]  The float sticks, in a tank of 50 litres\n",
        (tmp_path / "run/controller-fmu.log").read_text(),
    )
    assert "Error  [tank]  The pipe has burst" in (tmp_path / "run/plant-fmu.log").read_text()
    coldloop.run(**options, out=tmp_path / "run", overwrite=True)
    assert list((tmp_path / "run").glob("*.log")) == []


@every_form
def test_a_plant_that_ends_itself_gives_its_last_values(simulate, tmp_path, trace, version, interface):
    tank_fmu(tmp_path / "tank.fmu", version)
    run = simulate(ALONE + "outputs.beats = {}", **{"plant.parameters.end_at": 0.75, "plant.interface": interface})
    assert (run.ending.completed, run.ending.ticks, run.data["beats"][-2:].tolist()) == (True, 39, [2, 3])
    assert "at 0.75 s" in run.ending.reason
    assert re.fullmatch(LIVES[interface] + "TF", calls_in(trace, "plant"))


@pytest.mark.parametrize("mode", ["offline", "lockstep", "realtime"])
def test_an_early_end_passes_only_what_the_shorter_run_could_check(processes, tmp_path, mode):
    tank_fmu(tmp_path / "tank.fmu", 3)
    limits = '[requirements]\nfinal.level.min = 0.5\nfull = { signal = "level", max = 1 }\n'
    write(tmp_path / "alone.toml", ALONE + "parameters.end_at = 0.5\n" + limits)
    output = processes.run("run", "alone.toml", "--mode", mode, "--out", "run")
    assert "ended its simulation at 0.5 s of its own time, so the figures are of 26 of the 100 planned ticks" in output
    assert "SAME" in processes.run("replay", "run", "--model", "tank.fmu")
    if mode == "offline":
        for unmet in ("requirements.full.end_s=1", "requirements.full.start_s=1", "requirements.ticks.recorded=100"):
            processes.run("run", "alone.toml", "--mode", mode, "--set", unmet, status=1)
        write(tmp_path / "sweep.toml", 'scenario = "alone.toml"\ngrid.plant.parameters.end_at = [0.5, 0.6, 9]')
        assert "sweep.toml, but in 2 a model ended early\n" in processes.run("sweep", "sweep.toml", status=1)


def test_a_controller_that_ends_itself_holds_its_commands_and_the_verdict_says_so(cli, tmp_path):
    tank_fmu(tmp_path / "tank.fmu")
    write(tmp_path / "loop.toml", LOOP)
    ends = ("--set", "controller.settings.end_at=1.5")
    cli("run", "loop.toml", "--controller", "tank.fmu", "--mode", "offline", "--out", "run", *ends)
    assert "held its commands from 1.48 s" in summary_in(tmp_path / "run")["reason"]
    assert len(set(coldloop.load(tmp_path / "run")["pump"][74:])) == 1


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    ("experiment", "overrides", "expected"),
    [
        ("", {}, (0, 2, -1)),
        ('startTime="10" stopTime="50" tolerance="1e-3"', {}, (10, 50, 1e-3)),
        ('stopTime="1"', {}, (0, 2, -1)),
        ('startTime="10" tolerance="1e-3"', {"start_s": 0, "stop_s": 7, "tolerance": 1e-5}, (0, 7, 1e-5)),
    ],
)
def test_times_and_tolerance_are_the_fmus_own_where_they_fit(
    simulate, tmp_path, version, experiment, overrides, expected
):
    tank_fmu(tmp_path / "tank.fmu", version, experiment=experiment)
    text = ALONE + 'outputs = { start = {}, stop = {}, tolerance = {}, clock.variable = "time" }'
    run = simulate(text, **{f"plant.{key}": value for key, value in overrides.items()}).data
    assert (run["start"][0], run["stop"][0], run["tolerance"][0]) == pytest.approx(expected)
    assert run["clock"] == pytest.approx(run["time_s"] + expected[0])


@pytest.mark.parametrize(
    ("version", "solver", "experiment"), [(2, "", 'stepSize="0.01"'), (3, 'fixedInternalStepSize="0.01"', "")]
)
def test_a_fixed_step_must_fit_and_then_keeps_the_fmus_clock_true(simulate, tmp_path, version, solver, experiment):
    tank_fmu(tmp_path / "tank.fmu", version, solver, experiment)
    text = ALONE + 'parameters.own_step = 0.01\noutputs.clock.variable = "time"'
    with pytest.raises(coldloop.InputError, match=r"plant.step_s: tank.fmu has a fixed step of 0.01 s.*Set it to 0.01"):
        simulate(text)
    run = simulate(text, **{"plant.step_s": 0.02}).data
    assert run["clock"] == pytest.approx(run["time_s"])
    with pytest.raises(coldloop.InputError, match=r"run.tick_s: tank.fmu has a fixed step"):
        simulate(LOOP, "tank.fmu", **{"run.tick_s": 0.025, "plant.interface": "model-exchange"})


def test_a_fixed_step_that_is_not_declared_is_found_from_the_fmus_clock(simulate, tmp_path):
    tank_fmu(tmp_path / "tank.fmu")
    ending = simulate(ALONE, **{"plant.parameters.own_step": 0.05}).ending
    assert not ending.completed
    assert "a fixed step of 0.05 s" in ending.reason


@pytest.mark.parametrize("version", [2, 3])
def test_sources_are_built_once(simulate, tmp_path, monkeypatch, version):
    tank_fmu(tmp_path / "tank.fmu", version)
    expected = simulate(ALONE).data
    monkeypatch.setattr("coldloop._models.fmu.archive.cache_home", lambda: tmp_path / "cache")
    tank_fmu(tmp_path / "tank.fmu", version, form="sources")
    with monkeypatch.context() as bare, pytest.raises(coldloop.InputError, match=r"compiler cc.*apt install"):
        bare.setenv("PATH", "")
        simulate(ALONE)
    assert_same_columns(simulate(ALONE).data, expected)
    monkeypatch.setenv("PATH", "")
    assert_same_columns(simulate(ALONE).data, expected)


def unlisted(text):
    return re.sub("<SourceFiles>.*?</SourceFiles>", "", text)


@pytest.mark.parametrize(
    ("version", "edit", "platforms"),
    [(3, str, ("x86_64-windows", "", fmpy.platform_tuple)), (2, unlisted, ("",))],
    ids=["Windows first", "FMI 2.0.4"],
)
def test_the_build_configuration_for_this_host_is_built(simulate, tmp_path, version, edit, platforms):
    levels = ["broken"] * (len(platforms) - 1) + ["1.5"]
    builds = build_description(*((own, f"FIRST_LEVEL={level}") for own, level in zip(platforms, levels, strict=True)))
    tank_fmu(tmp_path / "tank.fmu", version, form="sources", edit=edit, builds=builds)
    assert simulate(ALONE).data["level"][0] == 1.5


def test_only_an_fmu_that_is_built_otherwise_than_in_older_recordings_says_so(tmp_path):
    def corrections(version, builds):
        path = tank_fmu(tmp_path / "tank.fmu", version, form="sources", builds=builds)
        return describe(str(path), SolverOptions()).corrections

    assert describe(str(corrected.build_configuration(tmp_path)[0]), SolverOptions()).corrections == {
        "build-configuration"
    }
    assert corrections(2, build_description(("", "A=1"))) == {"build-configuration"}
    assert not corrections(3, build_description(("x86_64-windows", "A=1")))
    assert not corrections(2, "<broken")
    with pytest.raises(coldloop.InputError, match=r"buildDescription\.xml is not valid"):
        corrections(3, "<broken")


def test_a_recording_of_format_1_replays_from_time_0_and_with_its_units_as_they_were(cli, tmp_path):
    tank_fmu(tmp_path / "tank.fmu", experiment='startTime="10"')
    sample = ROOT / "tests/samples/format1/fmu.mcap"
    run = coldloop.load(sample)
    assert (run["clock"][0], run.units["water"], run["water"][2:4].tolist()) == (0, "degC", [300, 310])
    assert "SAME" in cli("replay", sample, "--model", "tank.fmu")


def with_file(path, name, data, claimed_size=None):
    with zipfile.ZipFile(path, "a") as fmu:
        fmu.writestr(name, data)
        fmu.filelist[-1].file_size = claimed_size or len(data)


def without_its_library(path):
    gone = compile_library(path.with_name("libgone.so"), write(path.with_name("gone.c"), "int gone;"))
    tank_fmu(path, linked=("-Wl,--no-as-needed", f"-L{gone.parent}", "-lgone"))


def for_another_processor(path):
    tank_fmu(path, form="win64")
    with_file(path, f"binaries/{fmpy.platform}/tank.so", b"\x7fELF\x01" + bytes(13) + b"\x28\0")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda p: tank_fmu(p, edit=lambda text: text.replace('"2.0"', '"1.0"')),
            "is for FMI 1.*Export it as FMI 2 or 3",
        ),
        (lambda p: tank_fmu(p, form="win64"), r"no binary for this host.*it has win64.*Export it for this host"),
        (for_another_processor, "no binary for this host"),
        (without_its_library, "needs the system library libgone.so.*LD_LIBRARY_PATH"),
        (lambda p: p.write_text("version https://git-lfs"), "is not a whole ZIP archive"),
        (lambda p: p.write_bytes(tank_fmu(p).read_bytes()[:3000]), "is not a whole ZIP archive"),
        (lambda p: with_file(p, "tank/modelDescription.xml", "x"), "Zip the folder's contents"),
        (lambda p: tank_fmu(p, edit=lambda text: text[:500]), "modelDescription.xml is not valid"),
        (lambda p: tank_fmu(p, edit=lambda text: text.replace('start="0.2"', 'start="0,2"')), "is not valid.*0,2"),
        (
            lambda p: with_file(tank_fmu(p), "resources/big", "0", 3 * 10**9),
            "3,000 MB when unpacked, over the limit of 2,000",
        ),
        (lambda p: tank_fmu(p, experiment='stepSize="nan"'), "is not valid.*step sizes"),
        (lambda p: with_file(tank_fmu(p), "../escaped", "0"), "lies outside it"),
        (
            lambda p: with_file(tank_fmu(p, form="sources"), "sources/math.h", "#error no"),
            "(?s)did not build.*#error no",
        ),
    ],
)
def test_an_fmu_that_cannot_run_is_refused_with_the_cause_and_the_remedy(simulate, tmp_path, scratch, make, message):
    make(tmp_path / "tank.fmu")
    with pytest.raises(coldloop.InputError, match=message):
        simulate(ALONE)
    assert list(scratch.iterdir()) == []


def test_a_sweep_varies_names_with_dots_and_brackets_on_both_sides(processes, tmp_path, scratch):
    tank_fmu(tmp_path / "tank.fmu", 3)
    write(tmp_path / "loop.toml", LOOP.replace("actuators.pump", 'outputs.y2.variable = "y[2]"\nactuators.pump'))
    grid = """
        controller.settings."pi.Kp" = [0.1, 8]
        "plant.parameters.gains[2]" = [5, 7]
        plant.parameters.label = ["=1+1", "b"]
        plant.parameters.u = [[1, 10, 1]]
    """
    write(tmp_path / "sweep.toml", f'scenario = "loop.toml"\ncontroller = "tank.fmu"\n[grid]\n{grid}')
    processes.run("sweep", "sweep.toml", "--out", "out", status=1)
    rows = rows_in(tmp_path / "out")
    assert [row["status"] for row in rows] == ["failed"] * 4 + ["passed"] * 4
    assert [float(row["final.y2"]) for row in rows] == [50, 50, 70, 70] * 2
    assert rows[0]["plant.parameters.label"] == "'=1+1"
    assert list(scratch.iterdir()) == []
