"""An exported model as the plant."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice

from coldloop._models.block import MAX_RECORDED_PARAMETERS, Variable, variables
from coldloop._models.exported.description import BindingError, Description, Role, Scalar, VariableReference
from coldloop._models.exported.model import Binding, Experiment, Model, experiment_for, notes_on, readable_of, reader_of
from coldloop._models.exported.ports import Port, port_of, to_model, to_signals
from coldloop._models.exported.settings import PlantRequest, PlantSignal, SolverOptions

_ARTICLES = {"real": "a real number", "integer": "an integer", "boolean": "a boolean"}


class PlantBinding:
    """Matches a scenario to a description, or raises `BindingError`. Nothing is loaded."""

    def __init__(self, description: Description, request: PlantRequest) -> None:
        self.description = description = description.resized(request.parameters, "plant.parameters.")
        self._request = request
        #: By signal.
        self.inputs = dict(self._ports("actuators", request.actuators, "input"))
        self.outputs = dict(self._ports("sensors", request.sensors, "output"))
        self.outputs |= self._ports("outputs", request.outputs, "output")
        given = [
            pair
            for name, value in request.parameters.items()
            for pair in description.assign(name, value, request.key_of(name))
        ]
        driven = self._drivers = dict[str, str]()
        for name, (ref, _, _) in self.inputs.items():
            if not (ref.variable.role == "input" or ref.variable.is_drivable):
                problem = f"{ref.name} is no input of {description.source}. Name one as variable."
                raise BindingError(f"plant.actuators.{name}", problem)
            if (other := driven.setdefault(ref.name, name)) != name:
                raise BindingError(f"plant.actuators.{name}", f"drives {ref.name}, and so does {other}. Keep one.")
        given += [(port.ref, port.to_model(request.actuators[name].initial)) for name, port in self.inputs.items()]
        experiment = Experiment("plant", request.step_s, is_format_1=True)
        #: What the user should know.
        self.notes = notes_on(description, request.options or SolverOptions(), "plant", request.step_s)
        if request.options is not None:
            experiment = experiment_for(description, request.options, "plant", request.step_s, request.steps)
        refs = ([port.ref for port in ports.values()] for ports in (self.inputs, self.outputs))
        self.binding = Binding(description, experiment, given, *refs)

    def _ports(self, table: str, signals: Mapping[str, PlantSignal], role: Role) -> Iterator[tuple[str, Port]]:
        description = self.description
        in_order = description.refs(role) if role in description.has_unnamed and table != "outputs" else []
        are_named = any(signal.variable or name in description.variables for name, signal in signals.items())
        for index, (name, signal) in enumerate(signals.items()):
            key = f"plant.{table}.{name}"
            if len(in_order) == len(signals) and not are_named:
                ref = in_order[index]
            else:
                roles: tuple[Role, ...] = (role,) if role == "input" else (role, "local", "input", "parameter")
                ref = description.find_number(signal.variable or name, key, roles)
            if self._request.options is None:
                yield name, Port(ref)
                continue
            port = port_of(description, ref, signal.unit, (signal.scale, signal.offset), key)
            own = ref.variable.type if port.is_plain else "real"
            asked = "real" if signal.type == "float" else signal.type
            if description.has_types and asked not in (None, own) and (asked, own) != ("real", "integer"):
                problem = f"{ref.name}{'' if port.is_plain else ', once scaled,'} is {_ARTICLES[own]}"
                raise BindingError(f"{key}.type", f"{problem} in {description.source}. Leave type out.")
            yield name, port

    def steppable(self, name: str, key: str, must_be_tunable: bool) -> VariableReference:
        """The value that a fault steps, or a stimulus drives."""
        ref, source = self.description.find_number(name, key, ("parameter", "input")), self.description.source
        if driver := self._drivers.get(ref.name):
            raise BindingError(key, f"the actuator {driver} drives {ref.name}. Put a fault on that signal instead.")
        if must_be_tunable and not ref.variable.is_tunable:
            raise BindingError(
                key,
                f"{ref.name} is fixed once {source} has started, so nothing can change it later. Export it as tunable "
                "or as an input, or vary it between runs with a sweep.",
            )
        return ref

    def tunable(self) -> Iterator[VariableReference]:
        """The values that may change while it runs, and that no actuator drives. Those in the scenario come first."""
        description, driven = self.description, {port.ref.name for port in self.inputs.values()}
        free = (v for v in description.variables.values() if v.role in ("parameter", "input") and v.is_tunable)
        for ref in chain((ref for ref, _ in self.binding.given), *map(description.refs_of, free)):
            if ref.variable.is_tunable and ref.variable.is_number and ref.name not in driven:
                yield ref


def _parameter(name: str, ref: VariableReference, value: float) -> Variable:
    declared = ref.variable
    return Variable(name, value, *declared.limits, declared.type != "real", not declared.is_tunable)


class ExportedPlant:
    """A `PlantBlock`. Its parameters are those that faults step, and the others that may change."""

    notes: Sequence[str] = ()

    def __init__(self, model: Model, description: Description, request: PlantRequest) -> None:
        binding, self._model = PlantBinding(description, request), model
        self._to_model, self._to_signals = to_model([*binding.inputs.values()]), to_signals([*binding.outputs.values()])
        refs = {name: binding.description.find_number(name, "faults", ("parameter",)) for name in request.stepped}
        stepped = {ref.name for ref in refs.values()}
        refs |= {
            ref.name: ref for ref in islice(binding.tunable(), 2 * MAX_RECORDED_PARAMETERS) if ref.name not in stepped
        }
        given: dict[str, Scalar] = {ref.name: value for ref, value in binding.binding.given}
        model.start(binding.binding)
        self.inputs, self.outputs = variables(binding.inputs), variables(binding.outputs)
        readable = readable_of(model, list(refs.values()))
        known = {
            name: ref for name, ref in refs.items() if ref.name in readable or ref.name in given or ref.name in stepped
        }
        self._refs = list(known.values())
        self.read_parameters = reader_of(model, self._refs, readable)
        first_values = given | readable
        if lost := stepped - first_values.keys():
            raise BindingError(
                "faults", f"{description.source} does not give {lost.pop()}. List it under plant.parameters."
            )
        self.parameters = tuple(_parameter(name, ref, float(first_values[ref.name])) for name, ref in known.items())

    @property
    def ended_s(self) -> float | None:
        """When the model ended its simulation, in its own time."""
        return self._model.ended_s

    def step(self, inputs: Sequence[float]) -> None:
        """Advance one step, unless the model has ended."""
        if self._model.ended_s is None:
            self._model.step(self._to_model(inputs))

    def read(self) -> Sequence[float]:
        """Return the outputs."""
        return self._to_signals(self._model.read())

    def set_parameter(self, index: int, value: float) -> None:
        """Change a tunable parameter or a spare input."""
        ref = self._refs[index]
        if not ref.variable.is_tunable:
            raise ValueError(f"{ref.name} is fixed, so no fault can step it")
        if self._model.ended_s is None:
            self._model.set(ref, Port(ref).to_model(value))

    def close(self) -> None:
        """Close the model."""
        self._model.close()
