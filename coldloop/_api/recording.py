"""A recorded run, as Python sees it."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loop_base.arrays import Floats
from loop_base.names import ByName
from run_results.folder import REPORT
from run_results.reader import read_run
from run_results.summary import for_programs, summarise

if TYPE_CHECKING:
    from pandas import DataFrame


class Recording(Mapping[str, Floats]):
    """A run's columns by name, each an array with a value for every recorded tick. Get one from `load`.

    Attributes
    ----------
    folder
        The run folder.
    summary
        What ``summary.json`` holds.
    scenario
        The scenario with every default filled in.
    units
        Each column's unit.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        path = Path(path)
        run = read_run(path)
        self._data = ByName(run.data)
        self.folder: Path = path if path.is_dir() else path.parent
        self.summary: dict[str, Any] = for_programs(summarise(run))
        self.scenario: dict[str, Any] = for_programs(run.header.brief.scenario)
        self.units: dict[str, str] = ByName({column.name: column.unit for column in run.columns})

    def require(self) -> None:
        """Raise AssertionError unless the run passed."""
        __tracebackhide__ = True
        if self.summary["status"] != "passed":
            raise AssertionError(
                f"The run {self.summary['status']}: {self.summary['reason']}.\nSee {self.folder / REPORT}"
            )

    def to_dataframe(self) -> "DataFrame":
        """Return a copy of the columns for pandas, with a row for each tick, and the units in ``attrs["units"]``."""
        from pandas import DataFrame

        table = DataFrame(dict(self._data))
        table.attrs["units"] = dict(self.units)
        return table

    def __getitem__(self, name: str) -> Floats:
        return self._data[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._data)

    def __len__(self) -> int:
        return len(self._data)

    # Arrays have no single truth value, so Mapping's comparison by content would raise.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Recording {self.folder}: {self.summary['status']}, {self.summary['ticks']['recorded']} ticks>"


def load(path: str | PathLike[str]) -> Recording:
    """Read a run folder, or the recording in it. Raise `InputError` if it is neither."""
    return Recording(path)
