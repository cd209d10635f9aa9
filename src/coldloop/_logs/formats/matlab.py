"""MATLAB's files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coldloop._logs.channels import Channel
from coldloop._logs.files import CALLED, check_size, inflated_size, library, refusing
from coldloop._logs.names import is_time

_KIND = CALLED["matlab"]
_COMPRESSED = 15
_MAX_COLUMNS = 2000
#: Stands for a timeseries, a table or any other object, whose layout only MATLAB knows.
_OBJECT = object()
#: A structure with one of these fields is a signal, and its other fields describe it.
_DATA, _LABELS, _UNITS = ("values", "data"), ("label", "name"), ("unit", "units")


@contextmanager
def open_matlab(place: str, path: Path) -> Iterator[tuple[list[Channel], list[str]]]:
    """Yield every vector and every column of a matrix, each with the nearest time vector of its length."""
    with path.open("rb") as file:
        start = file.read(128)
    with refusing(place, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variables = _load_hdf5(place, path) if start.startswith(b"MATLAB 7.3") else _load(place, path, start[126:])
        objects: list[str] = []
        channels = list(_channels(variables, "", [], objects))
    remark = (
        f"Only MATLAB can read the objects in it, such as a timeseries or a table ({', '.join(objects[:5])}). "
        "Save their times and values as arrays."
    )
    yield channels, [remark] if objects else []


def _load(place: str, path: Path, byte_order: bytes) -> dict[str, Any]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatlabOpaque, mat_struct

    with path.open("rb") as file:
        at, size = 128, 0
        while byte_order in (b"IM", b"MI") and file.seek(at) and len(tag := file.read(8)) == 8:
            kind, length = struct.unpack("<II" if byte_order == b"IM" else ">II", tag)
            size = inflated_size(place, file.read, length, size) if kind == _COMPRESSED else size + length
            if not length:
                break
            at += 8 + length
    variables = loadmat(str(path), appendmat=False, squeeze_me=True, struct_as_record=False)

    def plain(value: Any) -> Any:
        if isinstance(value, MatlabOpaque):
            return _OBJECT
        if isinstance(value, mat_struct):
            return {name: plain(getattr(value, name)) for name in vars(value)["_fieldnames"]}
        is_cell = isinstance(value, np.ndarray) and value.dtype == object
        return [plain(item) for item in value.ravel(order="F")] if is_cell else value

    return {name: plain(value) for name, value in variables.items() if not name.startswith("__")}


def _load_hdf5(place: str, path: Path) -> dict[str, Any]:
    h5py = library(place, "h5py", "a MATLAB 7.3 file", "mat")
    size = 0

    def members(group: Any) -> dict[str, Any]:
        """Links to other files are not followed."""
        names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        return {name: group[name] for name in names if not name.startswith("#")}

    def plain(node: Any) -> Any:
        nonlocal size
        if "MATLAB_object_decode" in node.attrs:
            return _OBJECT
        if isinstance(node, h5py.Group):
            nodes = {} if "MATLAB_sparse" in node.attrs else members(node)
            fields = {name: plain(member) for name, member in nodes.items()}
            # An array of structures has, for each field, a list of references with no class.
            if nodes and all(
                isinstance(fields[name], list) and "MATLAB_class" not in nodes[name].attrs for name in nodes
            ):
                return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)]
            return fields
        if not isinstance(node, h5py.Dataset) or node.attrs.get("MATLAB_empty") or node.external or node.is_virtual:
            return None
        check_size(place, size := size + node.nbytes + 1000)
        values = np.asarray(node[()])
        if values.dtype == object:
            return [plain(node.file[reference]) for reference in values.ravel()]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return values.astype("<u2").tobytes().decode("utf-16-le", "replace")
        return values.T.squeeze()

    with h5py.File(path, "r") as file:
        sizes: list[int] = []
        file.visititems(lambda _, node: sizes.append(getattr(node, "nbytes", 0)))
        check_size(place, sum(sizes))
        return {name: plain(node) for name, node in members(file).items()}


def _channels(
    fields: dict[str, Any], group: str, outer: list[tuple[Channel, int]], objects: list[str]
) -> Iterator[Channel]:
    """Go through one structure. ``outer`` are the time vectors of those around it, with their lengths."""
    arrays: list[tuple[str, str, Any]] = []
    structures = {}
    for field, content in fields.items():
        is_many = isinstance(content, list) and len(content) != 1
        items = content if isinstance(content, list) else [content]
        for name, value in ((f"{field}({k})" if is_many else field, item) for k, item in enumerate(items, 1)):
            if value is _OBJECT:
                objects.append(group + name)
            elif _is_samples(value):
                arrays.append((name, "", value))
            elif isinstance(value, dict) and (signal := _signal(name, value)):
                # dSPACE's recorder keeps the time as X, and the signals as Y.
                arrays.append(("time", *signal[1:]) if field == "X" and "Y" in fields else signal)
            elif isinstance(value, dict | list):
                structures[name] = value if isinstance(value, dict) else {"cell": value}

    def channel(name: str, unit: str, values: Any) -> Channel:
        return Channel(name, unit, partial(np.asarray, values), group)

    times = [(channel(*array), len(array[2])) for array in arrays if is_time(array[0]) and array[2].ndim == 1]
    times += [(time, count) for time, count in outer if count not in {count for _, count in times}]
    for name, unit, values in arrays:
        for title, column in _columns(name, values, {count for _, count in times}):
            fitting = [time for time, count in times if count == len(column)]
            yield replace(channel(title, unit, column), time=fitting[0] if len(fitting) == 1 else None)
    for name, structure in structures.items():
        yield from _channels(structure, f"{group}{name}.", times, objects)


def _is_samples(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim in (1, 2) and value.size > 1


def _signal(name: str, fields: dict[str, Any]) -> tuple[str, str, Any] | None:
    """A structure's name, unit and samples, if it has only those and words about them."""
    folded = {field.lower(): value for field, value in fields.items()}
    data = [field for field in _DATA if _is_samples(folded.get(field))]
    if not data or any(
        is_time(field) or (_is_samples(value) and value.size > 4) for field, value in folded.items() if field != data[0]
    ):
        return None
    label, unit = (
        next((v.strip() for f in words if isinstance(v := folded.get(f), str)), "") for words in (_LABELS, _UNITS)
    )
    return label or name, unit, folded[data[0]]


def _columns(name: str, values: Any, lengths: set[int]) -> list[tuple[str, Any]]:
    """Time runs along a matrix's longer side, unless only the other is as long as a time vector."""
    if values.ndim == 1:
        return [(name, values)]
    rows, columns = values.shape
    is_upright = rows in lengths if (rows in lengths) != (columns in lengths) else rows >= columns
    signals = (values.T if is_upright else values)[:_MAX_COLUMNS]
    return [(f"{name}(:,{k})" if is_upright else f"{name}({k},:)", signal) for k, signal in enumerate(signals, 1)]
