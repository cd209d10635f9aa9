"""Writes a first scenario for a model, from what the model says of itself."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

from coldloop._base.errors import InputError
from coldloop._base.names import as_column
from coldloop._base.text import printable
from coldloop._models.exported.description import Description, VariableReference
from coldloop._models.exported.ports import Port, declared_range
from coldloop._scenario.tables import MAX_REALTIME_TICK_S, MAX_STEPS_PER_TICK, MAX_TICK_S, nanoseconds
from coldloop.adc.table import MAX_BITS, MAX_EXTRAS, MAX_OUTPUTS, MAX_SIGNALS, SignalTable
from coldloop.plant_server.rig.columns import column_names
from coldloop.protocol.messages import Setup

_MAX_LISTED, _MAX_TICKS, _MAX_READ = 200, 100_000, MAX_SIGNALS + MAX_OUTPUTS
#: What coldloop adds to a signal's name, for other columns.
_SUFFIXES = ("_word", "_ref", "_actual", "_offset", "_error")


@dataclass
class _Entry:
    """A line of a table of signals."""

    name: str
    ref: VariableReference
    keys: dict[str, Any] = field(default_factory=dict)
    guesses: list[str] = field(default_factory=list)

    def line(self) -> str:
        table = ", ".join(f"{key} = {_toml(value)}" for key, value in self.keys.items())
        variable, guess = self.ref.variable, f"GUESS: {', '.join(self.guesses)}" * bool(self.guesses)
        choices = ", ".join(f"{code} is {name}" for name, code in variable.choices.items())
        return _commented(
            f"{self.name} = {{ {table} }}" if table else f"{self.name} = {{}}", guess, variable.comment, choices
        )


def draft_scenario(description: Description, model: str, roles_are_guessed: bool) -> str:
    """Return the text. ``model`` is the path as the scenario must give it."""
    read, inputs = description.refs("output"), description.refs("input")
    if has_no_output := not read:
        # Generated C may have its signals in globals, which look like parameters.
        hidden = [ref for ref in description.refs("parameter") if ref.variable.is_drivable]
        hidden = hidden or description.refs("local") or description.refs("parameter")
        read = [ref for ref in hidden if ref.variable.is_state] or hidden[:MAX_EXTRAS]
    if not read:
        raise InputError(f"{description.source}: has no number that a sensor could read. Give the model an output.")
    names = _names_of([*read[:_MAX_READ], *inputs[:MAX_SIGNALS]])
    sensors = [_entry(next(names), ref, has_range=True) for ref in read[:MAX_SIGNALS]]
    outputs = [_entry(next(names), ref, has_range=False) for ref in read[MAX_SIGNALS:_MAX_READ]]
    actuators = [_entry(next(names), ref, has_range=True, is_input=True) for ref in inputs[:MAX_SIGNALS]]
    for entry in sensors if has_no_output or roles_are_guessed else ():
        entry.guesses.insert(0, "that it is a sensor")
    if roles_are_guessed:  # A class takes its actuators in order, whatever their names.
        for entry in actuators:
            entry.keys.pop("variable", None)
    lines = [
        *_head(description, model),
        *(
            "",
            "# What the controller is sent. A float crosses exactly. For a converter, give low, high and bits instead.",
        ),
        *("[plant.sensors]", *(entry.line() for entry in sensors)),
    ]
    if outputs:
        lines += ["", f"# Only recorded, since there may be {MAX_SIGNALS} sensors.", "[plant.outputs]"]
        lines += [*(entry.line() for entry in outputs), *_left_out(len(read) - _MAX_READ, "outputs")]
    if actuators:
        lines += [
            "",
            "# What the controller drives. An input that you remove, also from [controller], keeps its start value.",
            "[plant.actuators]",
        ]
        lines += [*(entry.line() for entry in actuators), *_left_out(len(inputs) - MAX_SIGNALS, "inputs")]
    lines += _parameters(description, roles_are_guessed)
    if actuators:
        lines += ["", "# Until you give a --controller, each actuator is held. With an amplitude, it jumps at random."]
        lines += ["[controller]", 'kind = "excite"']
        lines += [f"excite.{e.name} = {{ centre = {_toml(e.keys['initial'])}, amplitude = 0 }}" for e in actuators]
    first = sensors[0]
    level = min(max(1.0, float(first.keys.get("low", 0))), float(first.keys.get("high", 1)))
    lines += [
        *("", "# A run checks nothing until it has a requirement. For example:"),
        *(f"# [reference.{first.name}]", f"# points = [[0, {_toml(level)}]]"),
        *("# [requirements]", f"# tracking.{first.name}.mean_abs_error = 0.1"),
    ]
    return "\n".join(lines) + "\n"


def _head(description: Description, model: str) -> Iterator[str]:
    timing = description.timing
    own_step_s = timing.fixed_step_s or timing.step_s
    step_s = min(own_step_s or 0.001, MAX_TICK_S)
    step_s = nanoseconds(step_s * math.ceil(1e-6 / step_s)) / 1e9
    # With a single step, every command would be a whole tick late.
    steps = min(max(round(0.02 / step_s), 2), MAX_STEPS_PER_TICK)
    steps = 1 if step_s <= MAX_REALTIME_TICK_S < steps * step_s or steps * step_s > MAX_TICK_S else steps
    tick_s = steps * nanoseconds(step_s) / 1e9
    own_s = (timing.stop_s or 0) - (timing.start_s or 0)
    duration_s = min(max(own_s, 10 * tick_s) if own_s > 0 else max(10, 100 * tick_s), _MAX_TICKS * tick_s)
    yield _commented("", f"A first scenario for {description.source}, from what the model says of itself")
    yield from ("# Check each line that is marked GUESS: the model does not say.", "", "[run]")
    yield _commented(f"duration_s = {_toml(duration_s)}", "The model's own" if duration_s == own_s else "GUESS")
    yield _commented(f"tick_s = {_toml(tick_s)}", "GUESS: your controller's period")
    yield _commented(f"settle_s = {_toml(duration_s / 4)}", "GUESS: mean errors count from here")
    yield from ("", "[plant]", f"model = {_toml(model)}")
    about = "The model's fixed step" if timing.fixed_step_s else "The model's own" if own_step_s else "GUESS"
    yield _commented(f"step_s = {_toml(step_s)}", about + ": it must be the code's sample time" * timing.needs_its_step)
    for key, value in (("start_s", timing.start_s), ("tolerance", timing.tolerance)):
        if value:
            yield _commented(f"# {key} = {_toml(value)}", "The model's own, which holds unless you set it")


def _names_of(refs: list[VariableReference]) -> Iterator[str]:
    bare = Setup.model_construct(signals=SignalTable.model_construct(sensors=(), actuators=()))
    taken, wanted = set(column_names((), bare, (), ())), [as_column(ref.name) for ref in refs]
    taken |= {(name + suffix).lower() for name in wanted for suffix in _SUFFIXES}
    for name in wanted:
        free = next(n for n in chain([name], (f"{name}_{i}" for i in range(2, 9999))) if n.lower() not in taken)
        taken.add(free.lower())
        yield free


def _entry(name: str, ref: VariableReference, has_range: bool, is_input: bool = False) -> _Entry:
    entry, variable = _Entry(name, ref), ref.variable
    given = {"variable": ref.name * (name != ref.name), "unit": variable.unit[:32] * (len(variable.unit) <= 32)}
    entry.keys |= {key: value for key, value in given.items() if value}
    start = ref.start if isinstance(ref.start, int | float) and math.isfinite(ref.start) else None
    low, high = declared_range(Port(ref))
    if variable.type == "integer" and has_range and high - low < 2**MAX_BITS:
        entry.keys |= {"type": "integer", "low": int(low), "high": int(max(high, low + 1))}
    elif has_range and variable.type != "boolean":
        # A model keeps its outputs in range itself, or else that is worth seeing.
        limits = {"low": low, "high": high} if is_input and low < high else {}
        entry.keys |= {"type": "float"} | {key: end for key, end in limits.items() if math.isfinite(end)}
    elif variable.type != "real":
        entry.keys["type"] = variable.type
    if is_input:
        first = float(ref.first) if variable.choices else start or 0
        entry.keys["initial"] = bool(start) if variable.type == "boolean" else min(max(first, low), high)
        entry.guesses += ["initial"] * (start is None)
    return entry


def _parameters(description: Description, roles_are_guessed: bool) -> Iterator[str]:
    listed = [v for v in description.variables.values() if v.role == "parameter" and v.start and v.size]
    listed = [v for v in listed if v.is_settable or roles_are_guessed]
    if listed:
        yield from ("", "# The model's own values. To change one, remove its #.", "[plant.parameters]")
    for variable in listed[:_MAX_LISTED]:
        values = [ref.start for ref in description.refs_of(variable)]
        if len(values) > _MAX_LISTED or None in values:
            yield _commented("", f"{variable.name} is an array of {len(values)} values")
            continue
        key = variable.name if re.fullmatch(r"[A-Za-z0-9_]+", variable.name) else _toml(variable.name)
        fixed = "Fixed during a run" * (not variable.is_tunable and not roles_are_guessed)
        yield _commented(f"# {key} = {_toml(_nested(values, variable.shape))}", variable.unit, variable.comment, fixed)
    yield from _left_out(len(listed) - _MAX_LISTED, "parameters")


def _nested(values: list[Any], shape: tuple[int, ...]) -> object:
    if not shape:
        return values[0]
    size = len(values) // shape[0]
    return [_nested(values[at : at + size], shape[1:]) for at in range(0, len(values), size)]


def _left_out(count: int, what: str) -> list[str]:
    return [f"# The model has {count} more {what}."] * (count > 0)


def _toml(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _commented(line: str, *remarks: str) -> str:
    """A model's own words stay on their line."""
    comment = ". ".join(printable(" ".join(remark.split()))[:200].rstrip(".") for remark in remarks if remark.strip())
    return f"{line}  # {comment}".lstrip() if comment else line
