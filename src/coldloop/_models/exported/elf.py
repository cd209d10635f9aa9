"""What a shared library asks of the dynamic loader, and what it offers. None of its code is loaded."""

import struct
from collections.abc import Mapping, Sequence
from typing import IO, Any, NamedTuple

from elftools.elf.elffile import ELFFile

_WEAK = 2
_PT_LOAD, _PT_DYNAMIC, _PT_GNU_STACK, _READ_WRITE = 1, 2, 0x6474E551, 6
_DT_NEEDED, _DT_HASH, _DT_STRTAB, _DT_SYMTAB, _DT_STRSZ, _DT_SYMENT, _DT_RUNPATH = 1, 4, 5, 6, 10, 11, 29
_HEADER, _SEGMENT, _SYMBOL = (struct.Struct(f"<{codes}") for codes in ("20sIQQQIHHHHHH", "IIQQQQQQ", "IBBHQQ"))


class Linkage(NamedTuple):
    """A library's dynamic section and symbols."""

    needed: Sequence[str]
    #: Its RPATH or RUNPATH, as written.
    search_path: Sequence[str]
    defined: frozenset[str]
    #: Those without which it does not load.
    undefined: Sequence[str]
    defined_versions: frozenset[str]
    #: By library.
    needed_versions: Mapping[str, Sequence[str]]


def read_linkage(file: IO[bytes]) -> Linkage | None:
    """None unless it is a 64-bit, little-endian ELF library with its section headers."""
    try:
        elf: Any = ELFFile(file)
        return _linkage_of(elf) if elf.elfclass == 64 and elf.little_endian else None
    except Exception:  # pyelftools passes on whatever its parsers raise.
        return None


def _linkage_of(elf: Any) -> Linkage:
    sections = list(elf.iter_sections())

    def of_type(kind: str) -> list[Any]:
        return [section for section in sections if section["sh_type"] == f"SHT_{kind}"]

    (dynamic,), (table,) = of_type("DYNAMIC"), of_type("DYNSYM")
    # pyelftools would take a good part of a second over the C library's symbols and relocations.
    strings = table.stringtable.data()
    symbols = [
        (strings[at : strings.index(0, at)].decode(errors="replace"), info >> 4, section)
        for at, info, _, section, _, _ in _SYMBOL.iter_unpack(table.data())
    ]
    relocations = (part.data() for part in of_type("RELA") if sections[part["sh_link"]] is table)
    used = {index for data in relocations for (index,) in struct.iter_unpack("<12xI8x", data)} - {0}
    paths = [getattr(tag, key) for tag in dynamic.iter_tags() for key in ("rpath", "runpath") if hasattr(tag, key)]
    return Linkage(
        needed=[tag.needed for tag in dynamic.iter_tags("DT_NEEDED")],
        search_path=[folder for path in paths for folder in path.split(":")],
        defined=frozenset(name for name, _, section in symbols if section),
        undefined=[
            name for i, (name, bind, section) in enumerate(symbols) if i in used and not section and bind != _WEAK
        ],
        defined_versions=frozenset(
            next(names).name for part in of_type("GNU_verdef") for _, names in part.iter_versions()
        ),
        needed_versions={
            library.name: [version.name for version in versions if not version["vna_flags"] & _WEAK]
            for part in of_type("GNU_verneed")
            for library, versions in part.iter_versions()
        },
    )


def stub_library(like: bytes, needed: Sequence[str]) -> bytes:
    """A library with no code, which needs these from its own folder. ``like`` is the header of one for this host."""
    strings, tags = b"\0", list[tuple[int, int]]()
    for tag, text in ((_DT_RUNPATH, "$ORIGIN"), *((_DT_NEEDED, name) for name in needed)):
        tags.append((tag, len(strings)))
        strings += text.encode() + b"\0"
    empty_hash, symbols_at = struct.pack("<4I", 1, 1, 0, 0), _HEADER.size + 3 * _SEGMENT.size
    strings_at = symbols_at + _SYMBOL.size + len(empty_hash)
    tags += [(_DT_SYMTAB, symbols_at), (_DT_SYMENT, _SYMBOL.size), (_DT_HASH, symbols_at + _SYMBOL.size)]
    tags += [(_DT_STRTAB, strings_at), (_DT_STRSZ, len(strings)), (0, 0)]
    strings += bytes(-len(strings) % 8)
    dynamic, dynamic_at = b"".join(struct.pack("<QQ", *tag) for tag in tags), strings_at + len(strings)
    segments = (
        _SEGMENT.pack(kind, _READ_WRITE, at, at, at, size, size, alignment)
        for kind, at, size, alignment in (
            (_PT_LOAD, 0, dynamic_at + len(dynamic), 1 << 16),
            (_PT_DYNAMIC, dynamic_at, len(dynamic), 8),
            (_PT_GNU_STACK, 0, 0, 16),  # Without it, the loader would make every stack executable.
        )
    )
    identity, version, _, _, _, flags, *_ = _HEADER.unpack_from(like)
    header = _HEADER.pack(identity, version, 0, _HEADER.size, 0, flags, _HEADER.size, _SEGMENT.size, 3, 0, 0, 0)
    return b"".join((header, *segments, bytes(_SYMBOL.size), empty_hash, strings, dynamic))
