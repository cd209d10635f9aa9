"""Reruns a recording. The plant and the controller are each given their recorded inputs, apart from each other."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import ValidationError

from coldloop._launch.job import OFFLINE_PATIENCE_S, Job
from coldloop._launch.replay_ticks import Stint, whole_ticks
from ecu_client.answering import BAD_WORDS, ecu_state, failure_reason, respond
from ecu_client.choice import build_controller
from ecu_client.controllers.board.figures import MEASURED
from loop_base.arrays import Floats
from loop_base.errors import InputError, RunAborted
from loop_base.jit import bind
from loop_base.stop import stop_on_signals
from plant_server.engine_settings import EngineSettings
from plant_server.own_settings import OwnPlantSettings
from plant_server.plan import Plan
from plant_server.rig.rerun import rerun
from plant_server.rig.rig import Rig
from plant_server.rig.ring import SharedRing
from plant_server.rig.stepping import advance
from protocol.frames import SENSORS
from protocol.messages import EcuInfo, word_names
from protocol.tick_frames import Answer, Question, new_question
from run_results.compare import Difference, Tolerance, differences
from run_results.reader import Run
from user_models.apart import START_S, Lost, Watchdog, run_apart
from user_models.spec import SAVED_SUFFIX, is_board, located, split_name

_BLOCK_TICKS = 2048
_PLANT_ROLES = ("time", "output", "detail", "reference", "command", "delay")
_PLANT_COLUMNS = ("missed", "safe", "sensors_saturated", "applied_tick", "applied_step", "lag_steps")
Ask = Callable[[Question], Answer]
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Comparison:
    """Which columns were compared, at how many ticks, and how they differ."""

    columns: tuple[str, ...]
    ticks: int
    differences: list[Difference]
    #: From this tick on, the controller's state rests on a guess: see `Stint`.
    guessed_before: int | None = None


@dataclass(frozen=True)
class Leeway:
    """By how much a command word may differ, and which diagnostics to leave out."""

    words: int = 0
    ignored: Collection[str] = ()


def _compare(ticks: Floats, recorded: dict[str, Floats], again: dict[str, Floats], leeway: Leeway) -> Comparison:
    recorded = {name: values for name, values in recorded.items() if name not in leeway.ignored}
    return Comparison(tuple(recorded), len(ticks), differences(ticks, recorded, again, Tolerance(leeway.words)))


def _apart(side: str, work: Callable[[Watchdog], _Result], watchdog: Watchdog) -> _Result:
    """A user's model may crash or hang in a replay too, and must start each one afresh."""
    watchdog.allow(START_S)
    with stop_on_signals() as stop:
        try:
            return run_apart(lambda _: work(watchdog), watchdog, stop)
        except Lost as lost:
            raise RunAborted(f"the {side} {lost}") from None


def _patience_s(run: Run) -> float:
    return max(run.header.setup.timeout_s, OFFLINE_PATIENCE_S)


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
        plan = Plan.model_validate(fields | {"setup": run.header.setup, "brief": run.header.brief})
        plan.plant.read_as(OwnPlantSettings if model else EngineSettings)
        return Job(plan)
    except (ValidationError, TypeError):
        raise InputError("This recording's plan cannot be read. Replay it with the coldloop that made it.") from None


def replay_plant(run: Run, job: Job) -> Comparison:
    """Integrate the recorded commands from their recorded arrival steps."""
    shared = SharedRing()
    work, watchdog = partial(_replay_plant, run, job, shared), Watchdog(shared.progress)
    return _apart("plant", work, watchdog) if job.own_plant else work(watchdog)


def _replay_plant(run: Run, job: Job, shared: SharedRing, watchdog: Watchdog) -> Comparison:
    rig, count = Rig(job.build_plant(), job.plan, run.header.ecu, shared=shared), whole_ticks(run)
    run_rows, run_to = bind(rerun, rig.state, rig.state.rows), bind(advance, rig.state, 0)
    watchdog.allow(_patience_s(run))
    sensor_words = word_names(job.plan.setup.signals.sensors)
    names = [c.name for c in rig.columns if c.role in _PLANT_ROLES or c.name in (*_PLANT_COLUMNS, *sensor_words)]
    names += ["sent"] * (job.plan.setup.mode != "realtime")  # In real time, a tick that overran was not sent.
    indices = [[column.name for column in rig.columns].index(name) for name in names]
    again, blank, taken = np.full((count, len(names)), np.nan), np.full(count, np.nan), 0
    for first in range(0, count, _BLOCK_TICKS):
        block = slice(first, min(first + _BLOCK_TICKS, count))
        sampled = run_rows(np.column_stack([run.data.get(column.name, blank)[block] for column in rig.columns]))
        end = rig.settled_ticks()
        if is_last := sampled == count or sampled < block.stop:
            run_to(sampled * rig.steps_per_tick)
            end = sampled
        again[taken:end], taken = rig.ring.rows(taken, end)[:, indices], end
        if is_last:
            break
    recorded = {name: run.data[name][:count] for name in names}
    replayed = dict(zip(names, again.T, strict=True))
    if not run.ending.completed:
        # The run stopped somewhere within a tick, so its last commands may not have taken effect.
        tail = slice(-int(rig.core["answer_window_ticks"]) - 1, None)
        replayed["cmd_delay_s"][tail][np.isnan(recorded["cmd_delay_s"][tail])] = np.nan
    return _compare(run.data["tick"][:count], recorded, replayed, Leeway())


def replay_controller(run: Run, stint: Stint, spec: str | None, leeway: Leeway) -> Comparison:
    """As `replay_ecu`, with a fresh controller on this host."""
    work = partial(_replay_controller, run, stint, spec, leeway)
    return _apart("controller", work, Watchdog()) if spec else work(Watchdog())


def _replay_controller(run: Run, stint: Stint, spec: str | None, leeway: Leeway, watchdog: Watchdog) -> Comparison:
    setup = run.header.setup
    if spec and is_board(spec):  # A replay has no deadlines, so it loses no frame and any baud rate will do.
        setup = setup.model_copy(update={"mode": "lockstep"})
    controller = build_controller(spec, setup)
    state = ecu_state(controller, setup)
    answer = bind(respond, state, new_question(1, 0))

    def ask(question: Question) -> Answer:
        watchdog.allow(_patience_s(run))
        if (failure := answer(question)) and failure != BAD_WORDS:
            raise RunAborted(failure_reason(state, controller, setup, failure))
        return state.answer

    return replay_ecu(run, stint, controller.info, ask, leeway)


def replay_ecu(run: Run, stint: Stint, ecu: EcuInfo, ask: Ask, leeway: Leeway) -> Comparison:
    """Ask an ECU the recorded questions of a stint, and compare its answers with those that were recorded."""
    setup, data, ticks = run.header.setup, run.data, stint.ticks
    sensors = np.nan_to_num(np.column_stack([data[name][ticks] for name in word_names(setup.signals.sensors)]))
    settings = np.zeros((len(ticks), len(setup.references) + len(ecu.tunables)))
    for index, reference in enumerate(setup.references):
        settings[:, index] = data[f"{reference.name}_offset"][ticks]
    recorded_tunables = {tunable.name for tunable in run.header.ecu.tunables}
    for index, tunable in enumerate(ecu.tunables, len(setup.references)):
        settings[:, index] = data[tunable.name][ticks] if tunable.name in recorded_tunables else tunable.value

    question = new_question(sensors.shape[1], settings.shape[1])
    head, names = question.head[0], word_names(setup.signals.actuators, min(ecu.horizon, run.header.ecu.horizon))
    width, reported = len(names), [quantity.name for quantity in ecu.diagnostics]
    names += ["actuators_saturated", "cmd_start_step", *reported]
    answers: Floats = np.zeros((len(ticks), len(names)))
    for index, tick in enumerate(ticks):
        head["kind"], head["tick"], head["time_ns"] = SENSORS, tick, tick * setup.tick_ns
        for name in ("applied_tick", "applied_step", "lag_steps"):
            head[name] = np.nan_to_num(data[name][tick])
        question.words[:], question.settings[:] = sensors[index], settings[index]
        answer = ask(question)
        flags = answer.head[0]["saturated"], max(answer.head[0]["start_step"], -1)
        answers[index] = np.concatenate((answer.words[:width], flags, answer.diagnostics))

    arrived = data["ecu"][ticks] == data["ecu"][ticks[-1]]
    # A tolerance is for another build of the law, of which only the words can be asked.
    shared = {*names[width : width + 2], *(quantity.name for quantity in run.header.ecu.diagnostics)} - {*MEASURED}
    compared = [*names[:width], *(name for name in names[width:] if name in shared and not leeway.words)]
    recorded = {name: data[name][ticks][arrived] for name in compared}
    again = dict(zip(names, answers[arrived].T, strict=True))
    comparison = _compare(np.array(ticks, float)[arrived], recorded, again, leeway)
    return replace(comparison, guessed_before=stint.guessed_before)
