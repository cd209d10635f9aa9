"""A run's verdicts as JUnit XML, which CI servers show."""

from xml.etree.ElementTree import Element, SubElement, indent, tostring

from coldloop._base.text import printable
from coldloop._results.reader import Run
from coldloop._results.summary import Summary
from coldloop._results.verdict import flaw_of
from coldloop._results.wording import caveat_of, effort_figures, figure_at, limit_in_words, violation_in_words


def junit_xml(run: Run, summary: Summary) -> str:
    """One case for each requirement, and one for the run's being whole. What the control cost is in properties."""
    name = printable(summary["name"])
    root = Element("testsuites")
    suite = SubElement(root, "testsuite", name=name)
    units = {path: unit for path, _, unit in effort_figures(summary)}
    if figures := {path: value for path in units if (value := figure_at(summary, path)) is not None}:
        properties = SubElement(suite, "properties")
        for path, value in figures.items():
            SubElement(properties, "property", name=path, value=printable(f"{value} {units[path]}".strip()))

    def add_case(title: str, outcome: str, message: str) -> Element:
        case = SubElement(suite, "testcase", classname=name, name=printable(title))
        if outcome:
            # Some CI servers show the attribute, and some the text.
            SubElement(case, outcome, message=printable(message)).text = printable(message)
        return case

    flaw = flaw_of(run)
    add_case("the run is complete and recorded", flaw and ("failure" if run.ending.completed else "error"), flaw)
    for verdict in summary["requirements"]:
        value, why = "never given" if verdict["value"] is None else verdict["value"], verdict.get("why", "")
        if verdict["value"] is not None and "signal" not in verdict:
            value = f"{value} {verdict.get('unit') or units.get(verdict['path'], '')}".strip()
        if verdict["met"] and "checked_at" in verdict:
            SubElement(add_case(verdict["path"], "", ""), "system-out").text = f"Met, but {why}."
        elif verdict["met"] is None:
            add_case(verdict["path"], "skipped", f"Not checked: {why}.")
        else:
            clauses = f"Was {value}", f"must be {limit_in_words(verdict)}", violation_in_words(verdict), why
            message = f"{'; '.join(filter(None, clauses))}."
            add_case(verdict["path"], "" if verdict["met"] else "failure", message)
    if not summary["requirements"] and not flaw:
        add_case("requirements", "skipped", f"{caveat_of(summary).capitalize()}.")
    suite.set("tests", str(len(suite.findall("testcase"))))
    for count, tag in (("failures", "failure"), ("errors", "error"), ("skipped", "skipped")):
        suite.set(count, str(len(suite.findall(f"testcase/{tag}"))))
    indent(root)
    return f'<?xml version="1.0" encoding="utf-8"?>\n{tostring(root, encoding="unicode")}\n'
