"""A shared library's functions, globals and types, from its ELF symbols and DWARF, through pyelftools."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import IO, Any, Literal, NamedTuple

from elftools.elf.elffile import ELFFile

#: By DWARF's encoding and the size in bytes, the `struct` module's code.
_CODES = {
    **{(2, 1): "?", (4, 4): "f", (4, 8): "d"},
    **{(encoding, 2**i): code for encoding in (5, 6) for i, code in enumerate("bhiq")},
    **{(encoding, 2**i): code for encoding in (7, 8) for i, code in enumerate("BHIQ")},
}
_TRANSPARENT = ("typedef", "const_type", "volatile_type", "restrict_type", "atomic_type")


@dataclass(frozen=True)
class CType:
    """``names`` are its typedefs, outermost first, and then its tag."""

    kind: Literal["number", "struct", "array", "pointer", "other"]
    size: int = 0
    names: tuple[str, ...] = ()
    is_const: bool = False
    #: A number's.
    code: str = ""
    choices: dict[str, int] = field(default_factory=dict)
    #: An array's.
    shape: tuple[int, ...] = ()
    die: Any = None

    @property
    def target(self) -> "CType":
        """What a pointer points to, or an array holds."""
        return _type_of(self.die)

    @property
    def identity(self) -> tuple[str, int]:
        """Alike for one struct in every source file."""
        return self.names[-1] if self.names else "", self.size

    def members(self) -> Iterator[tuple[str, int, "CType"]]:
        """A struct's, each with its offset. A bit field has no type that can be used."""
        for member in self.die.iter_children():
            if member.tag == "DW_TAG_member":
                offset = _attribute(member, "data_member_location", 0)
                is_plain = isinstance(offset, int) and "DW_AT_bit_size" not in member.attributes
                yield (_name(member), offset, _type_of(member)) if is_plain else (_name(member), 0, CType("other"))


class Global(NamedTuple):
    """A variable that the library defines."""

    name: str
    address: int
    type: CType
    #: Its first bytes, or None if it has no initialiser.
    data: bytes | None
    #: Whether other source files can see it. The compiler may have folded any other into the code.
    is_public: bool
    #: The source files that define or declare it.
    units: frozenset[int]


class Function(NamedTuple):
    """A function that the library exports."""

    name: str
    address: int
    arguments: tuple[tuple[str, CType], ...]
    unit: int


class Library:
    """Reads lazily, so the file must stay open."""

    def __init__(self, file: IO[bytes]) -> None:
        self._elf: Any = ELFFile(file)
        #: By name, their addresses.
        self.exported = {
            symbol.name: symbol["st_value"]
            for symbol in self._symbols(".dynsym")
            if symbol["st_info"]["type"] == "STT_FUNC" and symbol["st_shndx"] != "SHN_UNDEF"
        }

    def _symbols(self, section: str) -> Iterator[Any]:
        if table := self._elf.get_section_by_name(section):
            yield from table.iter_symbols()

    def declarations(self) -> tuple[dict[str, Function], list[Global]]:
        """Those that the debug information describes."""
        functions: dict[str, Function] = {}
        types: dict[str, CType] = {}
        units: dict[str, set[int]] = {}
        public: set[str] = set()
        if not (self._elf.get_section_by_name(".debug_info") or self._elf.get_section_by_name(".zdebug_info")):
            return functions, []
        for unit in self._elf.get_dwarf_info().iter_CUs():
            for die in unit.get_top_DIE().iter_children():
                is_definition = "DW_AT_declaration" not in die.attributes
                if die.tag == "DW_TAG_subprogram" and is_definition and (name := _name(die)) in self.exported:
                    given = [child for child in _origin(die).iter_children() if child.tag == "DW_TAG_formal_parameter"]
                    arguments = tuple((_name(child), _type_of(child)) for child in given)
                    functions[name] = Function(name, self.exported[name], arguments, unit.cu_offset)
                elif die.tag == "DW_TAG_variable":
                    units.setdefault(name := _name(die), set()).add(unit.cu_offset)
                    if is_definition:
                        types[name] = _type_of(die)
                        public |= {name} if _attribute(die, "external") else set()
        # With -g1, functions are named but nothing has a type.
        if not any(kind.kind != "other" for kind in types.values()) and not any(
            f.arguments for f in functions.values()
        ):
            return {}, []
        return functions, list(self._globals(types, units, public))

    def _globals(self, types: dict[str, CType], units: dict[str, set[int]], public: set[str]) -> Iterator[Global]:
        for symbol in self._symbols(".symtab"):
            name = symbol.name.partition(".lto_priv.")[0]  # Link-time optimisation renames a static.
            kind, index = types.get(name), symbol["st_shndx"]
            if (
                kind
                and symbol["st_info"]["type"] == "STT_OBJECT"
                and isinstance(index, int)
                and symbol["st_size"] == kind.size
            ):
                section, data = self._elf.get_section(index), None
                if section["sh_type"] != "SHT_NOBITS":
                    self._elf.stream.seek(section["sh_offset"] + symbol["st_value"] - section["sh_addr"])
                    data = self._elf.stream.read(kind.size)
                is_writable = section["sh_flags"] & 1 and ".rel.ro" not in section.name
                kind = replace(kind, is_const=not is_writable)
                yield Global(name, symbol["st_value"], kind, data, name in public, frozenset(units[name]))


def _origin(die: Any) -> Any:
    """An optimised function, and a variable that was declared first, leave their details to another entry."""
    link = "DW_AT_abstract_origin"
    return _origin(die.get_DIE_from_attribute(link)) if link in die.attributes else die


def _holder(die: Any, key: str) -> Any:
    while f"DW_AT_{key}" not in die.attributes:
        if not (links := [link for link in ("DW_AT_abstract_origin", "DW_AT_specification") if link in die.attributes]):
            return None
        die = die.get_DIE_from_attribute(links[0])
    return die


def _attribute(die: Any, key: str, default: Any = None) -> Any:
    return holder.attributes[f"DW_AT_{key}"].value if (holder := _holder(die, key)) else default


def _name(die: Any) -> str:
    return str(_attribute(die, "name", b"").decode(errors="replace"))


def _type_of(user: Any) -> CType:
    if (holder := _holder(user, "type")) is None:
        return CType("other")
    die = holder.get_DIE_from_attribute("DW_AT_type")
    tag, size = die.tag.removeprefix("DW_TAG_"), _attribute(die, "byte_size", 0)
    names = (name,) if (name := _name(die)) else ()
    if tag in _TRANSPARENT:
        inner = _type_of(die)
        return replace(inner, names=names + inner.names, is_const=inner.is_const or tag == "const_type")
    if tag == "base_type" and (code := _CODES.get((_attribute(die, "encoding"), size))):
        return CType("number", size, names, code=code)
    if tag == "enumeration_type":
        choices = {_name(item): _attribute(item, "const_value") for item in die.iter_children()}
        code = _type_of(die).code or _CODES[5, size]
        return CType("number", size, names, code=code, choices=choices)
    if tag == "array_type":
        shape = tuple(_attribute(d, "count", _attribute(d, "upper_bound", -1) + 1) for d in die.iter_children())
        return CType("array", math.prod(shape) * _type_of(die).size, names, shape=shape, die=die)
    if tag == "structure_type" and size:
        return CType("struct", size, names, die=die)
    return CType("pointer" if tag == "pointer_type" else "other", size, names, die=die)
