"""An exported model as the controller."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from adc.table import MAX_SIGNALS
from loop_base.errors import suggest
from loop_base.names import as_column, elements_last, find_name
from protocol.messages import CONTROLLER_ENDED, Setup
from user_models.block import Variable, variables
from user_models.exported.description import Description, Misfit, Place, Scalar
from user_models.exported.model import Hookup, Model, experiment_for, notes_on, readable_of, reader_of
from user_models.exported.ports import Port, port_of, range_note, to_model, to_signals
from user_models.exported.settings import Tie, WiredSettings

#: A tunable needs finite limits, where its model declares none.
_NO_LIMIT = 1e100


class _Source(NamedTuple):
    """One of a block's inputs, less another if it is an error."""

    at: int
    unit: str
    minus: int | None = None


class ControllerBinding:
    """Matches a setup to a description, or raises `Misfit`. Nothing is loaded."""

    def __init__(self, description: Description, setup: Setup) -> None:
        wiring, self._setup = setup.controller.read_as(WiredSettings), setup
        self.description = description = description.resized(wiring.settings, "controller.settings.")
        #: What the user should know.
        self.notes = notes_on(description, wiring.options, "controller", setup.tick_ns / 1e9)
        self._sources = _sources_of(setup)
        #: By column.
        self.tunables: dict[str, tuple[Place, Scalar]] = {}
        given = [pair for name in elements_last(wiring.settings) for pair in self._setting(name, wiring)]
        for tie in sorted(wiring.inputs, key=lambda tie: tie.variable.count("[")):
            if tie.constant is not None:
                key = f"controller.inputs.{tie.variable}"
                given += [
                    (self._input(p, key), value) for p, value in description.assign(tie.variable, tie.constant, key)
                ]
        self.inputs = list(self._inputs(wiring.inputs, {place.name for place, _ in given}))
        self.commands = list(self._commands(wiring.outputs))
        self._refuse_twice_driven(given)

        used = {port.place.name for port in self.commands}
        spare = [place for place in description.places("output") if place.name not in used]
        #: By column.
        self.diagnostics = dict(list({f"controller_{as_column(p.name)}": p for p in spare}.items())[: MAX_SIGNALS - 1])
        self.diagnostics.pop(CONTROLLER_ENDED, None)
        given += [(port.place, port.place.first) for _, port in self.inputs]
        self.hookup = Hookup(
            description,
            experiment_for(description, wiring.options, "controller", setup.tick_ns / 1e9, setup.ticks),
            given,
            [port.place for _, port in self.inputs],
            [*(port.place for port in self.commands), *self.diagnostics.values()],
        )

    def _setting(self, name: str, wiring: WiredSettings) -> list[tuple[Place, Scalar]]:
        pairs = self.description.assign(name, wiring.settings[name], f"controller.settings.{name}")
        if len(pairs) == 1 and pairs[0][0].variable.is_tunable and pairs[0][0].variable.is_number:
            signals = [*self._sources, *(signal.name for signal in self._setup.signals.actuators)]
            column = f"controller_{as_column(name)}" if as_column(name) in signals else as_column(name)
            self.tunables = {other: pair for other, pair in self.tunables.items() if pair[0].name != pairs[0][0].name}
            if len(self.tunables) < MAX_SIGNALS and column not in self.tunables:
                self.tunables[column] = pairs[0]
        return pairs

    def _input(self, place: Place, key: str) -> Place:
        if place.variable.role != "input" and not place.variable.is_drivable:
            advice = "Give it under controller.settings." if place.variable.is_settable else "Name one of its inputs."
            raise Misfit(key, f"{place.name} is no input of {self.description.source}. {advice}")
        return place

    def _inputs(self, ties: Sequence[Tie], constant: set[str]) -> Iterator[tuple[_Source, Port]]:
        description, sources, references = self.description, self._sources, self._setup.references
        tied = [tie for tie in ties if tie.signal is not None]
        named = {self._find_input(tie).name for tie in tied} | constant
        rest = [place for place in description.places("input") if place.name not in named]
        if not ties and "input" in description.has_unnamed and len(rest) == len(references):
            # python-control's own convention for a compensator.
            tied = [Tie(variable=p.name, signal=f"{r.sensor}_error") for p, r in zip(rest, references, strict=True)]
            rest = []
        unfed = []
        for place in rest:
            if found := find_name(place.name, sources) or find_name(as_column(place.name), sources):
                tied.append(Tie(variable=place.name, signal=found))
            else:
                unfed.append(place.name)
        free = {name: own for name in sources if (own := description.variable(name, ("input",))) and own.is_drivable}
        tied += [Tie(variable=own.name, signal=name) for name, own in free.items() if own.name not in named]
        if unfed and not tied and not constant:
            raise Misfit(
                "controller.inputs",
                f"no input of {description.source} has a signal's name. Say what each gets, such as "
                f'inputs = {{ "{unfed[0]}" = "{list(sources)[-1]}" }}. It has: {_listed(unfed)}.',
            )
        if unfed:
            self.notes.append(
                f"Nothing feeds these inputs of {description.source}, which keep their first values: {_listed(unfed)}."
            )
        for tie in tied:
            key = f"controller.inputs.{tie.variable}"
            if (found := find_name(name := tie.signal or "", sources)) is None:
                raise Misfit(key, f"{name!r} is no sensor, reference or error of this run. {suggest(name, sources)}")
            source = sources[found]
            scaling, is_difference = (tie.scale, tie.offset), source.minus is not None
            port = port_of(description, self._find_input(tie), source.unit, scaling, key, is_difference)
            for sensor in (sensor for sensor in self._setup.signals.sensors if sensor.name == found):
                self.notes += range_note(port, found, sensor.low, sensor.high, description.source)
            yield source, port

    def _find_input(self, tie: Tie) -> Place:
        key = f"controller.inputs.{tie.variable}"
        return self._input(self.description.find_number(tie.variable, key, ("input",)), key)

    def _commands(self, ties: Sequence[Tie]) -> Iterator[Port]:
        description, actuators = self.description, {signal.name: signal for signal in self._setup.signals.actuators}
        outputs, by_actuator = description.places("output"), {}
        for tie in ties:
            if (found := find_name(name := tie.signal or "", actuators)) is None:
                advice = suggest(name, actuators) if actuators else "The plant has none."
                raise Misfit(f"controller.outputs.{name}", f'is no actuator. Write ACTUATOR = "VARIABLE". {advice}')
            by_actuator[found] = tie
        if not ties and "output" in description.has_unnamed and len(outputs) == len(actuators):
            by_actuator = {name: Tie(variable=place.name) for name, place in zip(actuators, outputs, strict=True)}
        columns = {as_column(place.name): place.name for place in outputs}
        for name, actuator in actuators.items():
            key = f"controller.outputs.{name}"
            own = description.variable(name, ("output",))
            is_output = own is not None and (own.role == "output" or own.is_drivable)
            found = name if is_output else columns.get(find_name(name, columns) or "")
            if name not in by_actuator and not found:
                raise Misfit(
                    key,
                    f"is missing, and {description.source} has no output of that name. Say which one drives it, as "
                    f'outputs = {{ {name} = "VARIABLE" }}. It has: {_listed([p.name for p in outputs]) or "none"}.',
                )
            tie = by_actuator.get(name) or Tie(variable=found or name)
            place = description.find_number(tie.variable, key, ("output", "local"))
            yield port_of(description, place, actuator.unit, (tie.scale, tie.offset), key)

    def _refuse_twice_driven(self, given: Sequence[tuple[Place, Scalar]]) -> None:
        seen = {place.name for place, _ in given}
        for _, port in self.inputs:
            if port.place.name in seen:
                raise Misfit(f"controller.inputs.{port.place.name}", "is given twice, or is also a setting. Keep one.")
            seen.add(port.place.name)


def _sources_of(setup: Setup) -> dict[str, _Source]:
    """By name. A block's inputs are the time, the sensors and the references."""
    sensors = {s.name: _Source(index, s.unit) for index, s in enumerate(setup.signals.sensors, 1)}
    sources = {"time_s": _Source(0, "s"), **sensors}
    for index, reference in enumerate(setup.references, 1 + len(sensors)):
        for name in (reference.name, f"{reference.sensor}_ref"):
            sources.setdefault(name, _Source(index, reference.unit))
        sources.setdefault(f"{reference.sensor}_error", _Source(index, reference.unit, sensors[reference.sensor].at))
    return sources


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:20]) + ", ..." * (len(names) > 20)


class ExportedController:
    """A `Block` whose inputs are the time, the sensors and the references; its outputs, commands and diagnostics."""

    def __init__(self, model: Model, description: Description, setup: Setup, may_end: bool) -> None:
        binding, self._model, self._tick_s = ControllerBinding(description, setup), model, setup.tick_ns / 1e9
        self._sources, self._to_model = (
            [source for source, _ in binding.inputs],
            to_model([p for _, p in binding.inputs]),
        )
        self._to_signals = to_signals([*binding.commands, *map(Port, binding.diagnostics.values())])
        self._tuned, self._may_end = [place for place, _ in binding.tunables.values()], may_end
        given = {place.name: value for place, value in binding.hookup.given}
        self._held: Sequence[Scalar] = [given[place.name] for place in binding.hookup.inputs]
        self._next_tick = 0
        self.inputs = variables(("time_s", *(q.name for q in (*setup.signals.sensors, *setup.references))))
        actuators = (signal.name for signal in setup.signals.actuators)
        self.outputs = variables((*actuators, *binding.diagnostics, *[CONTROLLER_ENDED] * may_end))
        self.parameters = tuple(
            Variable(
                column,
                float(value),
                max(place.variable.low, -_NO_LIMIT),
                min(place.variable.high, _NO_LIMIT),
                place.variable.type != "real",
            )
            for column, (place, value) in binding.tunables.items()
        )
        model.start(binding.hookup)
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
            self._model.set(place := self._tuned[index], Port(place).to_model(value))

    def close(self) -> None:
        """Close the model."""
        self._model.close()
