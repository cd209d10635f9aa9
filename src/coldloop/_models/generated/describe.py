"""Finds a generated model's entry points, inputs, outputs and parameters. None of its code is loaded."""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import NamedTuple

from coldloop._base.errors import InputError
from coldloop._models.exported.description import Declared, Description, Role, Timing, VariableType
from coldloop._models.exported.linking import check_links
from coldloop._models.exported.native import foreign_processor
from coldloop._models.generated.dwarf import CType, Function, Global, Library
from coldloop._models.generated.entry_points import entry_points, several_rates

MAX_VARIABLES = 100_000
_REBUILD = "cc -g -O2 -shared -fPIC *.c -o MODEL.so"
#: By role, how the names of Embedded Coder's struct types begin.
_STRUCTS: dict[Role, str] = {
    "input": "ExtU|ExternalInputs",
    "output": "ExtY|ExternalOutputs",
    "parameter": "P|Parameters|InstP",
    "local": r"DW|D_Work|B|BlockIO|X|XDot|XDis|ContinuousStates|PrevZC\w*|Const[BP]\w*|ODE\d\w*|RT_MODEL|tag_RTM",
}
_NOT_FINITE = re.compile(r"rt(Inf|MinusInf|NaN)F?")
#: Debug information does not say whether a pointer is to one number or to many.
_ROOM_BEHIND_A_POINTER = 1 << 16


class Cell(NamedTuple):
    """Where a variable is, and its `struct` code."""

    area: int
    offset: int
    code: str


class Area(NamedTuple):
    """Memory of the model's: one of the library's globals, or else zeros that the caller provides."""

    size: int
    address: int | None = None


class Call(NamedTuple):
    """An entry point. Each argument is an area's address, the number in a cell, or None for a true ``firstTime``."""

    name: str
    arguments: tuple[int | Cell | None, ...]


@dataclass
class GeneratedFile:
    """All that it takes to run the library."""

    path: Path
    description: Description = field(init=False)
    #: An exported function and its address in the file, which show where the library was loaded.
    anchor: tuple[str, int] = ("", 0)
    areas: list[Area] = field(default_factory=list)
    #: Pointers to set first: each cell gets the address of an area.
    links: list[tuple[Cell, int]] = field(default_factory=list)
    #: For ``initialise``, ``step`` and ``terminate``.
    calls: dict[str, list[Call]] = field(default_factory=dict)
    #: Where the model reports an error, and asks to stop.
    error_status: Cell | None = None
    stop_flag: Cell | None = None
    #: Where the initialiser of a model with a solver puts its sample time.
    step_size: Cell | None = None

    def check_links(self) -> None:
        """Refuse a library that would not load."""
        check_links(self.path, self.path.resolve())


def is_generated(path: Path) -> bool:
    """Whether a library is an ELF file that lacks the functions of ``coldloop.h``."""
    try:
        with path.open("rb") as file:
            names = Library(file).exported
    except Exception:  # Loading it will say what is wrong.
        return False
    return not {"coldloop_step", "coldloop_start"} & names.keys()


def describe_generated(path: Path, model: str) -> GeneratedFile:
    """``model`` is the prefix of its entry points, or nothing if the library has only one."""
    try:
        with path.open("rb") as file:
            if (header := file.read(20))[:4] != b"\x7fELF":
                raise InputError(f"{path}: is not a Linux shared library. Build it on this host: {_REBUILD}")
            if processor := foreign_processor(header):
                raise InputError(f"{path}: is built for {processor}, not for this host. Build it here: {_REBUILD}")
            return _Reader(path, Library(file), model).file
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except Exception as error:  # pyelftools passes on whatever its parsers raise.
        raise InputError(f"{path}: is damaged ({str(error)[:200]}). Build it again: {_REBUILD}") from None


def _role_of(kind: CType) -> Role | None:
    for role, start in _STRUCTS.items():
        if kind.kind == "struct" and any(re.fullmatch(f"({start})(_.*)?", name) for name in kind.names):
            return role
    return None


def _is_rt_model(kind: CType) -> bool:
    return kind.kind == "struct" and any(re.match("RT_MODEL|tag_RTM", name) for name in kind.names)


class _Reader:
    def __init__(self, path: Path, library: Library, model: str) -> None:
        self.file, self._variables, self._aliases = GeneratedFile(path), dict[str, Declared](), dict[str, list[str]]()
        #: By a struct's identity, or a lone argument's name.
        self._areas: dict[object, int] = {}
        entries = entry_points(path, list(library.exported), model)
        functions, self._globals = library.declarations()
        if any(name not in functions for names in entries.values() for name in names):
            raise InputError(
                f"{path}: has no debug information, from which coldloop reads its inputs, outputs and parameters. "
                f"Build it again with -g, and do not strip it: {_REBUILD}"
            )
        step = functions[entries["step"][0]]
        self.file.anchor = step.name, step.address
        for purpose in ("step", "initialise", "terminate"):
            self.file.calls[purpose] = [self._call(functions[name], purpose == "step") for name in entries[purpose]]
        self._take_globals(step)
        # Newer releases make the real-time model static. It is only read, so no value of ours can be folded away.
        statics = [g for g in self._globals if not g.is_public and step.unit in g.units and _is_rt_model(g.type)]
        statics = [g for g in statics if g.type.identity not in self._areas]
        for found in statics:
            self._take_global(found, "local")
        self.file.description = Description(
            path.name,
            self._variables,
            Timing(needs_its_step=self.file.step_size is None),
            has_solver_keys=False,
            aliases=self._aliases,
            flattens_matrices=True,
            corrections=frozenset(["static-rt-model"] if statics else []),
        )

    def _call(self, function: Function, is_step: bool) -> Call:
        arguments: list[int | Cell | None] = []
        for name, kind in function.arguments:
            if kind.kind == "pointer" and kind.target.kind == "struct":
                arguments.append(self._struct_area(name, kind.target))
            elif name == "tid":
                raise several_rates(self.file.path)
            elif kind.kind == "number" and not is_step and name == "firstTime":
                arguments.append(None)
            else:
                arguments.append(self._lone_argument(function.name, name, kind, is_step))
        return Call(function.name, tuple(arguments))

    def _lone_argument(self, function: str, name: str, kind: CType, is_step: bool) -> int | Cell:
        """The step function takes each input by value, and a pointer to each output."""
        number = kind.target if kind.kind == "pointer" else kind
        is_input_array = is_step and kind.kind == "pointer" and (number.is_const or re.search("(^rt|_)U_", name))
        if number.kind != "number" or is_input_array or (not is_step and name not in self._areas):
            raise InputError(
                f"{self.file.path}: coldloop cannot tell what to give {function} as {name}. In the code's interface "
                'settings, set "Pass root-level I/O as" to a structure, and generate it again.'
            )
        if name not in self._areas:
            self._areas[name] = area = self._add_area(Area(_ROOM_BEHIND_A_POINTER))
            plain = re.sub(r"^(.*_[UY]_|rt[UY]_|arg_)", "", name)
            self._declare(plain, name, "output" if kind.kind == "pointer" else "input", area, 0, number, None)
        return self._areas[name] if kind.kind == "pointer" else Cell(self._areas[name], 0, number.code)

    def _add_area(self, area: Area) -> int:
        self.file.areas.append(area)
        return len(self.file.areas) - 1

    def _struct_area(self, name: str, kind: CType) -> int:
        """The reusable form leaves each struct to its caller. Parameters take their values from the library's own."""
        if kind.identity not in self._areas:
            role = _role_of(kind) or ("parameter" if name == "defaultParam" else None)
            filled = [g for g in self._globals if g.type.identity == kind.identity and g.data is not None]
            if role == "parameter" and len({g.data for g in filled}) != 1:
                problem = (
                    f"has several sets of parameters ({', '.join(g.name for g in filled)}). Build it with just one"
                )
                if not filled:
                    problem = "lacks its parameters' values. Build it with their file: MODEL_data.c, or ert_main.c"
                raise InputError(f"{self.file.path}: {problem}.")
            if role in ("parameter", None) and filled:
                self._take_global(filled[0], role)
            else:
                self._areas[kind.identity] = area = self._add_area(Area(kind.size))
                self._take_struct(name, role or "local", area, kind, None)
            for member, offset, inner in kind.members() if role in ("local", None) else ():
                if _is_rt_model(kind) and inner.kind == "pointer" and inner.target.kind == "struct":
                    cell = Cell(self._areas[kind.identity], offset, "P")
                    self.file.links.append((cell, self._struct_area(member, inner.target)))
        return self._areas[kind.identity]

    def _take_globals(self, step: Function) -> None:
        """Of several with one role, as in a library of several models, those count that the step function can see."""
        spare = [g for g in self._globals if g.is_public and g.type.identity not in self._areas]
        spare = [g for g in spare if not _NOT_FINITE.fullmatch(g.name)]
        for role in (*_STRUCTS, None):
            found = [g for g in spare if _role_of(g.type) == role]
            for chosen in ([g for g in found if step.unit in g.units] or found) if role else found:
                self._take_global(chosen, role)

    def _take_global(self, found: Global, role: Role | None) -> None:
        area = self._add_area(Area(found.type.size, found.address))
        data = found.data or bytes(found.type.size)
        if found.type.kind == "struct":
            self._areas[found.type.identity] = area
        if role:
            self._take_struct(found.name, role, area, found.type, data)
            return
        # A storage class can put any signal or parameter in a global of its own, or in a struct of any name.
        for name, offset, kind in _leaves(found.name, 0, found.type):
            own_role: Role = "local" if found.type.is_const else "parameter"
            self._declare(
                name, name.partition(".")[2], own_role, area, offset, kind, data, is_free=not found.type.is_const
            )

    def _take_struct(self, owner: str, role: Role, area: int, kind: CType, data: bytes | None) -> None:
        for name, offset, leaf in _leaves("", 0, kind):
            if role == "local" and name == "errorStatus" and leaf.kind == "pointer":
                self.file.error_status = Cell(area, offset, "P")
            elif role == "local" and name == "Timing.stopRequestedFlag":
                self.file.stop_flag = Cell(area, offset, leaf.code)
            elif role == "local" and name == "Timing.stepSize0" and leaf.kind == "number":
                self.file.step_size = Cell(area, offset, leaf.code)
            names = (f"{owner}.{name}", "") if role == "local" else (name, f"{owner}.{name}")
            self._declare(
                *names, "local" if role == "parameter" and kind.is_const and data else role, area, offset, leaf, data
            )

    def _declare(
        self,
        name: str,
        alias: str,
        role: Role,
        area: int,
        offset: int,
        kind: CType,
        data: bytes | None,
        is_free: bool = False,
    ) -> None:
        if name in self._variables and alias:  # An input and an output may have one name.
            name, alias = alias, name
        if len(self._variables) >= MAX_VARIABLES:
            raise InputError(f"{self.file.path}: has over {MAX_VARIABLES:,} variables. Generate a smaller model.")
        number = kind.target if kind.kind == "array" else kind
        own_type, low, high = _type_and_range(number)
        count, is_settable = math.prod(kind.shape), role in ("input", "parameter")
        start = struct.unpack_from(f"={count}{number.code}", data, offset) if data and number.code else ()
        self._variables[name] = Declared(
            name=name,
            type=own_type,
            role=role,
            address=Cell(area, offset, number.code),
            shape=kind.shape,
            start=tuple(map(bool, start)) if own_type == "boolean" else start,
            low=low,
            high=high,
            choices=number.choices,
            is_settable=is_settable,
            is_tunable=is_settable,
            is_drivable=is_free,
        )
        if alias:
            self._aliases.setdefault(alias, []).append(name)


def _leaves(name: str, offset: int, kind: CType) -> Iterator[tuple[str, int, CType]]:
    """What a type holds, down to numbers and arrays of numbers."""
    if kind.kind == "struct":
        for member, at, inner in kind.members():
            yield from _leaves(".".join(filter(None, (name, member))), offset + at, inner)
    elif kind.kind == "array" and (inner := kind.target).kind in ("struct", "array"):
        for element, indices in enumerate(product(*map(range, kind.shape))):
            yield from _leaves(f"{name}[{','.join(map(str, indices))}]", offset + element * inner.size, inner)
    else:
        yield name, offset, kind


def _type_and_range(number: CType) -> tuple[VariableType, float, float]:
    if number.kind != "number":
        return "other", 0, 0
    if number.code == "?" or "boolean_T" in number.names:
        return "boolean", 0, 1
    if number.code in "fd":
        return "real", -math.inf, math.inf
    if number.choices:
        return "integer", min(number.choices.values()), max(number.choices.values())
    values = 256**number.size
    return ("integer", 0, values - 1) if number.code.isupper() else ("integer", -values // 2, values // 2 - 1)
