"""The built-in plant: the cold-start engine under a fixed-step integrator."""

import ctypes
import math
from typing import Any

import numpy as np

from coldloop._base.arrays import Record, doubles, record
from coldloop._base.jit import address_of, kernel, view
from coldloop._engine import equations
from coldloop._engine.equations import Inputs, Parameters, State
from coldloop._engine.integrators import euler, runge_kutta
from coldloop._engine.signals import DETAILS, LOOPS, OUTPUTS, PARAMETERS, STALL_SPEED_RAD_S
from coldloop._models.block import Variable
from coldloop.plant_server.engine_settings import EngineSettings
from coldloop.plant_server.plan import Plan
from coldloop.plant_server.plant import Plant

MEMORY_FIELDS = (*State._fields, *Parameters._fields, "step_s", "euler")
_MEMORY, _INPUTS = np.dtype(doubles(*MEMORY_FIELDS)), np.dtype(doubles(*Inputs._fields))
_OBSERVED = len(OUTPUTS) + len(DETAILS)
_TUNABLES = tuple(Variable(name, low=low, high=high) for name, (low, high) in PARAMETERS.items())
_STALLED, _NOT_FINITE = 1, 2
_FAULTS = {
    _STALLED: f"the engine stalled (speed under {STALL_SPEED_RAD_S:g} rad/s)",
    _NOT_FINITE: "the engine's state is no longer finite; check the commands, or try a shorter plant.step_s",
}


def engine_plant(settings: EngineSettings, plan: Plan) -> Plant:
    """Build the engine from a scenario's ``[plant]`` table, balanced at its first references."""
    setup, stimulated = plan.setup, {stimulus.parameter: stimulus.first_value for stimulus in plan.stimuli}
    phi = {loop: stimulated.pop(f"phi.{loop}", value) for loop, value in settings.phi.items()}
    settings = settings.model_copy(update=stimulated) if stimulated else settings
    first = {ref.sensor: ref.first_value for ref in setup.references}
    speed_rad_s = first["speed_rad_s"]
    # The plain Python forms: one evaluation is quicker than loading a kernel.
    load_nm = equations.load_torque_nm.__wrapped__(speed_rad_s)  # type: ignore[attr-defined]
    air_mass_kg = (phi["speed"] * load_nm + settings.load_nm) / equations.TORQUE_PER_AIR_NM_KG
    air_kg_s = equations.cylinder_air_kg_s.__wrapped__(air_mass_kg, speed_rad_s)  # type: ignore[attr-defined]
    fuel_kg_s = air_kg_s / first["afr"]
    memory = record(
        _MEMORY,
        air_mass_kg=air_mass_kg,
        speed_rad_s=speed_rad_s,
        fuel_flow_kg_s=fuel_kg_s,
        catalyst_temp_c=settings.ambient_c,
        exhaust_temp_c=equations.EXHAUST_BASE_C,
        ambient_c=settings.ambient_c,
        load_nm=settings.load_nm,
        inertia_kg_m2=settings.inertia_kg_m2,
        step_s=setup.step_ns / 1e9,
        printed_a9=settings.reaction_heat == "printed",
        euler=settings.integrator == "euler",
        **{f"phi_{loop}": phi[loop] for loop in LOOPS},
    )
    inputs = np.array([phi["air"] * air_kg_s, phi["fuel"] * fuel_kg_s, 0.0])

    def first_outputs() -> list[float]:
        outputs, pointer = np.zeros(_OBSERVED), ctypes.c_void_p
        observe = ctypes.CFUNCTYPE(ctypes.c_int32, pointer, pointer, pointer)(address_of(_observe))
        observe(memory.ctypes.data, inputs.ctypes.data, outputs.ctypes.data)
        return list(outputs)

    return Plant(
        step_address=address_of(_step),
        observe_address=address_of(_observe),
        memory=memory,
        initial_inputs=inputs,
        parameters=(numbers := memory.view(np.float64)),
        parameter_values=numbers,
        first_parameters=numbers.copy(),
        parameter_indices={name: MEMORY_FIELDS.index(name.replace(".", "_")) for name in PARAMETERS},
        outputs=OUTPUTS,
        details=DETAILS,
        explain=_FAULTS.__getitem__,
        tunables=_TUNABLES if plan.is_scripted else _named_in(plan),
        first_outputs=first_outputs,
        can_warm_up=True,
    )


def _named_in(plan: Plan) -> list[Variable]:
    """The engine moves no parameter itself, so a run without a script needs no column for the others."""
    named = {fault.target for fault in plan.faults} | {name for r in plan.brief.requirements for name in r.columns}
    return [p for p in _TUNABLES if p.name in named or p.name.replace(".", "_") in named]


@kernel
def _integrate(m: Record, u: Inputs) -> int:
    x = State(m.air_mass_kg, m.speed_rad_s, m.fuel_flow_kg_s, m.catalyst_temp_c, m.exhaust_temp_c, m.tailpipe_hc_g)
    p = Parameters(
        m.phi_air, m.phi_speed, m.phi_fuel, m.phi_exhaust, m.ambient_c, m.printed_a9 != 0, m.load_nm, m.inertia_kg_m2
    )
    x = euler(x, u, p, m.step_s) if m.euler else runge_kutta(x, u, p, m.step_s)
    for value in x:
        if not math.isfinite(value):
            return _NOT_FINITE
    m.air_mass_kg, m.speed_rad_s, m.fuel_flow_kg_s, m.catalyst_temp_c, m.exhaust_temp_c, m.tailpipe_hc_g = x
    return _STALLED if x.speed_rad_s < STALL_SPEED_RAD_S else 0


def _step(memory: Any, inputs: Any, _outputs: Any) -> int:
    u = view(inputs, 1, _INPUTS)[0]
    return _integrate(view(memory, 1, _MEMORY)[0], Inputs(u.air_kg_s, u.fuel_kg_s, u.spark_deg))


def _observe(memory: Any, inputs: Any, outputs: Any) -> int:
    m, u = view(memory, 1, _MEMORY)[0], view(inputs, 1, _INPUTS)[0]
    air_kg_s = equations.cylinder_air_kg_s(m.air_mass_kg, m.speed_rad_s)
    afr = air_kg_s / m.fuel_flow_kg_s
    efficiency = equations.catalyst_efficiency(afr, m.catalyst_temp_c)
    hc_g_s = equations.engine_hc_g_s(m.fuel_flow_kg_s, afr, u.spark_deg)
    exhaust_gap_c = equations.EXHAUST_BASE_C * equations.afr_influence(afr) - m.exhaust_temp_c
    observed = (
        *(m.air_mass_kg, m.speed_rad_s, m.fuel_flow_kg_s, m.catalyst_temp_c, m.exhaust_temp_c),
        *(afr, m.tailpipe_hc_g),
        *(efficiency, hc_g_s, hc_g_s * (1.0 - efficiency), air_kg_s),
        -m.phi_air * air_kg_s,
        -(m.phi_speed * equations.load_torque_nm(m.speed_rad_s) + m.load_nm) / m.inertia_kg_m2,
        -m.phi_fuel * m.fuel_flow_kg_s / equations.FUEL_TIME_CONSTANT_S,
        m.phi_exhaust * exhaust_gap_c / equations.exhaust_time_constant_s(m.speed_rad_s),
    )
    values = view(outputs, _OBSERVED, np.float64)
    for i in range(_OBSERVED):
        values[i] = observed[i]
    return 0
