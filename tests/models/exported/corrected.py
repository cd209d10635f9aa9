"""Models whose results have been corrected. Each has a recording of its name in tests/samples/ed8cae6."""

from tests.fmus import build_description, compile_library, tank_fmu, with_units
from tests.user_models import write

STATIC_RT_MODEL = """
typedef struct tag_RTM_m_T RT_MODEL_m_T;
struct tag_RTM_m_T { const char *errorStatus; struct { double stepSize0; unsigned char stopRequestedFlag; } Timing; };
typedef struct { double clock; } ExtY_m_T;
typedef struct { double fail_at, stop_at; } P_m_T;
ExtY_m_T m_Y;
P_m_T m_P = {9, 9};
static RT_MODEL_m_T m_M_;
RT_MODEL_m_T *const m_M = &m_M_;
void m_initialize(void) { m_M->Timing.stepSize0 = 0.001; }
void m_step(void) {
    m_Y.clock += m_M->Timing.stepSize0;
    if (m_Y.clock > m_P.fail_at) m_M->errorStatus = "Overrun";
    if (m_Y.clock > m_P.stop_at) m_M->Timing.stopRequestedFlag = 1;
}
"""
_START = "[run]\nduration_s = 0.4\nsettle_s = 0\n[plant]\nstep_s = 0.01\n"
_HEAT = _START + 'model = "tank.fmu"\nparameters.heat = 2\nsensors.heat_out = {{ unit = "{}", low = 0, high = 2000 }}\n'


def static_rt_model(folder, flags=("-g",)):
    """A clock of 1 ms a step. Like the others, it returns the model's path and its scenario."""
    model = compile_library(folder / "m.so", write(folder / "m.c", STATIC_RT_MODEL), *flags)
    return model, _START + 'model = "m.so"\nsensors.clock = { low = 0, high = 1 }\n'


def metric_horsepower(folder):
    edit = with_units("hp", {"hp": 'kg="1" m="2" s="-3" factor="735.5"'})
    return tank_fmu(folder / "tank.fmu", edit=edit), _HEAT.format("W")


def degrees_per_minute(folder):
    return tank_fmu(folder / "tank.fmu", edit=with_units("deg/min", {})), _HEAT.format("rpm")


def build_configuration(folder):
    """Its first level is 0.2 only as it is built for Linux."""
    builds = build_description(("x86_64-windows", "FIRST_LEVEL=1"), ("", "FIRST_LEVEL=0.2"))
    model = tank_fmu(folder / "tank.fmu", 3, form="sources", builds=builds)
    return model, _START + 'model = "tank.fmu"\nsensors.level = { high = 2 }\n'
