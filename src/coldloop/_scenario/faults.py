"""Turns a scenario's ``[faults.NAME]`` and ``[network]`` into the plant's faults."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping

from coldloop._base.arrays import NEVER
from coldloop._base.errors import suggest
from coldloop._base.names import find_name
from coldloop._scenario import schema
from coldloop._scenario.schema import Scenario
from coldloop._scenario.tables import nanoseconds
from coldloop.adc.table import Signal, SignalTable
from coldloop.plant_server.plan import Fault

MAX_DELAY_S, MAX_ADDED_DELAY_S = 2, 4
#: A dead time keeps a number for each plant step. This is for all of them together.
MAX_DEAD_STEPS = 4_000_000
_COMMON = {"kind", "start_s", "end_s", "enabled"}
#: For each kind, the keys that it needs and those that it may have.
_KEYS = {
    "delay": (("delay_s",), ()),
    "jitter": (("jitter_s",), ()),
    "loss": (("probability",), ("direction",)),
    "burst": (("probability", "length_ticks"), ("direction",)),
    "duplicate": (("probability",), ()),
    "reorder": (("probability",), ()),
    "outage": ((), ("direction",)),
    "noise": (("signal", "sigma"), ()),
    "offset": (("signal", "value"), ()),
    "gain": (("signal", "value"), ()),
    "stuck": (("signal",), ("value",)),
    "dropout": (("signal",), ("probability",)),
    "step": (("parameter", "value"), ()),
    "lag": (("signal", "time_constant_s"), ()),
    "dead_time": (("signal", "delay_s"), ()),
    "rate_limit": (("signal", "value"), ()),
    "backlash": (("signal", "value"), ()),
}


def resolve_faults(
    scenario: Scenario, table: SignalTable, parameters: Mapping[str, tuple[float, float]]
) -> tuple[Fault, ...]:
    """``parameters`` are those of the plant that a step may change, each with its range."""
    alike = Counter(map(str.lower, scenario.faults))
    signals = {signal.name: signal for signal in (*table.sensors, *table.actuators)}
    for name in scenario.faults:
        if not re.fullmatch(r"(?!network_)[a-z][a-z0-9_]{0,39}", name, re.IGNORECASE | re.ASCII):
            raise scenario.error(
                f"faults.{name}", "name it with up to 40 letters, digits and _, not beginning network_."
            )
        if alike[name.lower()] > 1:
            raise scenario.error(f"faults.{name}", "another fault has this name in different case. Rename one.")
    given = dict(_network_faults(scenario.network)) | scenario.faults
    faults = tuple(_resolve(scenario, name, fault, signals, parameters) for name, fault in given.items())
    if sum(fault.amount or 0 for fault in faults if fault.kind in ("delay", "jitter")) > MAX_ADDED_DELAY_S * 1e9:
        raise scenario.error("faults", f"their delays and jitters add up to over {MAX_ADDED_DELAY_S} s. Shorten them.")
    dead_ns = sum(fault.amount or 0 for fault in faults if fault.kind == "dead_time")
    if dead_ns > MAX_DEAD_STEPS * nanoseconds(scenario.plant.step_s):
        problem = f"their dead times add up to over {MAX_DEAD_STEPS:,} plant steps."
        raise scenario.error("faults", f"{problem} Shorten them, or lengthen plant.step_s.")
    return faults


def _network_faults(network: schema.Network) -> Iterator[tuple[str, schema.FaultTable]]:
    if network.delay_s:
        yield "network_delay", schema.FaultTable(kind="delay", delay_s=network.delay_s)
    if network.jitter_s:
        yield "network_jitter", schema.FaultTable(kind="jitter", jitter_s=network.jitter_s)
    if network.loss:
        yield "network_loss", schema.FaultTable(kind="loss", probability=network.loss)


def _resolve(
    scenario: Scenario,
    name: str,
    given: schema.FaultTable,
    signals: Mapping[str, Signal],
    parameters: Mapping[str, tuple[float, float]],
) -> Fault:
    key, tick_ns = f"faults.{name}", nanoseconds(scenario.run.tick_s)
    needed, optional = _KEYS[given.kind]
    present = given.model_dump(exclude_none=True).keys() - _COMMON
    takes = f"A fault of kind {given.kind} takes {', '.join((*needed, *optional, 'start_s', 'end_s', 'enabled'))}."
    if stray := sorted(present - {*needed, *optional}):
        raise scenario.error(f"{key}.{stray[0]}", f"does not apply. {takes}")
    if absent := [word for word in needed if word not in present]:
        raise scenario.error(key, f"has no {absent[0]}. {takes}")
    if given.kind == "delay" and (given.delay_s or 0) > MAX_DELAY_S:
        raise scenario.error(f"{key}.delay_s", f"is over {MAX_DELAY_S} s, the most for a link. Shorten it.")
    if given.kind == "rate_limit" and (given.value or 0) <= 0:
        raise scenario.error(f"{key}.value", "must be over 0. It is the fastest change per second, either way.")
    if given.kind == "backlash" and (given.value or 0) < 0:
        raise scenario.error(f"{key}.value", "must not be negative. It is the whole width of the play.")

    first_tick = -(-nanoseconds(given.start_s) // tick_ns)
    end_tick = NEVER if given.end_s is None else -(-nanoseconds(given.end_s) // tick_ns)
    if end_tick <= first_tick:
        raise scenario.error(f"{key}.end_s", "leaves no tick after start_s. Make the window at least a tick long.")

    target: str = given.direction or "both"
    amount = given.value if given.sigma is None else given.sigma
    if given.signal is not None:
        if (signal := signals.get(find_name(given.signal, signals) or "")) is None:
            raise scenario.error(f"{key}.signal", f"is no sensor or actuator. {suggest(given.signal, signals)}")
        target = signal.name
        if given.kind == "dropout":
            amount = min(max(0.0, signal.low), signal.high)
        elif given.kind == "lag":
            amount = given.time_constant_s
        elif given.kind == "dead_time":
            amount = nanoseconds(given.delay_s or 0)
    elif given.parameter is not None:
        if (target := find_name(given.parameter, parameters) or given.parameter) not in parameters:
            raise scenario.error(f"{key}.parameter", f"is not one of this plant's. {suggest(target, parameters)}")
        low, high = parameters[target]
        if not low <= (amount or 0) <= high:
            raise scenario.error(f"{key}.value", f"{target} must be from {low:g} to {high:g}.")
    elif given.kind == "reorder":
        amount = tick_ns * 3 // 2
    elif given.kind in ("delay", "jitter"):
        amount = nanoseconds(given.delay_s or given.jitter_s or 0)
    elif given.kind == "burst":
        amount = given.length_ticks
    return Fault(
        name=name,
        kind=given.kind,
        first_tick=first_tick if given.enabled else NEVER,
        end_tick=end_tick,
        target=target,
        amount=amount,
        probability=1.0 if given.probability is None else given.probability,
    )
