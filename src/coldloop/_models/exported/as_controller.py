"""An exported model as the controller."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coldloop._base.errors import suggest
from coldloop._base.names import as_column, elements_last, find_name
from coldloop._models.block import Variable, variables
from coldloop._models.exported.description import BindingError, Description, Scalar, VariableReference
from coldloop._models.exported.model import Binding, Model, experiment_for, notes_on, readable_of, reader_of
from coldloop._models.exported.ports import Port, port_of, range_note, to_model, to_signals
from coldloop._models.exported.settings import Connection, WiredSettings
from coldloop.adc.table import MAX_EXTRAS
from coldloop.protocol.messages import CONTROLLER_ENDED, Reference, Setup

#: A tunable needs finite limits, where its model declares none.
_NO_LIMIT = 1e100


class _Source(NamedTuple):
    """One of a block's inputs, less another if it is an error."""

    at: int
    unit: str
    minus: int | None = None


class ControllerBinding:
    """Matches a setup to a description, or raises `BindingError`. Nothing is loaded."""

    def __init__(self, description: Description, setup: Setup) -> None:
        wiring, self._setup = setup.controller.read_as(WiredSettings), setup
        self.description = description = description.resized(wiring.settings, "controller.settings.")
        #: What the user should know.
        self.notes = notes_on(description, wiring.options, "controller", setup.tick_ns / 1e9)
        self._sources = _sources_of(setup)
        #: By column.
        self.tunables: dict[str, tuple[VariableReference, Scalar]] = {}
        given = [pair for name in elements_last(wiring.settings) for pair in self._setting(name, wiring)]
        for connection in sorted(wiring.inputs, key=lambda connection: connection.variable.count("[")):
            if connection.constant is not None:
                key = f"controller.inputs.{connection.variable}"
                given += [
                    (self._input(ref, key), value)
                    for ref, value in description.assign(connection.variable, connection.constant, key)
                ]
        self.inputs = list(self._inputs(wiring.inputs, {ref.name for ref, _ in given}))
        self.commands = list(self._commands(wiring.outputs))
        self._refuse_twice_driven(given)
        fed = {source.at for source, _ in self.inputs}
        for stimulus in (r.name for r in setup.references if not r.sensor and self._sources[r.name].at not in fed):
            advice = "Name one under controller.inputs."
            self.notes.append(f"stimulus.{stimulus} has no effect: it feeds no input of {description.source}. {advice}")

        used = {port.ref.name for port in self.commands}
        spare = [ref for ref in description.refs("output") if ref.name not in used]
        #: By column.
        self.diagnostics = dict(
            list({f"controller_{as_column(ref.name)}": ref for ref in spare}.items())[: MAX_EXTRAS - 1]
        )
        self.diagnostics.pop(CONTROLLER_ENDED, None)
        given += [(port.ref, port.ref.first) for _, port in self.inputs]
        self.binding = Binding(
            description,
            experiment_for(description, wiring.options, "controller", setup.tick_ns / 1e9, setup.ticks),
            given,
            [port.ref for _, port in self.inputs],
            [*(port.ref for port in self.commands), *self.diagnostics.values()],
        )

    def _setting(self, name: str, wiring: WiredSettings) -> list[tuple[VariableReference, Scalar]]:
        pairs = self.description.assign(name, wiring.settings[name], f"controller.settings.{name}")
        if len(pairs) == 1 and pairs[0][0].variable.is_tunable and pairs[0][0].variable.is_number:
            signals = [*self._sources, *(signal.name for signal in self._setup.signals.actuators)]
            column = f"controller_{as_column(name)}" if as_column(name) in signals else as_column(name)
            self.tunables = {other: pair for other, pair in self.tunables.items() if pair[0].name != pairs[0][0].name}
            if len(self.tunables) < MAX_EXTRAS and column not in self.tunables:
                self.tunables[column] = pairs[0]
        return pairs

    def _input(self, ref: VariableReference, key: str) -> VariableReference:
        if ref.variable.role != "input" and not ref.variable.is_drivable:
            advice = "Give it under controller.settings." if ref.variable.is_settable else "Name one of its inputs."
            raise BindingError(key, f"{ref.name} is no input of {self.description.source}. {advice}")
        return ref

    def _inputs(self, connections: Sequence[Connection], constant: set[str]) -> Iterator[tuple[_Source, Port]]:
        description, sources = self.description, self._sources
        references = [reference for reference in self._setup.references if reference.sensor]
        sensors = {sensor.name: sensor for sensor in self._setup.signals.sensors}
        stimuli = {reference.name: reference for reference in self._setup.references if not reference.sensor}
        connected = [connection for connection in connections if connection.signal is not None]
        named = {self._find_input(connection).name for connection in connected} | constant
        rest = [ref for ref in description.refs("input") if ref.name not in named]
        if not connections and "input" in description.has_unnamed and len(rest) == len(references):
            # python-control's own convention for a compensator.
            connected = [
                Connection(variable=ref.name, signal=f"{r.sensor}_error")
                for ref, r in zip(rest, references, strict=True)
            ]
            rest = []
        unfed = []
        for ref in rest:
            if found := find_name(ref.name, sources) or find_name(as_column(ref.name), sources):
                connected.append(Connection(variable=ref.name, signal=found))
            else:
                unfed.append(ref.name)
        free = {name: own for name in sources if (own := description.variable(name, ("input",))) and own.is_drivable}
        connected += [Connection(variable=own.name, signal=name) for name, own in free.items() if own.name not in named]
        if unfed and not connected and not constant:
            raise BindingError(
                "controller.inputs",
                f"no input of {description.source} has a signal's name. Say what each gets, such as "
                f'inputs = {{ "{unfed[0]}" = "{list(sources)[-1]}" }}. It has: {_listed(unfed)}.',
            )
        if unfed:
            self.notes.append(
                f"Nothing feeds these inputs of {description.source}, which keep their first values: {_listed(unfed)}."
            )
        for connection in connected:
            key = f"controller.inputs.{connection.variable}"
            if (found := find_name(name := connection.signal or "", sources)) is None:
                raise BindingError(
                    key, f"{name!r} is no sensor, reference, stimulus or error of this run. {suggest(name, sources)}"
                )
            source = sources[found]
            scaling, is_difference = (connection.scale, connection.offset), source.minus is not None
            port = port_of(description, self._find_input(connection), source.unit, scaling, key, is_difference)
            if sensor := sensors.get(found):
                self.notes += range_note(port, found, sensor.low, sensor.high, description.source)
            elif stimulus := stimuli.get(found):
                _check_stimulus(stimulus, port, self._setup, description.source)
            yield source, port

    def _find_input(self, connection: Connection) -> VariableReference:
        key = f"controller.inputs.{connection.variable}"
        return self._input(self.description.find_number(connection.variable, key, ("input",)), key)

    def _commands(self, connections: Sequence[Connection]) -> Iterator[Port]:
        description, actuators = self.description, {signal.name: signal for signal in self._setup.signals.actuators}
        outputs, by_actuator = description.refs("output"), {}
        for connection in connections:
            if (found := find_name(name := connection.signal or "", actuators)) is None:
                advice = suggest(name, actuators) if actuators else "The plant has none."
                raise BindingError(
                    f"controller.outputs.{name}", f'is no actuator. Write ACTUATOR = "VARIABLE". {advice}'
                )
            by_actuator[found] = connection
        if not connections and "output" in description.has_unnamed and len(outputs) == len(actuators):
            by_actuator = {name: Connection(variable=ref.name) for name, ref in zip(actuators, outputs, strict=True)}
        columns = {as_column(ref.name): ref.name for ref in outputs}
        for name, actuator in actuators.items():
            key = f"controller.outputs.{name}"
            own = description.variable(name, ("output",))
            is_output = own is not None and (own.role == "output" or own.is_drivable)
            found = name if is_output else columns.get(find_name(name, columns) or "")
            if name not in by_actuator and not found:
                raise BindingError(
                    key,
                    f"is missing, and {description.source} has no output of that name. Say which one drives it, as "
                    f'outputs = {{ {name} = "VARIABLE" }}. It has: {_listed([ref.name for ref in outputs]) or "none"}.',
                )
            connection = by_actuator.get(name) or Connection(variable=found or name)
            ref = description.find_number(connection.variable, key, ("output", "local"))
            yield port_of(description, ref, actuator.unit, (connection.scale, connection.offset), key)

    def _refuse_twice_driven(self, given: Sequence[tuple[VariableReference, Scalar]]) -> None:
        seen = {ref.name for ref, _ in given}
        for _, port in self.inputs:
            if port.ref.name in seen:
                raise BindingError(
                    f"controller.inputs.{port.ref.name}", "is given twice, or is also a setting. Keep one."
                )
            seen.add(port.ref.name)


def _sources_of(setup: Setup) -> dict[str, _Source]:
    """By name. A block's inputs are the time, the sensors and the references."""
    sensors = {s.name: _Source(index, s.unit) for index, s in enumerate(setup.signals.sensors, 1)}
    sources = {"time_s": _Source(0, "s"), **sensors}
    for index, reference in enumerate(setup.references, 1 + len(sensors)):
        sources.setdefault(reference.name, source := _Source(index, reference.unit))
        if reference.sensor:
            sources.setdefault(f"{reference.sensor}_ref", source)
            sources.setdefault(f"{reference.sensor}_error", source._replace(minus=sensors[reference.sensor].at))
    return sources


def _check_stimulus(stimulus: Reference, port: Port, setup: Setup, source: str) -> None:
    """Otherwise the recording would show a value that the model never got."""
    variable, key = port.ref.variable, f"stimulus.{stimulus.name}"
    times_s = np.arange(setup.ticks if len(stimulus.values) > 1 else 1) * setup.tick_ns / 1e9
    values = (np.interp(times_s, stimulus.times_s, stimulus.values) - port.offset) / port.scale
    (low, high), input_name = variable.limits, f"{port.ref.name} of {source}"
    for value in values[(values < low) | (values > high)][:1]:
        raise BindingError(key, f"reaches {value:.10g}, and {input_name} must be from {low:.10g} to {high:.10g}.")
    if variable.type != "real" and not np.allclose(values, values.round(), rtol=0, atol=1e-6):
        raise BindingError(key, f"{input_name} takes only whole numbers. Give it steps of those, or hold = true.")


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:100]) + f", and {len(names) - 100} more" * (len(names) > 100)


class ExportedController:
    """A `Block` whose inputs are the time, the sensors and the references; its outputs, commands and diagnostics."""

    def __init__(self, model: Model, description: Description, setup: Setup, may_end: bool) -> None:
        binding, self._model, self._tick_s = ControllerBinding(description, setup), model, setup.tick_ns / 1e9
        self._sources = [source for source, _ in binding.inputs]
        self._to_model = to_model([port for _, port in binding.inputs])
        self._to_signals = to_signals([*binding.commands, *map(Port, binding.diagnostics.values())])
        self._tuned, self._may_end = [ref for ref, _ in binding.tunables.values()], may_end
        given = {ref.name: value for ref, value in binding.binding.given}
        self._held: Sequence[Scalar] = [given[ref.name] for ref in binding.binding.inputs]
        self._next_tick = 0
        self.inputs = variables(("time_s", *(q.name for q in (*setup.signals.sensors, *setup.references))))
        actuators = (signal.name for signal in setup.signals.actuators)
        self.outputs = variables((*actuators, *binding.diagnostics, *[CONTROLLER_ENDED] * may_end))
        self.parameters = tuple(
            Variable(
                column,
                float(value),
                max(ref.variable.low, -_NO_LIMIT),
                min(ref.variable.high, _NO_LIMIT),
                ref.variable.type != "real",
            )
            for column, (ref, value) in binding.tunables.items()
        )
        model.start(binding.binding)
        self.read_parameters = reader_of(model, self._tuned, readable_of(model, self._tuned))

    def step(self, inputs: Sequence[float]) -> None:
        """Answer a tick. The model keeps the plant's time: it runs through ticks that were lost on its last inputs."""
        tick, model = round(inputs[0] / self._tick_s), self._model
        signals = [inputs[s.at] - (0.0 if s.minus is None else inputs[s.minus]) for s in self._sources]
        while self._next_tick <= tick and model.ended_s is None:
            if self._next_tick == tick:
                self._held = self._to_model(signals)
            model.respond(self._held)
            self._next_tick += 1

    def read(self) -> Sequence[float]:
        """Return the commands and the diagnostics."""
        return [*self._to_signals(self._model.read()), *[self._model.ended_s is not None] * self._may_end]

    def set_parameter(self, index: int, value: float) -> None:
        """Change a setting."""
        if self._model.ended_s is None:
            self._model.set(ref := self._tuned[index], Port(ref).to_model(value))

    def close(self) -> None:
        """Close the model."""
        self._model.close()
