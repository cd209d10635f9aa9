"""Makes the rest of a run folder from its recording."""

from dataclasses import replace
from pathlib import Path

from coldloop._base.errors import InputError, RunAborted
from coldloop._base.files import write_json, write_text
from coldloop._pages.page import save
from coldloop._results.folder import JUNIT, REPORT, SUMMARY
from coldloop._results.junit import junit_xml
from coldloop._results.reader import CUT_SHORT, read_run
from coldloop._results.report import report_columns, report_of
from coldloop._results.summary import Summary, for_programs, summarise


def write_results(folder: Path) -> Summary:
    """Write the summary, the JUnit file and the report, and return the summary."""
    run = read_run(folder, report_columns)
    if run.is_going_on:  # It only seems so, because the caller still owns the folder.
        run = replace(run, ending=run.ending.model_copy(update={"reason": CUT_SHORT}))
    summary = summarise(run)
    try:
        write_json(folder / SUMMARY, for_programs(summary))
        write_text(folder / JUNIT, junit_xml(run, summary))
        save(report_of([("", run)]), folder / REPORT)
    except InputError as error:
        raise RunAborted(f"{error} The recording is whole: `coldloop report` makes its report.") from None
    return summary
