"""From a scenario to a job. Whatever can be wrong with a scenario is found here, before anything starts."""

from collections import Counter
from pathlib import Path
from typing import Any, cast, get_args

from adc.table import Signal, SignalTable
from coldloop import _engine
from coldloop._faults import resolve_faults
from coldloop._job import OFFLINE_PATIENCE_S, Job
from coldloop._plant_kind import PlantKind, locate_model, own_kind
from coldloop._references import resolve_reference
from coldloop._requirements import resolve_requirements
from coldloop._scenario import OwnPlant, nanoseconds
from coldloop._scenario_file import Source
from coldloop._unmeetable import unmeetable_limits
from ecu_client.choice import check_spec
from loop_base.errors import InputError, suggest
from plant_server.columns import column_names
from plant_server.plan import Plan
from protocol.messages import Brief, Mode, Setup
from user_models.spec import located


def plan_run(source: Source, mode: str, controller: str | None = None) -> Job:
    """Read the scenario's logs, check what refers to the plant's signals, and return the job."""
    if mode not in get_args(Mode):
        raise InputError(f"Unknown mode {mode!r}. {suggest(str(mode), get_args(Mode))}")
    scenario, run = source.scenario, source.scenario.run
    plant = scenario.plant.model_dump()
    if isinstance(scenario.plant, OwnPlant):
        kind = own_kind(source, scenario.plant)
        plant |= {"model": locate_model(source, scenario.plant.model), "to_constructor": True}
    else:
        kind = _engine.KIND
    settings: dict[str, Any] = scenario.controller.model_dump() | _excitation(source, kind.actuators)
    if controller is not None:
        check_spec(controller)
        controller = located(controller, Path())
        settings = {"kind": "own", "settings": scenario.controller.settings}

    notes: list[str] = []
    setup = _setup(source, kind, cast(Mode, mode), settings, notes)
    faults = resolve_faults(source, setup.signals, kind.parameters)
    columns = column_names(kind.outputs, setup, faults)
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        raise source.error("plant", f"the name {repeated[0]!r} is taken, by another signal or by coldloop. Rename it.")
    known = [*columns, *_engine.CONTROLLER_COLUMNS.get(settings["kind"], ())]
    metrics = tuple(
        metric for metric in kind.metrics if settings["kind"].startswith("dsmc") or metric.column in columns
    )

    resolved = scenario.model_dump(mode="json", exclude_none=True)
    if controller is not None:
        resolved["controller"] = settings
    for slot in kind.slots:
        if slot.default and not resolved["reference"].get(slot.key):
            resolved["reference"][slot.key] = {"points": slot.default}
    plan = Plan(
        setup=setup,
        brief=Brief(
            name=run.name,
            scenario=resolved,
            settle_s=run.settle_s,
            metrics=metrics,
            requirements=resolve_requirements(source, kind, setup, metrics, known),
            notes=tuple(notes),
            slow_link_advice=_engine.SLOW_LINK_ADVICE.get(settings["kind"], ""),
        ),
        seed=run.seed,
        faults=faults,
        command_delay_steps=run.command_delay_steps,
        late_policy=scenario.link.late,
        late_limit_ticks=scenario.link.late_limit_ticks,
        safe_outputs=_safe_outputs(source, setup.signals),
        plant=plant,
    )
    unmeetable = (str(source.error(f"requirements.{path}", why)) for path, why in unmeetable_limits(plan, kind.ranges))
    patience_s = setup.timeout_s if "timeout_s" in scenario.link.model_fields_set else OFFLINE_PATIENCE_S
    open_questions = (
        f"requirements.{limit.path} can be met only if the controller reports {name!r}. {suggest(name, known)}"
        for limit in plan.brief.requirements
        for name in (limit.signal, limit.minus)
        if name and name not in known
    )
    return Job(plan, controller, patience_s, tuple(unmeetable), tuple(open_questions))


def _setup(source: Source, kind: PlantKind, mode: Mode, controller: dict[str, Any], notes: list[str]) -> Setup:
    scenario, run = source.scenario, source.scenario.run
    keys = [slot.key for slot in kind.slots]
    for key in scenario.reference:
        if key not in keys:
            raise source.error(f"reference.{key}", f"unknown key. {suggest(key, keys)}")

    def with_bits(signals: tuple[Signal, ...]) -> tuple[Signal, ...]:
        bits = scenario.adc.bits
        return tuple(signal if signal.bits == bits else signal.model_copy(update={"bits": bits}) for signal in signals)

    resolved = [
        resolve_reference(source, slot) for slot in kind.slots if slot.default or slot.key in scenario.reference
    ]
    notes += [note for _, about in resolved for note in about]
    setup = Setup(
        mode=mode,
        tick_ns=nanoseconds(run.tick_s),
        step_ns=nanoseconds(scenario.plant.step_s),
        ticks=scenario.ticks,
        timeout_s=scenario.link.timeout_s,
        max_age_ns=nanoseconds(max(scenario.link.max_command_age_s, 2 * run.tick_s)),
        signals=SignalTable(sensors=with_bits(kind.sensors), actuators=with_bits(kind.actuators)),
        references=tuple(reference for reference, _ in resolved),
        controller=controller,
    )
    if setup.step_ns == setup.tick_ns and (run.command_delay_steps or mode == "realtime"):
        notes.append(
            "plant.step_s equals the tick, so every command takes effect a whole tick late. "
            "Shorten the step, or outside real time set run.command_delay_steps = 0."
        )
    return setup


def _safe_outputs(source: Source, table: SignalTable) -> dict[str, float]:
    for name, value in source.scenario.link.safe.items():
        _check_levels(source, f"link.safe.{name}", table.actuators, value, value)
    return source.scenario.link.safe


def _excitation(source: Source, actuators: tuple[Signal, ...]) -> dict[str, int]:
    """Check the excitation, and return what it needs beyond its own keys."""
    controller = source.scenario.controller
    for name, given in controller.excite.items():
        levels = given.centre - given.amplitude, given.centre + given.amplitude
        _check_levels(source, f"controller.excite.{name}", actuators, *levels)
    if controller.kind != "excite":
        return {}
    if absent := [signal.name for signal in actuators if signal.name not in controller.excite]:
        raise source.error("controller.excite", f"has no {absent[0]}. Give each actuator at least a centre.")
    return {"seed": source.scenario.run.seed}


def _check_levels(source: Source, key: str, actuators: tuple[Signal, ...], lowest: float, highest: float) -> None:
    """The key ends in an actuator's name."""
    by_name, name = {signal.name: signal for signal in actuators}, key.split(".", 2)[2]
    if (signal := by_name.get(name)) is None:
        raise source.error(key, f"is no actuator. {suggest(name, by_name)}")
    if lowest < signal.low or highest > signal.high:
        raise source.error(key, f"must stay from {signal.low:g} to {signal.high:g}.")
