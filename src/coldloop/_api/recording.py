"""A recorded run, as Python sees it."""

import warnings
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from coldloop._base.arrays import Floats
from coldloop._base.names import ByName
from coldloop._results.folder import REPORT
from coldloop._results.over_time.step import StepResponse
from coldloop._results.reader import read_run
from coldloop._results.summary import for_programs, summarise
from coldloop._results.verdict import flaw_of
from coldloop._results.wording import ONLY_AT_TICKS, caveat_of, verdict_in_words
from coldloop._scenario.requirements.on_a_run import judge_table, step_response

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
        self._run = run = read_run(path)
        self._data = ByName(run.data)
        self.folder: Path = path if path.is_dir() else path.parent
        self.summary: dict[str, Any] = for_programs(summarise(run))
        self.scenario: dict[str, Any] = for_programs(run.header.brief.scenario)
        self.units: dict[str, str] = ByName({column.name: column.unit for column in run.columns})

    def require(self, requirements: Mapping[str, Any] | None = None) -> None:
        """Raise AssertionError unless the run passed; or, if requirements are given, unless it meets those.

        They are written as a scenario's ``[requirements]``: ``{"gentle": {"signal": "current", "max": 6}}``.
        Any that could not be checked, such as timing outside real time, is named in a warning. So is a window on the
        plant that the run was not given beforehand, since that is judged only at the ticks.
        """
        __tracebackhide__ = True
        verdicts = self.summary["requirements"] if requirements is None else judge_table(self._run, requirements)
        if flaw := flaw_of(self._run):
            raise self._failure([f"The run cannot pass: {flaw.rstrip('.')}."])
        if unmet := [verdict_in_words(verdict) for verdict in verdicts if verdict["met"] is False]:
            raise self._failure(unmet)
        if caveat := caveat_of({"status": "passed", "requirements": verdicts}):
            warnings.warn(f"{self.summary['name']} passed, but {caveat}.", stacklevel=2)
        if at_ticks := [verdict["path"] for verdict in verdicts if "checked_at" in verdict]:
            advice = "To check those too, give the window before the run, in its scenario or its overrides."
            warnings.warn(f"{', '.join(at_ticks)}: {ONLY_AT_TICKS}. {advice}", stacklevel=2)

    def step_response(
        self,
        signal: str,
        start_s: float,
        *,
        end_s: float | None = None,
        target: float | str | None = None,
        relative_to: str | None = None,
        band: float | None = None,
        band_percent: float | None = None,
        answered_only: bool = False,
        must_fire: bool = True,
    ) -> StepResponse:
        """Measure a signal's response to a step or a disturbance. The arguments are those of a step's requirement.

        The result has ``overshoot_percent``, ``rise_time_s``, ``settling_time_s``, ``steady_error`` and
        ``peak_error``. One that the run does not decide is NaN, which is under no limit, and ``why`` gives the reason.
        """
        options = {"end_s": end_s, "target": target, "relative_to": relative_to, "answered_only": answered_only}
        options["must_fire"] = must_fire
        return step_response(self._run, signal, start_s, band=band, band_percent=band_percent, **options)

    def to_dataframe(self) -> "DataFrame":
        """Return a copy of the columns for pandas, with a row for each tick, and the units in ``attrs["units"]``."""
        from pandas import DataFrame

        table = DataFrame(dict(self._data))
        table.attrs["units"] = dict(self.units)
        return table

    def _failure(self, lines: list[str]) -> AssertionError:
        failure = AssertionError("\n".join(lines))
        if (report := self.folder / REPORT).exists():
            failure.add_note(f"Report: {report}")
        return failure

    def _repr_html_(self) -> str:
        from coldloop._results.report import fragment_of

        return fragment_of(self._run, summarise(self._run))

    def __getitem__(self, name: str) -> Floats:
        for parameter in self._run.header.parameters if name not in self._data else ():
            if parameter.name == name:  # It never moved.
                return np.full(len(self._data["time_s"]), parameter.value)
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
