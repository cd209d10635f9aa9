"""From a scenario to a job. Whatever can be wrong with a scenario is found here, before anything starts."""

from collections import Counter
from typing import cast, get_args

from coldloop._base.errors import InputError, suggest
from coldloop._models.exported.as_controller import ControllerBinding
from coldloop._models.exported.settings import Connection, WiredSettings
from coldloop._models.spec import Spec
from coldloop._run.job import OFFLINE_TIMEOUT_S, Job
from coldloop._scenario.engine import EngineScenario, engine_controller, engine_kind
from coldloop._scenario.faults import resolve_faults
from coldloop._scenario.plant_kind import ControllerKind, PlantKind, user_kind
from coldloop._scenario.references.resolve import ReferenceCache
from coldloop._scenario.requirements.resolve import resolve_requirements
from coldloop._scenario.schema import Scenario, UserScenario
from coldloop._scenario.tables import MAX_REALTIME_TICK_S, nanoseconds
from coldloop._scenario.unmeetable import unmeetable_limits
from coldloop._scenario.unused import unused_notes
from coldloop.adc.table import Signal, SignalTable
from coldloop.ecu_client.choice import parse_controller
from coldloop.ecu_client.laws.settings import ExciteSettings
from coldloop.plant_server.plan import Plan
from coldloop.plant_server.rig.columns import column_names
from coldloop.plant_server.rig.parameters import parameter_columns
from coldloop.protocol.messages import ControllerSettings, EvaluationSpec, Mode, Setup


def plan_run(
    scenario: Scenario, mode: str, controller: Spec | str | None = None, references: ReferenceCache | None = None
) -> Job:
    """Read the scenario's logs, check what refers to the plant's signals, and return the job."""
    if mode not in get_args(Mode):
        raise InputError(f"Unknown mode {mode!r}. {suggest(str(mode), get_args(Mode))}")
    run = scenario.run
    if mode == "realtime":
        _check_pace(scenario)
    kind = (
        engine_kind(scenario) if isinstance(scenario, EngineScenario) else user_kind(cast(UserScenario, scenario), mode)
    )
    law = _controller_kind(scenario, kind.actuators, is_users=controller is not None)
    controller = parse_controller(controller) if isinstance(controller, str) else controller
    if controller is not None:
        controller.require_mode(mode)

    notes = list(kind.notes)
    setup = _setup(scenario, kind, cast(Mode, mode), law.settings, notes, references or ReferenceCache())
    if controller is not None and (description := controller.describe(scenario.controller.options())):
        with scenario.blamed():
            notes += ControllerBinding(description, setup).notes
    faults = resolve_faults(scenario, setup.signals, kind.parameters)
    columns = column_names(kind.outputs, setup, faults)
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        raise scenario.error(
            "plant", f"the name {repeated[0]!r} is taken, by another signal or by coldloop. Rename it."
        )
    known = [*columns, *law.columns]
    metrics = tuple(metric for metric in kind.metrics if metric.column in known)
    known += parameter_columns(kind.recorded_parameters, known)
    requirements = resolve_requirements(scenario, kind, setup, metrics, known)
    notes += (*scenario.origin.notes, *unused_notes(scenario, setup, controller))

    resolved = scenario.model_dump(mode="json", exclude_none=True)
    if controller is not None:
        user_keys = {"settings", *scenario.controller.optional_keys}
        resolved["controller"] = {"kind": "own"} | {
            key: item for key, item in resolved["controller"].items() if key in user_keys
        }
    for slot in kind.slots:
        if slot.default and not resolved["reference"].get(slot.key):
            resolved["reference"][slot.key] = {"points": slot.default}
    for name, value in scenario.link.safe.items():
        _check_levels(scenario, f"link.safe.{name}", setup.signals.actuators, value, value)
    plan = Plan(
        setup=setup,
        brief=EvaluationSpec(
            name=run.name,
            scenario=resolved,
            settle_s=run.settle_s,
            metrics=metrics,
            requirements=requirements,
            notes=tuple(notes),
            slow_link_advice=law.slow_link_advice,
        ),
        seed=run.seed,
        faults=faults,
        command_delay_steps=run.command_delay_steps,
        late_policy=scenario.link.late,
        late_limit_ticks=scenario.link.late_limit_ticks,
        safe_outputs=scenario.link.safe,
        plant=kind.settings,
    )
    unmeetable = (
        str(scenario.error(f"requirements.{path}", why)) for path, why in unmeetable_limits(plan, kind.ranges)
    )
    call_timeout_s = setup.timeout_s if "timeout_s" in scenario.link.model_fields_set else OFFLINE_TIMEOUT_S
    unverified = (
        f"requirements.{limit.path} can be met only if the controller reports {name!r}. {suggest(name, known)}"
        for limit in plan.brief.requirements
        for name in limit.columns
        if name not in known
    )
    return Job(plan, controller, call_timeout_s, tuple(unmeetable), tuple(unverified))


def _check_pace(scenario: Scenario) -> None:
    if (tick_s := scenario.run.tick_s) > MAX_REALTIME_TICK_S:
        problem = f"may be at most {MAX_REALTIME_TICK_S} s in real time. Use --mode offline or --mode lockstep."
        raise scenario.error("run.tick_s", problem)
    if scenario.link.timeout_s < 2 * tick_s:
        raise scenario.error("", f"link.timeout_s must be at least two ticks. Set it to {2 * tick_s:g} or more.")


def _setup(
    scenario: Scenario,
    kind: PlantKind,
    mode: Mode,
    controller: ControllerSettings,
    notes: list[str],
    references: ReferenceCache,
) -> Setup:
    run = scenario.run
    keys = [slot.key for slot in kind.slots]
    for key in scenario.reference:
        if key not in keys:
            raise scenario.error(f"reference.{key}", f"unknown key. {suggest(key, keys)}")

    def with_bits(signals: tuple[Signal, ...]) -> tuple[Signal, ...]:
        return tuple(signal.with_bits(scenario.adc.bits) for signal in signals)

    resolved = [
        references.resolve(scenario, slot) for slot in kind.slots if slot.default or slot.key in scenario.reference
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
        transport="zeromq" if mode == "offline" else scenario.link.transport,
    )
    if kind.actuators and setup.step_ns == setup.tick_ns and (run.command_delay_steps or mode == "realtime"):
        notes.append(
            "plant.step_s equals the tick, so every command takes effect a whole tick late. "
            "Shorten the step, or outside real time set run.command_delay_steps = 0."
        )
    return setup


def _controller_kind(scenario: Scenario, actuators: tuple[Signal, ...], is_users: bool) -> ControllerKind:
    controller = scenario.controller
    for name, given in controller.excite.items():
        levels = given.centre - given.amplitude, given.centre + given.amplitude
        _check_levels(scenario, f"controller.excite.{name}", actuators, *levels)
    absent = [signal.name for signal in actuators if signal.name not in controller.excite]
    if controller.kind == "excite" and absent:
        raise scenario.error("controller.excite", f"has no {absent[0]}. Give each actuator at least a centre.")
    if is_users or (controller.kind == "own" and actuators):
        inputs = (Connection(variable=name, **given.model_dump()) for name, given in controller.inputs.items())
        outputs = (
            Connection(signal=name, variable=given.variable or name, scale=given.scale, offset=given.offset)
            for name, given in controller.outputs.items()
        )
        wiring = {"inputs": tuple(inputs), "outputs": tuple(outputs), "options": controller.options()}
        return ControllerKind(WiredSettings.model_validate({"kind": "own", "settings": controller.settings, **wiring}))
    if controller.kind in ("own", "excite"):  # A plant with no actuator needs no controller, so this one idles.
        return ControllerKind(
            ExciteSettings.model_validate(controller.model_dump() | {"kind": "excite", "seed": scenario.run.seed})
        )
    return engine_controller(cast(EngineScenario, scenario))


def _check_levels(scenario: Scenario, key: str, actuators: tuple[Signal, ...], lowest: float, highest: float) -> None:
    """The key ends in an actuator's name."""
    by_name, name = {signal.name: signal for signal in actuators}, key.split(".", 2)[2]
    if (signal := by_name.get(name)) is None:
        raise scenario.error(key, f"is no actuator. {suggest(name, by_name)}")
    if lowest < signal.low or highest > signal.high:
        raise scenario.error(key, f"must stay from {signal.low:g} to {signal.high:g}.")
