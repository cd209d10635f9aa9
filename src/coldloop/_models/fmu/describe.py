"""Reads an FMU's description, and chooses how it will run. None of its code is loaded."""

import io
import math
import re
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from coldloop._base.errors import InputError
from coldloop._models.exported.description import (
    SI_UNITS,
    BaseUnit,
    Declared,
    Description,
    Role,
    Scalar,
    Timing,
    VariableType,
)
from coldloop._models.exported.linking import check_links
from coldloop._models.exported.native import foreign_processor
from coldloop._models.exported.settings import Interface
from coldloop._models.fmu.archive import (
    DESCRIPTION,
    SourceFile,
    binary_name,
    entry_of,
    open_within,
    opened,
    platforms_in,
    require_fmpy,
)
from coldloop._models.fmu.build_description import sources_of

_TYPES: dict[str, VariableType] = {
    **dict.fromkeys(("Real", "Float32", "Float64"), "real"),
    **dict.fromkeys(("Binary", "Clock"), "other"),
    **{"Boolean": "boolean", "String": "string"},
}
_ROLES: dict[str, Role] = {
    "input": "input",
    "output": "output",
    "parameter": "parameter",
    "structuralParameter": "parameter",
}
#: The most values that one array may have.
MAX_ELEMENTS = 1_000_000


@dataclass(frozen=True)
class FmuFile:
    """An FMU that this host can run. A variable's address is FMPy's record of it."""

    path: Path
    version: int
    interface: Interface
    description: Description
    #: FMPy's records of the whole, and of the chosen interface.
    whole: Any
    chosen: Any
    #: What to compile, if it has no binary for this host.
    sources: list[SourceFile]

    @property
    def binary(self) -> str:
        """Where its library is, or will be once built."""
        return binary_name(self.version, self.chosen.modelIdentifier)

    def check_links(self) -> None:
        """Refuse a binary that would not load."""
        if not self.sources:
            with opened(self.path) as archive:
                binary = self.path / self.binary
                check_links(self.path, binary, partial(open_within, self.path, archive), [binary.parent])


def describe_fmu(path: Path, interface: Interface | None) -> FmuFile:
    """Without an ``interface``, co-simulation is preferred."""
    with opened(path) as archive:
        whole = _read(path, archive)
        relative = _relative_in(archive)
        version = int(whole.fmiVersion[0])
        offered = {"co-simulation": whole.coSimulation, "model-exchange": whole.modelExchange}
        if not any(offered.values()):
            raise InputError(f"{path}: is only for scheduled execution. Export it for co-simulation or model exchange.")
        interface = interface or ("co-simulation" if whole.coSimulation else "model-exchange")
        if (chosen := offered[interface]) is None:
            raise InputError(f"{path}: was not exported for {interface}. Leave out the key interface.")
        if not re.fullmatch(r"[\w.-]+", chosen.modelIdentifier or ""):
            raise InputError(f"{path}: its modelIdentifier is not a name. Export it again.")
        sources, is_rebuilt = list[SourceFile](), False
        if not _has_binary(archive, binary_name(version, chosen.modelIdentifier)):
            sources, is_rebuilt = sources_of(path, archive, whole, chosen.modelIdentifier)
            if not sources:
                others = f" (it has {', '.join(platforms)})" if (platforms := platforms_in(archive)) else ""
                raise InputError(
                    f"{path}: has no binary for this host, {require_fmpy().platform_tuple}{others}, and lists no "
                    "sources. Export it for this host, or with its sources."
                )
    if clocks := [v.name for v in whole.modelVariables if v.type == "Clock" and v.causality == "input"]:
        raise InputError(f"{path}: has the input clock {clocks[0]}, and coldloop ticks none. Export it without clocks.")
    states = {variable.derivative.name for variable in whole.modelVariables if hasattr(variable.derivative, "name")}
    try:
        description = Description(
            path.name,
            {variable.name: _declared(variable, states, relative) for variable in whole.modelVariables},
            _timing(whole, chosen if interface == "co-simulation" else None),
            first_index=1,
            other_units={
                unit.name: {d.name: (float(d.factor), float(d.offset)) for d in unit.displayUnits if float(d.factor)}
                for unit in whole.unitDefinitions
                if version == 2  # FMPy does not say which of FMI 3's display units are inverses.
            },
            base_units={unit.name: base for unit in whole.unitDefinitions if (base := _base_unit(unit.baseUnit))},
            corrections=frozenset(["build-configuration"] if is_rebuilt else []),
        )
    except (ValueError, TypeError) as error:
        raise _invalid(path, error) from None
    return FmuFile(path, version, interface, description, whole, chosen, sources)


def _has_binary(archive: zipfile.ZipFile, name: str) -> bool:
    """FMI 2 has one folder for every 64-bit Linux, whatever the processor."""
    if (entry := entry_of(archive, name)) is None:
        return False
    with archive.open(entry) as binary:
        return not foreign_processor(binary.read(20))


def _read(path: Path, archive: zipfile.ZipFile) -> Any:
    fmpy, slim, text = require_fmpy(), io.BytesIO(), archive.read(entry_of(archive, DESCRIPTION) or DESCRIPTION)
    if re.search(rb"""fmiVersion\s*=\s*["']1\.""", text[:10_000]):
        raise InputError(f"{path}: is for FMI 1, which coldloop does not run. Export it as FMI 2 or 3.")
    with zipfile.ZipFile(slim, "w") as copy:
        copy.writestr(DESCRIPTION, text)
    try:
        return fmpy.read_model_description(slim, validate=False)
    except Exception as error:  # FMPy raises the bare class.
        raise _invalid(path, error) from None


def _relative_in(archive: zipfile.ZipFile) -> set[str]:
    """The variables that are marked as differences. FMPy reads that mark only on a type."""
    from lxml import etree

    if b"relativeQuantity" not in (text := archive.read(entry_of(archive, DESCRIPTION) or DESCRIPTION)):
        return set()
    marked = etree.fromstring(text).xpath("ModelVariables//*[@relativeQuantity='true' or @relativeQuantity='1']")
    return {name for element in marked for name in element.xpath("@name | ../@name | Alias/@name")}


def _invalid(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: its {DESCRIPTION} is not valid: {str(error)[:300].rstrip('.')}. Export it again.")


def _base_unit(given: Any) -> BaseUnit | None:
    """An empty one may be all that its exporter knew of the unit, so it is not taken to mean a bare number."""
    if given is None:
        return None
    base = BaseUnit(tuple(int(getattr(given, name)) for name in SI_UNITS), float(given.factor), float(given.offset))
    is_usable = base.factor and math.isfinite(base.factor + base.offset)
    return base if is_usable and base != BaseUnit((0,) * len(SI_UNITS)) else None


def _timing(whole: Any, solver: Any) -> Timing:
    start_s, stop_s, tolerance, step_s = (
        None if (text := getattr(whole.defaultExperiment, key, None)) is None else float(text)
        for key in ("startTime", "stopTime", "tolerance", "stepSize")
    )
    steps_singly = solver is not None and not solver.canHandleVariableCommunicationStepSize
    fixed_s = float(solver.fixedInternalStepSize or 0) if solver else 0
    # FMI 2 has no attribute for a fixed step. Its exporters give the step as the default, and allow no other.
    fixed_s = fixed_s or (step_s or 0 if steps_singly else 0)
    if not all(math.isfinite(time) for time in (start_s or 0, step_s or 0, fixed_s)) or min(step_s or 0, fixed_s) < 0:
        raise ValueError("its start time must be finite, and its step sizes positive too")
    stop_s = stop_s if stop_s is not None and math.isfinite(stop_s) else None
    return Timing(start_s, stop_s, tolerance or None, step_s, fixed_s or None, steps_singly)


def _declared(variable: Any, states: set[str], relative: set[str]) -> Declared:
    def attribute(key: str) -> Any:
        own = getattr(variable, key, None)
        return getattr(variable.declaredType, key, None) if own is None else own

    kind, role = _TYPES.get(variable.type, "integer"), _ROLES.get(variable.causality, "local")
    choices = {item.name: int(item.value) for item in getattr(variable.declaredType, "items", ())}
    low, high = _limits_of(variable.type) if not choices else (min(choices.values()), max(choices.values()))
    if variable.clocks:
        kind = "other"
    shape = tuple(variable.shape or ())
    if math.prod(shape) > MAX_ELEMENTS:
        raise ValueError(f"{variable.name} has over {MAX_ELEMENTS:,} elements")
    is_structural = variable.causality == "structuralParameter"
    return Declared(
        name=variable.name,
        type=kind,
        role=role,
        address=variable,
        shape=shape,
        sized_by=tuple(dimension.variable and dimension.variable.name for dimension in variable.dimensions or ()),
        start=_start_of(variable.start, kind),
        low=low if attribute("min") is None else max(low, _number(attribute("min"))),
        high=high if attribute("max") is None else min(high, _number(attribute("max"))),
        nominal=None if attribute("nominal") is None else float(attribute("nominal")),
        unit=attribute("unit") or "",
        is_relative=variable.name in relative
        or getattr(variable.declaredType, "relativeQuantity", None) in (True, "true"),
        choices=choices,
        comment=variable.description or "",
        is_settable=variable.variability != "constant"
        and (role in ("input", "parameter") or variable.initial in ("exact", "approx")),
        is_tunable=role == "input" or (role == "parameter" and variable.variability == "tunable" and not is_structural),
        is_state=variable.name in states,
    )


def _limits_of(name: str) -> tuple[float, float]:
    if name == "Boolean":
        return 0, 1
    if name in _TYPES:
        return -math.inf, math.inf
    bits = int(re.sub(r"\D", "", name) or 32)
    return (0, 2**bits - 1) if name.startswith("U") else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def _number(text: str) -> float:
    """A whole number stays exact, however large."""
    return int(text) if re.fullmatch(r"\s*[+-]?\d+\s*", text) else float(text)


def _start_of(text: str | None, kind: VariableType) -> tuple[Scalar, ...]:
    if text is None or kind == "other":
        return ()
    if kind == "string":
        return (text,)
    if kind == "boolean":
        return tuple(word.lower() in ("true", "1") for word in text.split())
    return tuple(float(word) if kind == "real" else int(_number(word)) for word in text.split())
