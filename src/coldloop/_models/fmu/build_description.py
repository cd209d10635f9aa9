"""Which of an FMU's sources to compile for this host, and with which flags."""

import zipfile
from pathlib import Path
from typing import Any, NamedTuple

from coldloop._base.errors import InputError
from coldloop._models.fmu.archive import MAX_DESCRIPTION_MB, SourceFile, entry_of, require_fmpy

_NAME = "sources/buildDescription.xml"


class _Configuration(NamedTuple):
    identifier: str
    platform: str
    sources: list[SourceFile]


def sources_of(path: Path, archive: zipfile.ZipFile, whole: Any, identifier: str) -> tuple[list[SourceFile], bool]:
    """Also say whether they are other than the first that the FMU lists, from which older recordings were made."""
    listed = [
        _Configuration(build.modelIdentifier, "", [SourceFile(n) for s in build.sourceFileSets for n in s.sourceFiles])
        for build in whole.buildConfigurations
    ]
    try:
        described = _read(archive)
    except (SyntaxError, ValueError) as error:
        if not listed:
            raise InputError(f"{path}: its {_NAME} is not valid: {str(error)[:300]}. Export it again.") from None
        described = []
    listed, described = ([c for c in group if c.identifier == identifier] or group for group in (listed, described))
    fmpy = require_fmpy()
    # The standard's order. Last come those for other platforms, since plain C often builds anywhere.
    ranked = [
        *(c for c in described if c.platform in (fmpy.platform_tuple, fmpy.platform)),
        *(c for c in described if c.platform.startswith(f"{fmpy.platform_tuple}-")),
        *(c for c in described if not c.platform),
        *listed,
        *(c for c in described if fmpy.system in c.platform),
        *described,
    ]
    chosen = next((configuration.sources for configuration in ranked if configuration.sources), [])
    return chosen, any(first.sources != chosen for first in (listed or described)[:1])


def _read(archive: zipfile.ZipFile) -> list[_Configuration]:
    """FMPy reads this file only for FMI 3, and leaves out the platforms."""
    from lxml import etree

    if (entry := entry_of(archive, _NAME)) is None:
        return []
    if entry.file_size > MAX_DESCRIPTION_MB * 1e6:
        raise ValueError(f"it has over {MAX_DESCRIPTION_MB} MB")
    return [
        _Configuration(
            build.get("modelIdentifier", ""),
            build.get("platform", ""),
            [
                SourceFile(file.get("name"), _flags_of(files))
                for files in build.iterfind("SourceFileSet")
                for file in files.iterfind("SourceFile[@name]")
            ],
        )
        for build in etree.fromstring(archive.read(entry)).iterfind("BuildConfiguration")
    ]


def _flags_of(files: Any) -> tuple[str, ...]:
    definitions = (d for d in files.iterfind("PreprocessorDefinition[@name]") if d.get("optional") not in ("true", "1"))
    return (
        *(f"-I./{folder.get('name')}" for folder in files.iterfind("IncludeDirectory[@name]")),
        *(f"-D{d.get('name')}" + (f"={d.get('value')}" if d.get("value") else "") for d in definitions),
    )
