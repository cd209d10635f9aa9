"""The rig: a plant, its converters, its faults and the ring of recent rows."""

from collections import Counter
from itertools import accumulate
from typing import get_args

import numpy as np

from coldloop._base.arrays import NEVER, record
from coldloop._base.errors import InputError
from coldloop._base.jit import bind
from coldloop.adc.quantiser import scales_of
from coldloop.plant_server.plan import LatePolicy, Plan
from coldloop.plant_server.plant import Plant
from coldloop.plant_server.rig.columns import NO_ECU, columns_of
from coldloop.plant_server.rig.dynamics import mount
from coldloop.plant_server.rig.faults import table_of
from coldloop.plant_server.rig.parameters import recorded_parameters
from coldloop.plant_server.rig.ring import Ring, SharedRing, ring_ticks
from coldloop.plant_server.rig.state import CORE, PARAMETER, TOO_MANY_LATE, RigState
from coldloop.plant_server.rig.stepping import oldest_open_tick
from coldloop.plant_server.rig.stimuli import profiles_of
from coldloop.plant_server.rig.windows import windows_of
from coldloop.protocol.messages import MAX_START_TICKS, Column, EcuInfo
from coldloop.protocol.read_back import set_name
from coldloop.protocol.references import points_of
from coldloop.protocol.tick_frames import new_command_frame, new_masks, new_sensor_frame


class Rig:
    """Lays out the state that this package's kernels work on."""

    def __init__(
        self,
        plant: Plant,
        plan: Plan,
        ecu: EcuInfo = NO_ECU,
        ticks: int | None = None,
        shared: SharedRing | None = None,
    ) -> None:
        """The ring has room for the plan's ticks, or else for ``ticks``, as far as it can."""
        setup, self.plan, self.ecu, self.plant = plan.setup, plan.as_run_by(ecu).with_notes(*plant.notes), ecu, plant
        sensors, actuators = setup.signals.sensors, setup.signals.actuators
        blocks = columns_of(plant.outputs, plant.details, plan, ecu)
        profiles = profiles_of(plan, plant.parameter_indices)
        stimulated = {stimulus.name: plant.parameter_indices[stimulus.parameter] for stimulus in plan.stimuli}
        #: By the plant's own names.
        self.parameters = recorded_parameters(plant, blocks, set(stimulated.values()))
        blocks["parameters"] = tuple(Column(name=p.name, role="setting") for p in self.parameters.values())
        if plan.is_scripted:
            blocks["sets"] = tuple(Column(name=set_name(p.name), role="setting") for p in self.parameters.values())
        starts = dict(zip(blocks, accumulate(map(len, blocks.values()), initial=0), strict=False))
        del starts["fixed"]
        self.columns = tuple(column for block in blocks.values() for column in block)
        name, count = Counter(column.name for column in self.columns).most_common(1)[0]
        if count > 1:
            raise InputError(f"{ecu.name}: the diagnostic or tunable {name} has the name of another column. Rename it.")
        self.steps_per_tick = setup.tick_ns // setup.step_ns
        #: The lag that makes `schedule` apply a command after the declared number of steps.
        self.declared_lag_ns = (plan.command_delay_steps - 1) * setup.step_ns

        by_column = stimulated | {p.name: plant.parameter_indices[name] for name, p in self.parameters.items()}
        windows, watched = windows_of(plan, [column.name for column in blocks["outputs"]], by_column)
        step_values = np.full((self.steps_per_tick, len(watched)), np.nan)
        if watched:
            plant.watch(watched, step_values)
        mounting = mount(plant, table_of(plan, plant.parameter_indices), setup)
        settings = np.array([*profiles["setting"], *(tunable.value for tunable in ecu.tunables)])
        safe = zip(actuators, plant.initial_inputs, strict=True)
        width, ticks = len(self.columns), ticks or setup.ticks
        rows = shared.slots(ticks, width) if shared else np.empty((ring_ticks(width, ticks), width))
        rows.fill(np.nan)  # Now, so that no tick meets a page fault.
        core = record(
            CORE,
            step_address=mounting.step_address,
            observe_address=mounting.observe_address,
            step_ns=setup.step_ns,
            steps_per_tick=self.steps_per_tick,
            max_age_ns=plan.max_age_ns,
            answer_window_ticks=max(plan.answer_window_ticks(), MAX_START_TICKS + 1 if ecu.horizon > 1 else 0),
            late_policy=get_args(LatePolicy).index(plan.late_policy),
            late_limit_ticks=plan.late_limit_ticks,
            plant_stimuli=len(plan.stimuli),
            ecu_references=len(setup.references),
            tick=-1,
            applied_tick=-1,
            applied_step=-1,
            next_event_step=NEVER,
            ecu=1,
            **{f"{block}_at": start for block, start in starts.items()},
        )
        if shared:
            shared.core[:] = core
        self.state = RigState(
            core=shared.core if shared else core,
            rows=rows,
            spare_row=rows[0].copy(),
            memory=mounting.memory,
            parameters=plant.parameters,
            parameter_values=plant.parameter_values,
            nominal_parameters=plant.first_parameters.copy(),
            recorded_parameters=np.array(
                [(plant.parameter_indices[name], p.value, np.nan) for name, p in self.parameters.items()], PARAMETER
            ),
            inputs=mounting.inputs,
            actuals=mounting.actuals,
            outputs=mounting.outputs,
            points=points_of(plan.profiles),
            profiles=profiles,
            faults=mounting.faults,
            windows=windows,
            watched=np.array(watched, np.int64),
            step_values=step_values,
            settings=settings,
            sensor_scales=scales_of(sensors),
            sensor_sources=mounting.sensor_sources,
            sensor_values=np.zeros(len(sensors)),
            sensors_saturated=new_masks(sensors),
            sensor_frame=new_sensor_frame(setup, ecu),
            command_scales=scales_of(actuators * ecu.horizon),
            command_frame=new_command_frame(setup, ecu),
            answer_values=np.zeros(len(actuators) * ecu.horizon),
            horizon_values=np.tile(plant.initial_inputs, ecu.horizon),
            safe_outputs=np.array([plan.safe_outputs.get(signal.name, value) for signal, value in safe]),
        )
        self.core = self.state.core[0]
        self.ring = Ring(self.core, rows)
        self._oldest_open_tick = bind(oldest_open_tick, self.core)

    def fault_reason(self) -> str:
        """Say when and why the plant stopped."""
        time_s, code = int(self.core["step"]) * self.plan.setup.step_ns / 1e9, int(self.core["fault"])
        if code == TOO_MANY_LATE:
            return (
                f"at {time_s:g} s the last {self.plan.late_limit_ticks} commands were late or lost (link.late = abort)"
            )
        return f"at {time_s:g} s {self.plant.explain(code)}"

    def settled_ticks(self) -> int:
        """How many rows will change no more."""
        answered = int(self._oldest_open_tick())
        return min(answered, int(self.core["step"]) // self.steps_per_tick) if self.plan.windows else answered
