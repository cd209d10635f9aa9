"""Writes channels that share their times in each binary format, through that format's library."""

import h5py
import nptdms
import numpy as np
import openpyxl
from asammdf import MDF, Signal
from scipy.io import savemat


def csv(path, times_s, channels):
    rows = np.column_stack([times_s, *(values for _, values in channels.values())]).tolist()
    head = ["time", *(f"{name} ({unit})" for name, (unit, _) in channels.items())]
    path.write_text("".join(",".join(map(str, row)) + "\n" for row in (head, *rows)), encoding="utf-8")


def mdf(path, times_s, channels, version="4.10", compression=0):
    with MDF(version=version) as file:
        file.append([Signal(np.array(v), np.array(times_s), unit, name) for name, (unit, v) in channels.items()])
        file.save(path, compression=compression).replace(path)


def mat(path, times_s, channels, **options):
    signals = {name: {"values": values, "unit": unit} for name, (unit, values) in channels.items()}
    savemat(path, {"time": times_s, **signals}, appendmat=False, **options)


def as_mat_73(path, fill):
    """MATLAB's HDF5 has its own header before it."""
    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def mat_73(path, times_s, channels):
    def fill(file):
        file["time"] = [times_s]
        for name, (unit, values) in channels.items():
            file[f"{name}/values"] = [values]
            file[f"{name}/unit"] = np.array([[ord(letter)] for letter in unit], np.uint16)
            file[f"{name}/unit"].attrs["MATLAB_class"] = np.bytes_("char")

    as_mat_73(path, fill)


def workbook(path, **sheets):
    workbook = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = workbook.create_sheet(name)
        for row in rows:
            sheet.append(row)
    workbook.save(path)


def excel(path, times_s, channels):
    rows = zip(times_s, *(values for _, values in channels.values()), strict=True)
    units = ["s", *(unit for unit, _ in channels.values())]
    workbook(path, about=[["Bench", 4]], data=[["A title"], [], ["time", *channels], units, *rows])


def tdms_of(path, *channels):
    with nptdms.TdmsWriter(path) as writer:
        writer.write_segment([nptdms.ChannelObject(group, name, np.array(v), p) for group, name, v, p in channels])


def tdms(path, times_s, channels):
    others = (("bench", name, values, {"unit_string": unit}) for name, (unit, values) in channels.items())
    tdms_of(path, ("bench", "Time", times_s, {}), *others)


WRITERS = {
    "log.csv": csv,
    "log.mf4": mdf,
    "packed.mf4": lambda *arguments: mdf(*arguments, compression=2),
    "mdf3.dat": lambda *arguments: mdf(*arguments, version="3.30"),
    "log.mat": mat,
    "packed.mat": lambda *arguments: mat(*arguments, do_compression=True),
    "hdf5.mat": mat_73,
    "log.xlsx": excel,
    "log.tdms": tdms,
}
