"""How a test wants a run to end."""

import re
from dataclasses import dataclass
from typing import Any

import coldloop


@dataclass(frozen=True)
class Expectation:
    """A status, or None for any; and a pattern for the reason."""

    status: str | None
    match: str

    def __post_init__(self) -> None:
        __tracebackhide__ = True
        if self.status not in ("passed", "failed", "aborted", None):
            raise coldloop.InputError(f"expect must be 'passed', 'failed', 'aborted' or None, not {self.status!r}.")

    def problem_with(self, recording: coldloop.Recording) -> str:
        """Why a run fails its test; or nothing."""
        summary = recording.summary
        status, reason = summary["status"], summary["reason"]
        if self.status == "passed" and (status != "passed" or summary["requirements"]):
            try:  # With no requirement, the test's own assertions are the check.
                recording.require()
            except AssertionError as error:
                return str(error)
        if self.status not in (None, status):
            return f"The run was expected to have {self.status}, but it {status}{': ' * bool(reason)}{reason}."
        if not re.search(self.match, reason):
            return f"The run {status}, but its reason does not match {self.match!r}: {reason or 'it has none'}."
        if self.status == "failed" and _was_only_cut_short(recording):
            return f"The run was expected to fail, but it broke no limit before it was ended: {reason}. Call finish()."
        return ""


def _is_final(verdict: dict[str, Any]) -> bool:
    return str(verdict["path"]).startswith("final.")


def _was_only_cut_short(recording: coldloop.Recording) -> bool:
    """A limit that a whole run might yet have met is unmet too, but is not the failure that a test looks for."""
    summary = recording.summary
    unmet = [verdict for verdict in summary["requirements"] if verdict["met"] is False and not _is_final(verdict)]
    is_broken = any("first_violation" in v or (v["value"] is not None and "why" not in v) for v in unmet)
    return not is_broken and "ended_early_by_script" in summary
