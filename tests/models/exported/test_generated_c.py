import subprocess

import numpy as np
import pytest

import coldloop
from coldloop._models.exported.settings import SolverOptions
from tests.fmus import compile_library, describe
from tests.models.exported.corrected import STATIC_RT_MODEL, static_rt_model
from tests.support import assert_same_columns, wait_until
from tests.user_models import rows_in, tank, write

TYPES = """
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
typedef unsigned char boolean_T;
typedef enum { OFF = -1, SLOW = 1, FAST = 4 } Mode;
typedef struct { int16_t level; double level_ref; boolean_T enable; Mode mode;
                 struct { float trim[2]; } bus; } ExtU_law_T;
typedef struct { int16_t pump; uint8_t count; float level, corner; unsigned bits : 3; } ExtY_law_T;
typedef struct P_law_T_ { double Kp; struct { int32_t top; } limits; float table[2][3]; uint8_t fail_at; } P_law_T;
typedef struct { double sum; uint8_t count; } DW_law_T;
typedef struct tag_RTM_law_T { const char *errorStatus; P_law_T *defaultParam;
                               DW_law_T *dwork; ExtU_law_T *inputs; ExtY_law_T *outputs; } RT_MODEL_law_T;
#define DEFAULTS {4, {900}, {{1, 2, 3}, {4, 5, 6}}, 0}
struct { double Ki; } calibration = {2};
static void law(const char **error, const P_law_T *p, DW_law_T *dw, const ExtU_law_T *u, ExtY_law_T *y) {
    double e = u->level_ref - u->level / 1000.0, pump = 100 * (p->Kp * e + calibration.Ki * dw->sum + u->bus.trim[1]);
    dw->sum += 0.02 * e;
    y->pump = (int16_t)(!u->enable || u->mode == OFF ? 0 : pump > p->limits.top ? p->limits.top : pump);
    y->count = ++dw->count, y->corner = p->table[1][0];
    if (dw->count == p->fail_at) *error = p->Kp ? "Overrun" : "Simulation finished";
}
static void bye(void) {
    FILE *trace = getenv("TANK_TRACE") ? fopen(getenv("TANK_TRACE"), "w") : NULL;
    if (trace) fclose(trace);
}
"""
GLOBAL = """
ExtU_law_T law_U; ExtY_law_T law_Y; DW_law_T law_DW; P_law_T law_P = DEFAULTS; RT_MODEL_law_T law_M_;
void law_initialize(void) { law_U = (ExtU_law_T){0}; }
void law_step(void) { law(&law_M_.errorStatus, &law_P, &law_DW, &law_U, &law_Y); }
void law_terminate(void) { bye(); }
"""
REUSABLE = """
P_law_T rtP_Left = DEFAULTS, rtP_Right;
void law_init(RT_MODEL_law_T *const m) { *m->inputs = (ExtU_law_T){0}; }
void law_step(RT_MODEL_law_T *const m) { law(&m->errorStatus, m->defaultParam, m->dwork, m->inputs, m->outputs); }
void law_terminate(RT_MODEL_law_T *const m) { (void)m, bye(); }
"""
BY_ARGUMENTS = """
P_law_T law_P = DEFAULTS;
void law_initialize(RT_MODEL_law_T *const m, ExtU_law_T *u, ExtY_law_T *y) { (void)m, (void)y, *u = (ExtU_law_T){0}; }
void law_step(RT_MODEL_law_T *const m, ExtU_law_T *u, ExtY_law_T *y) { law(&m->errorStatus, &law_P, m->dwork, u, y); }
void law_terminate(void) { bye(); }
"""
DRIVER = """
int main(void) {
    int level;
    law_initialize();
    law_P.Kp = 8, law_P.table[1][0] = 0.5, calibration.Ki = 3;
    law_U.enable = 1, law_U.mode = FAST, law_U.level_ref = 1, law_U.bus.trim[1] = 0.25;
    while (scanf("%d", &level) == 1) law_U.level = (int16_t)level, law_step(), printf("%d\\n", law_Y.pump);
}
"""
WIRING = """
[controller]
inputs = { level = { signal = "level", scale = 0.001 }, enable = true, mode.constant = "FAST", bus.trim = [0, 0.25] }
outputs.pump.scale = 0.01
settings = { Kp = 8, Ki = 3, "table[1][0]" = 0.5, limits.top = 900 }
"""
PLANT = """
#include <stdint.h>
typedef struct { double pump; } ExtU; typedef struct { int16_t level; } ExtY; typedef struct { double drain, first; } P;
ExtU rtU; ExtY rtY; P rtP = {0.5, 0.2}; static double level;
void tank_initialize(void) { level += rtP.first, rtY.level = (int16_t)(level * 4096 - 100); }
void tank_step(void) { level += 0.005 * (rtU.pump - rtP.drain * level), rtY.level = (int16_t)(level * 4096 - 100); }
"""


def library(folder, text, *flags):
    return compile_library(folder / "law.so", write(folder / "law.c", text), *(flags or ["-g"]))


@pytest.fixture
def scenario(tmp_path):
    return tank(tmp_path)[0].read_text() + WIRING


@pytest.mark.parametrize("flags", [["-g"], ["-gdwarf-4", "-O0"], ["-g", "-flto", "-gz"]], ids=" ".join)
@pytest.mark.parametrize("form", [GLOBAL, REUSABLE, BY_ARGUMENTS], ids=["global", "reusable", "by arguments"])
def test_each_form_gives_the_outputs_of_a_driver_in_c(simulate, scenario, tmp_path, trace, form, flags):
    library(tmp_path, TYPES + form, *flags)
    run = simulate(scenario, "law.so").data
    assert trace.exists()
    subprocess.run(["cc", write(tmp_path / "driver.c", TYPES + GLOBAL + DRIVER), "-o", tmp_path / "driver"], check=True)
    levels = " ".join(str(round(word / 65535 * 2000)) for word in run["level_word"])
    theirs = subprocess.run(tmp_path / "driver", input=levels, text=True, capture_output=True).stdout.split()
    assert np.round(run["pump"] * 100).tolist() == list(map(int, theirs))
    assert len(set(theirs)) > 20
    assert (run["controller_count"].tolist(), run["controller_corner"][0]) == (list(range(1, 101)), 0.5)


def test_lone_arguments_and_exported_globals_are_signals(simulate, tmp_path):
    scenario = tank(tmp_path)[0].read_text()
    lone = """
        double gain = 4;
        void law_initialize(double *law_U_level) { *law_U_level = 0; }
        void law_step(double law_U_level, float arg_level_ref, double *law_Y_pump) {
            *law_Y_pump = 0.5 + gain * (arg_level_ref - law_U_level);
        }
    """
    free = """
        double level_error, pump, gain = 1;
        void law_initialize(void) {}
        void law_output(void) { pump = 0.5 + gain * level_error; }
        void law_update(void) {}
    """
    expected = simulate(scenario, "law.py").data["pump"]
    for text in (lone, free):
        library(tmp_path, text)
        assert (
            simulate(scenario, "law.so", **{"controller.settings.gain": 4}).data["pump"].tolist() == expected.tolist()
        )


@pytest.mark.parametrize(("gain", "completed", "reason"), [(8, False, "error status: Overrun"), (0, True, "")])
def test_the_models_error_status_ends_the_run_unless_it_has_just_finished(
    simulate, scenario, tmp_path, gain, completed, reason
):
    library(tmp_path, TYPES + REUSABLE)
    run = simulate(scenario, "law.so", **{"controller.settings.fail_at": 5, "controller.settings.Kp": gain})
    assert (run.ending.completed, np.nanmax(run.data["controller_count"])) == (completed, 4 + completed)
    assert reason in run.ending.reason


def test_a_faster_sample_time_takes_several_steps_and_a_fixed_point_input_never_wraps(simulate, scenario, tmp_path):
    library(tmp_path, TYPES + GLOBAL)
    run = simulate(scenario, "law.so", **{"controller.model_step_s": 0.01, "controller.inputs.level.scale": 5e-6})
    assert run.data["controller_count"][:3].tolist() == [2, 4, 6]
    assert not run.data["pump"][:2].any()
    assert not any("sample time" in note for note in run.header.brief.notes)
    assert any("stepped every 0.02 s" in note for note in simulate(scenario, "law.so").header.brief.notes)


def test_a_step_size_that_the_initialiser_sets_is_kept_to(simulate, tmp_path):
    text = """
        typedef struct { struct { double stepSize0; } Timing; } RT_MODEL; typedef struct { double clock; } ExtY;
        RT_MODEL rtM_; ExtY rtY;
        void a_initialize(void) { rtM_.Timing.stepSize0 = 0.01; }
        void a_step(void) { rtY.clock += rtM_.Timing.stepSize0; }
    """
    library(tmp_path, text)
    scenario = '[run]\nduration_s = 1\n[plant]\nmodel = "law.so"\nsensors.clock = { low = 0, high = 9 }'
    with pytest.raises(coldloop.InputError, match=r"plant.step_s: law.so has a fixed step of 0.01 s"):
        simulate(scenario, **{"plant.model_step_s": 0.001})
    run = simulate(scenario, **{"plant.step_s": 0.02, "plant.tolerance": 0.1})
    assert run.data["clock"] == pytest.approx(run.data["time_s"])
    assert run.header.brief.notes == ("These keys do nothing for law.so, which is no FMU: plant.tolerance.",)


@pytest.mark.parametrize("flags", [["-O0"], ["-O2"], ["-flto", "-flto-partition=max"]], ids=" ".join)
def test_a_static_real_time_model_gives_its_step_size_error_status_and_stop_flag(simulate, tmp_path, flags):
    _, scenario = static_rt_model(tmp_path, ["-g", *flags])
    stopped = simulate(scenario, **{"plant.parameters.stop_at": 0.0995})
    assert stopped.data["clock"] == pytest.approx([0, 0.02, 0.04, 0.06, 0.08, 0.1])
    assert (stopped.ending.completed, stopped.header.brief.notes) == (True, ())
    failed = simulate(scenario, **{"plant.parameters.fail_at": 0.05}).ending
    assert not failed.completed
    assert "error status: Overrun" in failed.reason


def test_a_static_real_time_model_belongs_only_to_the_model_in_its_file(tmp_path):
    sources = write(tmp_path / "m.c", STATIC_RT_MODEL), write(tmp_path / "tank.c", PLANT)
    both = compile_library(tmp_path / "both.so", "-g", *sources)
    own, other = (describe(f"{both}:{name}", SolverOptions()) for name in ("m", "tank"))
    assert (own.timing.needs_its_step, own.corrections) == (False, {"static-rt-model"})
    assert (other.timing.needs_its_step, other.corrections) == (True, set())


def test_a_flattened_matrix_is_set_in_the_codes_own_order_and_rows_are_refused_with_that_order(simulate, tmp_path):
    text = """
        typedef struct { double A[6]; } P; typedef struct { double first_row; } ExtY;
        P rtP = {{0}}; ExtY rtY;
        void a_initialize(void) { rtY.first_row = 100 * rtP.A[0] + 10 * rtP.A[2] + rtP.A[4]; }
        void a_step(void) {}
    """
    library(tmp_path, text)
    scenario = '[run]\nduration_s = 0.1\n[plant]\nmodel = "law.so"\nsensors.first_row = { low = 0, high = 999 }'
    assert simulate(scenario, **{"plant.parameters.A": [1, 4, 2, 5, 3, 6]}).data["first_row"][0] == 123
    with pytest.raises(coldloop.InputError, match=r"A takes a list of 6 values.*List it column by column"):
        simulate(scenario, **{"plant.parameters.A": [[1, 2, 3], [4, 5, 6]]})


def test_a_crash_while_it_terminates_is_said(simulate, scenario, tmp_path, capsys):
    library(tmp_path, TYPES + GLOBAL.replace("bye();", "bye(), _Exit(7);"))
    assert simulate(scenario, "law.so").ending.completed
    assert "while it was being closed, your model ended its process with status 7" in capsys.readouterr().err


def test_one_library_is_both_sides_in_every_mode_and_in_a_sweep(processes, scenario, tmp_path):
    compile_library(tmp_path / "both.so", "-g", write(tmp_path / "a.c", TYPES + GLOBAL), write(tmp_path / "b.c", PLANT))
    assert "Name one as both.so:NAME, from law, tank" in processes.run("init", "both.so", status=2)
    text = scenario.replace('"tank.py"', '"both.so:tank"\nmodel_step_s = 0.005').replace(
        "high = 2 }", "high = 2, scale = 0.000244140625, offset = 0.0244140625 }"
    )
    write(tmp_path / "c.toml", text + '[faults.leak]\nkind = "step"\nparameter = "drain"\nvalue = 0.6\nstart_s = 1')
    runs = {
        mode: coldloop.run(tmp_path / "c.toml", controller=f"{tmp_path}/both.so:law", mode=mode, out=tmp_path / mode)
        for mode in ("offline", "lockstep", "realtime")
    }
    assert_same_columns(runs["offline"], runs["lockstep"])
    assert runs["offline"].summary["status"] == "passed"
    assert runs["offline"]["level"][0] == pytest.approx(0.2, abs=3e-4)
    assert runs["offline"]["pump"][-1] == pytest.approx(0.6, abs=0.03)
    assert "SAME" in processes.run("replay", "realtime", "--model", "both.so:tank", "--controller", "both.so:law")
    write(
        tmp_path / "sweep.toml",
        'scenario = "c.toml"\ncontroller = "both.so:law"\ngrid.plant.parameters.first = [0.2, 0.2, 0.2, 0.3]',
    )
    processes.run("sweep", "sweep.toml", "--out", "out", "--jobs", "1")
    errors = [float(row["tracking.level.mean_abs_error"]) for row in rows_in(tmp_path / "out")]
    assert errors[:3] == [runs["offline"].summary["tracking"]["level"]["mean_abs_error"]] * 3 != errors[1:]


def test_a_parameter_is_tuned_while_it_runs(processes, scenario, tmp_path):
    library(tmp_path, TYPES + REUSABLE)
    write(tmp_path / "c.toml", scenario)
    run = processes.start("run", "c.toml", "--controller", "law.so", "--out", "run", "--set", "run.duration_s=600")
    processes.await_output(run, "0 of 30000 ticks")
    assert "whole number" in processes.run("tune", "run", "limits.top=0.5", status=2)
    tick = coldloop.tune(tmp_path / "run", {"table[1][0]": 7})
    wait_until(lambda: np.isfinite(coldloop.load(tmp_path / "run")["pump"][tick:]).any())
    run.terminate()
    processes.finish(run, status=3)
    seen = coldloop.load(tmp_path / "run")["controller_corner"]
    assert (np.nanmax(seen[:tick]), np.nanmin(seen[tick:])) == (0.5, 7)


def test_init_lists_a_librarys_signals_and_its_parameters_values(cli, tmp_path):
    library(tmp_path, TYPES + REUSABLE)
    cli("init", "law.so")
    lines = (tmp_path / "law.toml").read_text().splitlines()
    assert {"# table = [[1, 2, 3], [4, 5, 6]]", '# "calibration.Ki" = 2', '# "limits.top" = 900'} <= set(lines)
    assert 'count = { type = "integer", low = 0, high = 255 }' in lines
    assert "step_s = 0.001  # GUESS: it must be the code's sample time" in lines
    cli("run", "law.toml", "--mode", "offline", "--set", "run.duration_s=0.2")


@pytest.mark.parametrize(
    ("text", "flags", "overrides", "message"),
    [
        (TYPES + GLOBAL, ["-g0"], {}, "no debug information.*Build it again with -g"),
        (TYPES + GLOBAL, ["-g1"], {}, "no debug information"),
        (TYPES + GLOBAL, ["-g", "-s"], {}, "do not strip it"),
        (TYPES + REUSABLE.replace(" = DEFAULTS", ""), [], {}, "lacks its parameters' values"),
        (TYPES + REUSABLE.replace("rtP_Right", "rtP_Right = {.Kp = 1}"), [], {}, "several sets of parameters"),
        (TYPES + GLOBAL.replace("law_initialize", "begin"), [], {}, "has no law_initialize"),
        (TYPES + GLOBAL.replace("law_step", "law_step0") + "void law_step1(void) {}", [], {}, "several rates"),
        (TYPES + GLOBAL.replace("law_step(void) {", "law_step(int tid) { (void)tid;"), [], {}, "several rates"),
        (PLANT + "void *tank(void) { return 0; }", [], {}, "allocates its own memory"),
        ("int other(void) { return 0; }", [], {}, "exports neither MODEL_step"),
        ("void a_init(void) {} void a_step(const double *a_U_x) { (void)a_U_x; }", [], {}, "Pass root-level I/O as"),
        (TYPES + GLOBAL + "void gone(void); void use(void) { gone(); }", [], {}, "lacks gone. Build it again"),
        (TYPES + GLOBAL.replace("P_law_T law_P", "const P_law_T law_P"), [], {}, "does not let Kp be set"),
        (TYPES + GLOBAL, [], {"controller.settings.fail_at": 256}, "fail_at must be from 0 to 255"),
        (TYPES + GLOBAL, [], {"controller.settings.table": [[1, 2], [3, 4], [5, 6]]}, "a list of 2 by 3 values"),
        (TYPES + GLOBAL, [], {"controller.outputs.pump.variable": "bits"}, "no signal can carry it"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_library_that_cannot_be_bound_is_refused_with_the_remedy(
    simulate, scenario, tmp_path, text, flags, overrides, message
):
    library(tmp_path, text, *flags)
    with pytest.raises(coldloop.InputError, match=message):
        simulate(scenario, "law.so", **overrides)
