"""The layout of a tick's row: the harness's own columns first, then blocks sized by the signal table."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from coldloop.adc.table import Quantity, Signal
from coldloop.plant_server.plan import Fault, Plan
from coldloop.protocol.messages import (
    MAX_HORIZON,
    TIMING_COLUMNS,
    Column,
    EcuInfo,
    Reference,
    Role,
    Setup,
    mask_names,
    word_names,
)
from coldloop.protocol.read_back import set_name, window_names

NO_ECU = EcuInfo(name="")
_COUNTS = (
    *("tick", "missed", "sent", "safe", "sensors_saturated", "actuators_saturated"),
    *("applied_tick", "applied_step", "lag_steps", "cmd_step", "cmd_start_step", "ecu", "ecu_count", "ecu_history"),
)
#: The positions of the first columns of every row.
TIME_S, CMD_DELAY_S, TICK, MISSED, SENT, SAFE, SENSORS_SATURATED, ACTUATORS_SATURATED = range(8)
APPLIED_TICK, APPLIED_STEP, LAG_STEPS, CMD_STEP, CMD_START_STEP, ECU, ECU_COUNT, ECU_HISTORY = range(8, 16)


@lru_cache(256)  # A sweep lays out the same row thousands of times.
def _whole(role: Role, *names: str) -> tuple[Column, ...]:
    return tuple(Column(name=name, role=role, integer=True) for name in names)


@lru_cache(1024)
def _column(role: Role, name: str, unit: str, label: str, panel: str, minor: bool) -> Column:
    return Column(name=name, unit=unit, label=label, panel=panel, minor=minor, role=role)


def _block(role: Role, quantities: Iterable[Quantity], suffix: str = "") -> tuple[Column, ...]:
    return tuple(_column(role, q.name + suffix, q.unit, q.label, q.panel, q.minor) for q in quantities)


_FIXED = (Column(name="time_s", unit="s", role="time"), Column(name="cmd_delay_s", unit="s", role="delay"))
_TIMING = tuple(Column(name=name, unit="µs", role="timing") for name in TIMING_COLUMNS)


def columns_of(
    outputs: Iterable[Quantity], details: Iterable[Quantity], plan: Plan, ecu: EcuInfo
) -> dict[str, tuple[Column, ...]]:
    """Return the row's blocks in order. Only a real-time run has timing."""
    setup = plan.setup
    blocks = _blocks(_block("output", outputs) + _block("detail", details), setup, plan.profiles, plan.faults, ecu)
    blocks["windows"] = tuple(Column(name=n, role="wire") for i in range(len(plan.windows)) for n in window_names(i))
    if absent_actuals(plan):
        blocks["actuals"] = ()
    return blocks if setup.mode == "realtime" else blocks | {"timing": ()}


def absent_actuals(plan: Plan) -> list[str]:
    """The ``_actual`` columns that a run lacks: all, unless what its plant gets may differ from the commands."""
    actuators = [signal.name for signal in plan.setup.signals.actuators]
    may_differ = plan.late_policy == "safe" or not {fault.target for fault in plan.faults}.isdisjoint(actuators)
    return [] if may_differ else [f"{name}_actual" for name in actuators]


def column_names(
    outputs: Iterable[Quantity], setup: Setup, profiles: Sequence[Reference], faults: Iterable[Fault], horizon: int = 1
) -> list[str]:
    """Every column that a run of this plant may have, whatever its mode, before an ECU adds its own."""
    blocks = _blocks(_block("output", outputs), setup, profiles, faults, EcuInfo(name="", horizon=horizon))
    return [column.name for block in blocks.values() for column in block]


def taken_names(outputs: Iterable[Quantity], plan: Plan) -> frozenset[str]:
    """The columns of this run, however long an ECU's horizon. Its own columns must have other names."""
    absent = [*(() if plan.setup.mode == "realtime" else TIMING_COLUMNS), *absent_actuals(plan)]
    return frozenset(column_names(outputs, plan.setup, plan.profiles, plan.faults, MAX_HORIZON)).difference(absent)


def _words(signals: Sequence[Signal], horizon: int = 1) -> tuple[Column, ...]:
    words = _whole("wire", *word_names(signals, horizon))
    return tuple(
        word.model_copy(update={"integer": False}) if signal.type == "float" else word
        for word, signal in zip(words, [*signals] * horizon, strict=True)
    )


def _setting(profile: Reference) -> tuple[Column, ...]:
    return (
        _block("setting", [profile], "_offset")
        if profile.sensor
        else (Column(name=set_name(profile.name), role="setting"),)
    )


def _blocks(
    outputs: tuple[Column, ...], setup: Setup, profiles: Sequence[Reference], faults: Iterable[Fault], ecu: EcuInfo
) -> dict[str, tuple[Column, ...]]:
    sensors, actuators = setup.signals.sensors, setup.signals.actuators
    return {
        "fixed": _FIXED + _whole("wire", *_COUNTS),
        "outputs": outputs,
        "references": _block("reference", profiles),
        "commands": _block("command", actuators),
        "actuals": _block("detail", actuators, "_actual"),
        "diagnostics": _block("diagnostic", ecu.diagnostics),
        "settings": (
            *(column for profile in profiles for column in _setting(profile)),
            *_block("setting", ecu.tunables),
        ),
        "faults": _whole("fault", *(f"fault_{fault.name}" for fault in faults)),
        "parameters": (),
        "sets": (),
        "sensor_words": _words(sensors),
        "command_words": _words(actuators, ecu.horizon),
        # The first mask of each is among the fixed columns.
        "sensor_masks": _whole("wire", *mask_names("sensors", sensors)[1:]),
        "command_masks": _whole("wire", *mask_names("actuators", actuators)[1:]),
        "windows": (),
        "timing": _TIMING,
    }
