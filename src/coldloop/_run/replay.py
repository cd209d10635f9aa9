"""Reruns a recording. The plant and the controller are each given their recorded inputs, apart from each other."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import ValidationError

from coldloop._base.arrays import Floats
from coldloop._base.errors import InputError, RunAborted, suggest
from coldloop._base.jit import bind
from coldloop._base.names import find_name
from coldloop._base.stop import stop_on_signals
from coldloop._models.kinds import located
from coldloop._models.python.kind import SAVED_SUFFIX
from coldloop._models.spec import Spec, split_name
from coldloop._process.supervisor import Crash, supervise
from coldloop._process.watchdog import START_S, allow
from coldloop._results.changes import given_values, set_ticks
from coldloop._results.compare import Difference, Tolerance, differences
from coldloop._results.reader import Run, is_before
from coldloop._results.signal_types import whole_columns
from coldloop._run.job import OFFLINE_TIMEOUT_S, Job
from coldloop._run.replay_ticks import EcuSession, whole_ticks
from coldloop.ecu_client.choice import build_controller
from coldloop.ecu_client.control_step import BAD_WORDS, ecu_state, failure_reason, respond
from coldloop.ecu_client.drivers.serial.figures import MEASURED
from coldloop.plant_server.engine_settings import EngineSettings
from coldloop.plant_server.plan import Plan
from coldloop.plant_server.rig.rerun import rerun
from coldloop.plant_server.rig.rig import Rig
from coldloop.plant_server.rig.ring import SharedRing, block_ticks
from coldloop.plant_server.rig.stepping import advance
from coldloop.plant_server.user_settings import UserPlantSettings
from coldloop.protocol.frames import SENSORS
from coldloop.protocol.messages import INITIAL_INPUTS, EcuInfo, mask_names, word_names
from coldloop.protocol.read_back import UNREAD_SETTINGS, count_bits, has_set_counts, set_name, window_names
from coldloop.protocol.tick_frames import CommandFrame, SensorFrame, new_sensor_frame

_PLANT_ROLES = ("time", "output", "detail", "reference", "command", "delay")
_PLANT_COLUMNS = ("missed", "safe", "applied_tick", "applied_step", "lag_steps")
Ask = Callable[[SensorFrame], CommandFrame]
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Comparison:
    """Which columns were compared, at how many ticks, and how they differ."""

    columns: tuple[str, ...]
    ticks: int
    differences: list[Difference]
    #: From this tick on, the controller's state rests on a guess: see `EcuSession`.
    guessed_before: int | None = None


@dataclass(frozen=True)
class ReplayTolerance:
    """By how much a command word may differ, and which diagnostics to leave out."""

    words: int = 0
    ignored: Collection[str] = ()
    #: In place of ``words``, for the actuators that the user has named. A float has no other, and its is in its unit.
    by_actuator: Mapping[str, float] = field(default_factory=dict)

    @property
    def allows_any(self) -> bool:
        """Whether any word may differ."""
        return bool(self.words or any(self.by_actuator.values()))

    def tolerance_for(self, run: Run) -> Tolerance:
        """Raise `InputError` for a name that can have none."""
        actuators = {signal.name: signal for signal in run.header.setup.signals.actuators}
        by_column = dict[str, float]()
        for name, words in self.by_actuator.items():
            if (found := find_name(name, actuators)) is None:
                raise InputError(f"--tolerance: {name!r} is no actuator of this run. {suggest(name, actuators)}")
            if words % 1 and actuators[found].type != "float":
                raise InputError(f"--tolerance: {found} is no float, so write a whole number of words for it.")
            by_column |= dict.fromkeys([found, *word_names([actuators[found]], run.header.ecu.horizon)], words)
        floats = word_names([signal for signal in actuators.values() if signal.type == "float"], run.header.ecu.horizon)
        types = whole_columns(run.header) | dict.fromkeys(floats, "integer")  # Likewise exact, unless it is named.
        return Tolerance(self.words, by_column=by_column).for_types(types)


def _compare(ticks: Floats, recorded: dict[str, Floats], again: dict[str, Floats], tolerance: Tolerance) -> Comparison:
    return Comparison(tuple(recorded), len(ticks), differences(ticks, recorded, again, tolerance))


def _supervised(side: str, work: Callable[[], _Result], progress: Callable[[], object] = lambda: None) -> _Result:
    """A user's model may crash or hang in a replay too, and must start each one afresh."""
    with stop_on_signals() as stop:
        try:
            return supervise(lambda _: work(), stop, progress=progress)
        except Crash as crash:
            raise RunAborted(f"the {side} {crash}") from None


def _timeout_s(run: Run) -> float:
    return max(run.header.setup.timeout_s, OFFLINE_TIMEOUT_S)


def job_of(run: Run, model: str | None) -> Job:
    """The job that made a recording. A recording may be a stranger's, so no code is loaded on its word."""
    plant = dict(run.header.plan.get("plant", {}))
    if "model" in plant and model is None:
        is_kept = split_name(which := str(plant["model"]))[0].endswith(SAVED_SUFFIX)
        which = f"which its folder keeps as plant{SAVED_SUFFIX}" if is_kept else which
        raise InputError(f"This run had its own plant, {which}. Name it, or a newer one, with --model.")
    if model is not None and "model" not in plant:
        raise InputError("This run had the built-in plant. Leave out --model.")
    try:
        fields = run.header.plan | {"plant": plant | ({"model": located(model, Path())} if model else {})}
        fields.pop(INITIAL_INPUTS, None)
        plan = Plan.model_validate(fields | {"setup": run.header.setup, "brief": run.header.brief})
        plan.plant.read_as(UserPlantSettings if model else EngineSettings)
        return Job(plan)
    except (ValidationError, TypeError):
        raise InputError("This recording's plan cannot be read. Replay it with the coldloop that made it.") from None


def replay_plant(run: Run, job: Job) -> Comparison:
    """Integrate the recorded commands from their recorded arrival steps."""
    work = partial(_replay_plant, run, job, shared := SharedRing())
    return _supervised("plant", work, shared.progress) if job.user_plant else work()


def _replay_plant(run: Run, job: Job, shared: SharedRing) -> Comparison:
    allow(START_S)
    rig, count = Rig(job.build_plant(), job.plan, run.header.ecu, shared=shared), whole_ticks(run)
    run_rows, run_to = bind(rerun, rig.state, rig.state.rows), bind(advance, rig.state, 0)
    allow(_timeout_s(run))
    sensors, places = job.plan.setup.signals.sensors, {column.name: i for i, column in enumerate(rig.columns)}
    windows = [name for index in range(len(job.plan.windows)) for name in window_names(index)]
    others = {*_PLANT_COLUMNS, *word_names(sensors), *mask_names("sensors", sensors), *windows}
    names = [column.name for column in rig.columns if column.role in _PLANT_ROLES or column.name in others]
    names += ["sent"] * (job.plan.setup.mode != "realtime")  # In real time, a tick that overran was not sent.
    # In an older recording, a parameter's column has what it was given.
    had = {} if is_before(run.header.plant_host, "0.1.1") else {p.name: p for p in run.header.parameters}
    parameters = [(had[own.name], own) for own in rig.parameters.values() if own.name in had]
    names += [own.name for _, own in parameters]
    indices = [places[name] for name in names]
    again, blank, taken = np.full((count, len(names)), np.nan), np.full(count, np.nan), 0
    inputs = run.data | run.internal | _changes_of_parameters(run)
    for first in range(0, count, most := block_ticks(len(rig.columns))):
        block = slice(first, min(first + most, count))
        sampled = run_rows(np.column_stack([inputs.get(column.name, blank)[block] for column in rig.columns]))
        end = rig.settled_ticks()
        if is_last := sampled == count or sampled < block.stop:
            run_to(sampled * rig.steps_per_tick)
            end = sampled
        again[taken:end], taken = rig.ring.rows(taken, end)[:, indices], end
        if is_last:
            break
    recorded = {name: inputs.get(name, blank)[:count] for name in names}
    replayed = dict(zip(names, again.T, strict=True))
    for earlier, own in parameters:
        if np.isnan(recorded[own.name]).all() and np.isnan(replayed[own.name]).all():
            del recorded[own.name]  # A newer model need not have the same constants.
            continue
        recorded[own.name] = np.nan_to_num(recorded[own.name], nan=earlier.value)
        replayed[own.name] = np.nan_to_num(replayed[own.name], nan=own.value)
    if not run.ending.completed:
        # The run stopped somewhere within a tick, so its last commands may not have taken effect.
        tail = slice(-int(rig.core["answer_window_ticks"]) - 1, None)
        replayed["cmd_delay_s"][tail][np.isnan(recorded["cmd_delay_s"][tail])] = np.nan
        for name in windows:
            replayed[name][-1:] = recorded[name][-1:]
    return _compare(run.data["tick"][:count], recorded, replayed, Tolerance())


def _changes_of_parameters(run: Run) -> dict[str, Floats]:
    changed = ((p, is_set) for p in run.header.parameters if (is_set := set_ticks(run, p)).any())
    return {set_name(p.name): np.where(is_set, given_values(run, p), np.nan) for p, is_set in changed}


def _settings_for(run: Run, ecu: EcuInfo) -> Floats:
    """Each tick's offsets, stimuli and tunables. A tunable keeps this ECU's own first value until a live change."""
    count, recorded = len(run.data["tick"]), {tunable.name: tunable for tunable in run.header.ecu.tunables}
    columns = [run.data[f"{r.name}_offset" if r.sensor else r.name] for r in run.header.setup.references]
    counts = np.zeros(count, np.int64)
    for index, tunable in enumerate(ecu.tunables[: len(ecu.tunables) - has_set_counts(ecu)]):
        columns.append(np.full(count, tunable.value))
        if (match := recorded.get(find_name(tunable.name, recorded) or "")) is not None:
            changes = np.cumsum(set_ticks(run, match))
            columns[-1][changes > 0] = given_values(run, match)[changes > 0]
            counts |= changes % (1 << count_bits(ecu)) << index * count_bits(ecu) if has_set_counts(ecu) else 0
    return np.column_stack([np.zeros((count, 0)), *columns, *[counts] * has_set_counts(ecu)])


def replay_controller(run: Run, session: EcuSession, spec: Spec | None, tolerance: ReplayTolerance) -> Comparison:
    """As `replay_ecu`, with a fresh controller on this host."""
    work = partial(_replay_controller, run, session, spec, tolerance)
    return _supervised("controller", work) if spec else work()


def _replay_controller(run: Run, session: EcuSession, spec: Spec | None, tolerance: ReplayTolerance) -> Comparison:
    setup = spec.for_replay(run.header.setup) if spec else run.header.setup
    allow(START_S)
    controller = build_controller(spec, setup)
    state = ecu_state(controller, setup)
    respond_to = bind(respond, state, new_sensor_frame(setup, controller.info))

    def ask(sensor_frame: SensorFrame) -> CommandFrame:
        allow(_timeout_s(run))
        if (failure := respond_to(sensor_frame)) and failure != BAD_WORDS:
            raise RunAborted(failure_reason(state, controller, setup, failure))
        return state.command_frame

    return replay_ecu(run, session, controller.info, ask, tolerance)


def replay_ecu(run: Run, session: EcuSession, ecu: EcuInfo, ask: Ask, tolerance: ReplayTolerance) -> Comparison:
    """Send an ECU the recorded sensor frames of its session, and compare its commands with the recorded ones."""
    setup, data, ticks = run.header.setup, run.data | run.internal, session.ticks
    sensors = np.nan_to_num(np.column_stack([data[name][ticks] for name in word_names(setup.signals.sensors)]))
    settings = _settings_for(run, ecu)[ticks]

    sensor_frame = new_sensor_frame(setup, ecu)
    head, names = sensor_frame.head[0], word_names(setup.signals.actuators, min(ecu.horizon, run.header.ecu.horizon))
    width, reported = len(names), [quantity.name for quantity in ecu.diagnostics]
    flag_names = [*mask_names("actuators", setup.signals.actuators), "cmd_start_step"]
    names += [*flag_names, *reported]
    answers: Floats = np.zeros((len(ticks), len(names)))
    for index, tick in enumerate(ticks):
        head["kind"], head["tick"], head["time_ns"] = SENSORS, tick, tick * setup.tick_ns
        for name in ("applied_tick", "applied_step", "lag_steps"):
            head[name] = np.nan_to_num(data[name][tick])
        sensor_frame.words[:], sensor_frame.settings[:] = sensors[index], settings[index]
        command_frame = ask(sensor_frame)
        flags = *command_frame.saturated, max(command_frame.head[0]["start_step"], -1)
        answers[index] = np.concatenate((command_frame.words[:width], flags, command_frame.diagnostics))

    arrived = data["ecu"][ticks] == data["ecu"][ticks[-1]]
    # A tolerance is for another build of the law, of which only the words can be asked.
    shared = {*flag_names, *(quantity.name for quantity in run.header.ecu.diagnostics)}
    shared -= {*MEASURED, *tolerance.ignored, UNREAD_SETTINGS}
    compared = [*names[:width], *(name for name in names[width:] if name in shared and not tolerance.allows_any)]
    recorded = {name: data[name][ticks][arrived] for name in compared}
    again = dict(zip(names, answers[arrived].T, strict=True))
    comparison = _compare(np.array(ticks, float)[arrived], recorded, again, tolerance.tolerance_for(run))
    return replace(comparison, guessed_before=session.guessed_before)
