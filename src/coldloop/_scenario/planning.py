"""From a scenario to a job. Whatever can be wrong with a scenario is found here, before anything starts."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import cast, get_args

from coldloop._base.errors import InputError, suggest
from coldloop._models.block import MAX_RECORDED_PARAMETERS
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
from coldloop._scenario.stimuli import ecu_stimuli, plant_stimuli
from coldloop._scenario.tables import MAX_REALTIME_TICK_S, MIN_REALTIME_TICK_S, nanoseconds, suits_real_time
from coldloop._scenario.unmeetable import unmeetable_limits
from coldloop._scenario.unused import unused_notes
from coldloop.adc.table import MAX_EXTRAS, Signal, SignalTable
from coldloop.ecu_client.choice import parse_controller
from coldloop.ecu_client.laws.settings import ExciteSettings
from coldloop.plant_server.plan import Plan
from coldloop.plant_server.rig.columns import column_names
from coldloop.plant_server.rig.parameters import parameter_columns
from coldloop.plant_server.rig.ring import longest_answer_window
from coldloop.protocol.messages import ControllerSettings, EvaluationSpec, Mode, Reference, Setup
from coldloop.protocol.read_back import WINDOW_FIELDS
from coldloop.protocol.requirement import Requirement, StepWindow
from coldloop.protocol.versions import need_for_version_2

#: More than a run adds to its planned columns: those of its parameters, and of its ECU.
_FURTHER_COLUMNS = 2 * MAX_RECORDED_PARAMETERS + 8 * MAX_EXTRAS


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
    cache = references or ReferenceCache()
    for_ecu, for_outputs = _references(scenario, kind, cache, notes)
    setup = _setup(scenario, kind, cast(Mode, mode), law.settings, notes, for_ecu)
    if controller is not None and (description := controller.describe(scenario.controller.options())):
        with scenario.blamed():
            notes += ControllerBinding(description, setup).notes
    faults = resolve_faults(scenario, setup.signals, kind.parameters)
    columns = column_names(kind.outputs, setup, (*for_ecu, *for_outputs), faults)
    if repeated := [name for name, count in Counter(columns).items() if count > 1]:
        key = f"stimulus.{repeated[0]}" if repeated[0] in scenario.stimulus else "plant"
        raise scenario.error(key, f"the name {repeated[0]!r} is taken, by another signal or by coldloop. Rename it.")
    known = dict.fromkeys([*columns, *law.columns])
    stimuli = tuple(plant_stimuli(scenario, kind, known, cache, notes))
    metrics = tuple(metric for metric in kind.metrics if metric.column in known)
    known |= dict.fromkeys(own := [stimulus.name for stimulus in stimuli])
    driven = {stimulus.parameter for stimulus in stimuli}
    own += parameter_columns([name for name in kind.recorded_parameters if name not in driven], known)
    known |= dict.fromkeys(own)
    own += (output.name for output in kind.outputs)
    requirements = resolve_requirements(scenario, kind, setup, metrics, known)
    notes += (*scenario.origin.notes, *unused_notes(scenario, setup, controller))

    resolved = scenario.model_dump(mode="json", exclude_none=True)
    if controller is not None:
        user_keys = {"settings", *scenario.controller.optional_keys}
        resolved["controller"] = {"kind": "own"} | {
            key: item for key, item in resolved["controller"].items() if key in user_keys
        }
    for slot in kind.slots:
        if slot.default and not resolved["reference"].get(slot.name):
            resolved["reference"][slot.name] = {"points": slot.default}
    actuators = {signal.name: signal for signal in kind.actuators}
    for name, value in scenario.link.safe.items():
        _check_levels(scenario, f"link.safe.{name}", actuators, value, value)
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
        references=for_outputs,
        stimuli=stimuli,
        windows=tuple(dict.fromkeys(_windows(requirements, setup, set(own), (*for_ecu, *for_outputs)))),
    )
    _check_delays(scenario, plan, len(known) + len(stimuli) + len(WINDOW_FIELDS) * len(plan.windows) + _FURTHER_COLUMNS)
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
    if not suits_real_time(tick_s := scenario.run.tick_s):
        limit = f"may be at most {MAX_REALTIME_TICK_S}" if tick_s > 1 else f"must be at least {MIN_REALTIME_TICK_S}"
        raise scenario.error("run.tick_s", f"{limit} s in real time, so use --mode offline or --mode lockstep.")
    if scenario.link.timeout_s < 2 * tick_s:
        raise scenario.error("", f"link.timeout_s must be at least two ticks. Set it to {2 * tick_s:g} or more.")


def _check_delays(scenario: Scenario, plan: Plan, columns: int) -> None:
    """A command takes effect from its tick's row, so the ring must still have that."""
    most = longest_answer_window(columns)
    if min(plan.answer_window_ticks(), plan.setup.ticks) > most:
        keys = "link.max_command_age_s or the link's delays" if plan.setup.mode == "realtime" else "the link's delays"
        problem = f"a command may be on its way for {plan.answer_window_ticks():,} ticks, over this run's limit"
        raise scenario.error("", f"{problem} of {most:,}, so shorten {keys}.")


def _references(
    scenario: Scenario, kind: PlantKind, cache: ReferenceCache, notes: list[str]
) -> tuple[tuple[Reference, ...], tuple[Reference, ...]]:
    """The references and stimuli that the ECU gets, and the references that it does not."""
    names = {slot.name for slot in kind.slots}
    if stray := [name for name in scenario.reference if name not in names]:
        raise scenario.error(f"reference.{stray[0]}", f"unknown key. {suggest(stray[0], kind.reference_names)}")
    for_ecu, for_outputs = list[Reference](), list[Reference]()
    for slot in kind.slots:
        reference, about = cache.resolve(scenario, slot)
        (for_ecu if isinstance(slot.signal, Signal) else for_outputs).append(reference)
        notes += about
    return (*for_ecu, *ecu_stimuli(scenario, cache, notes)), tuple(for_outputs)


def _windows(
    requirements: Sequence[Requirement], setup: Setup, own: set[str], references: Sequence[Reference]
) -> Iterator[StepWindow]:
    """Those on the plant's ``own`` columns, perhaps less a reference, which the rig can check between the ticks."""
    known = own | {reference.name for reference in references}
    for limit in requirements if setup.step_ns < setup.tick_ns else ():
        if limit.signal and known.issuperset(limit.columns) and not own.isdisjoint(limit.columns):
            yield limit.in_steps(setup.step_ns)


def _setup(
    scenario: Scenario,
    kind: PlantKind,
    mode: Mode,
    controller: ControllerSettings,
    notes: list[str],
    references: tuple[Reference, ...],
) -> Setup:
    run, signals = scenario.run, SignalTable(sensors=kind.sensors, actuators=kind.actuators)
    setup = Setup(
        protocol=2 if need_for_version_2(signals, references) else 1,
        mode=mode,
        tick_ns=nanoseconds(run.tick_s),
        step_ns=nanoseconds(scenario.plant.step_s),
        ticks=scenario.ticks,
        timeout_s=scenario.link.timeout_s,
        max_age_ns=nanoseconds(max(scenario.link.max_command_age_s, 2 * run.tick_s)),
        signals=signals,
        references=references,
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
    controller, by_name = scenario.controller, {signal.name: signal for signal in actuators}
    for name, given in controller.excite.items():
        levels = given.centre - given.amplitude, given.centre + given.amplitude
        _check_levels(scenario, f"controller.excite.{name}", by_name, *levels)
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


def _check_levels(scenario: Scenario, key: str, by_name: Mapping[str, Signal], lowest: float, highest: float) -> None:
    """The key ends in an actuator's name."""
    name = key.split(".", 2)[2]
    if (signal := by_name.get(name)) is None:
        raise scenario.error(key, f"is no actuator. {suggest(name, by_name)}")
    if lowest < signal.low or highest > signal.high:
        raise scenario.error(key, f"must stay from {signal.low:g} to {signal.high:g}.")
